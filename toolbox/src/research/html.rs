//! The readable text of a page. It comes from tokens, since building a tree takes quadratic time
//! on a page that nests deeply.

use html5gum::{DefaultEmitter, StartTag, Token, Tokenizer};

const MAX_DEPTH: usize = 256;

const UNREAD: &str = "aside button canvas dialog footer iframe nav noembed noframes noscript \
    script select style svg template textarea";
const VOID: &str = "area base br col embed hr img input link meta source track wbr";
const BLOCKS: &str = "address article blockquote caption details div dl fieldset figcaption \
    figure form h1 h2 h3 h4 h5 h6 header hr main ol p pre section summary table ul";
const LINES: &str = "br dd dt li tr";
/// The next of its kind ends one of these.
const SELF_ENDING: &str = "dd dt li p td th tr";

fn among(names: &str, name: &str) -> bool {
    names.split(' ').any(|it| it == name)
}

/// What holds for an element and everything in it.
#[derive(Clone, Copy, Default)]
struct Within {
    unread: bool,
    main: bool,
    title: bool,
    preformatted: bool,
}

#[derive(Default)]
struct Reader {
    open: Vec<(String, Within)>,
    title: String,
    all: String,
    main: String,
}

/// The title and the text.
pub(super) fn read(html: &str) -> (String, String) {
    let mut emitter = DefaultEmitter::default();
    emitter.naively_switch_states(true);
    let mut reader = Reader::default();
    for Ok(token) in Tokenizer::new_with_emitter(html, emitter) {
        match token {
            Token::StartTag(tag) => reader.start(&tag),
            Token::EndTag(tag) => reader.end(&String::from_utf8_lossy(&tag.name)),
            Token::String(text) => reader.text(&String::from_utf8_lossy(&text)),
            _ => {}
        }
    }
    // An article that is a small part of the page is more likely a teaser than its content.
    let text = if reader.main.len() * 4 >= reader.all.len() { reader.main } else { reader.all };
    (reader.title, text.trim().to_owned())
}

impl Reader {
    fn within(&self) -> Within {
        self.open.last().map(|(_, within)| *within).unwrap_or_default()
    }

    fn start(&mut self, tag: &StartTag<()>) {
        let name = String::from_utf8_lossy(&tag.name).into_owned();
        let ends = |last: &str| {
            last == name && among(SELF_ENDING, last) || last == "p" && among(BLOCKS, &name)
        };
        if self.open.last().is_some_and(|(last, _)| ends(last)) {
            self.open.pop();
        }
        self.separate(&name);
        let attribute = |name: &str| {
            let value = tag.attributes.get(name.as_bytes())?;
            Some(String::from_utf8_lossy(value).to_ascii_lowercase().replace(' ', ""))
        };
        let role = attribute("role").unwrap_or_default();
        let style = attribute("style").unwrap_or_default();
        // Some pages hide their whole body until a script has run.
        let hidden = !among("html body", &name)
            && (attribute("hidden").is_some()
                || attribute("aria-hidden").is_some_and(|it| it == "true")
                || style.contains("display:none")
                || style.contains("visibility:hidden"));
        let mut within = self.within();
        within.unread |= hidden
            || among(UNREAD, &name)
            || among("banner complementary contentinfo navigation", &role);
        within.main |= among("main article", &name) || role == "main";
        within.title = name == "title";
        within.preformatted |= name == "pre";
        // Past the limit, an element still opens if it is what keeps a script out of the text.
        let fits = self.open.len() < MAX_DEPTH || within.unread && !self.within().unread;
        if fits && !tag.self_closing && !among(VOID, &name) {
            self.open.push((name, within));
        }
    }

    fn end(&mut self, name: &str) {
        self.separate(name);
        if let Some(depth) = self.open.iter().rposition(|(open, _)| open == name) {
            self.open.truncate(depth);
        }
    }

    fn separate(&mut self, name: &str) {
        if among("td th", name) {
            return self.text(" ");
        }
        let gap = if among(BLOCKS, name) {
            "\n\n"
        } else if among(LINES, name) {
            "\n"
        } else {
            return;
        };
        self.write(|out| {
            out.truncate(out.trim_end_matches(' ').len());
            while !out.is_empty() && !out.ends_with(gap) {
                out.push('\n');
            }
        });
    }

    fn text(&mut self, text: &str) {
        let within = self.within();
        if within.title {
            if !within.unread && self.title.is_empty() {
                text.clone_into(&mut self.title);
            }
            return;
        }
        self.write(|out| {
            for c in text.chars() {
                if within.preformatted || !c.is_whitespace() {
                    out.push(c);
                } else if !out.ends_with([' ', '\n']) {
                    out.push(' ');
                }
            }
        });
    }

    fn write(&mut self, add: impl Fn(&mut String)) {
        let within = self.within();
        if !within.unread {
            add(&mut self.all);
            if within.main {
                add(&mut self.main);
            }
        }
    }
}
