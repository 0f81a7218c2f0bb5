//! Visits everything that a command line would run, also inside `sh -c`, `eval` and `find -exec`.

use std::mem;

use super::command::{script, unwrapped};
use super::lexer::Lexer;
use super::{Command, Language, MAX_DEPTH, Origin, Role, Script, Word, base_name};

/// Each comes with the depth at which it was found.
pub(crate) enum Event<'a> {
    Command(&'a Command<'a>, u8),
    /// A program in another language, handed to its interpreter.
    Code(&'a str, u8),
    /// A limit was passed, and the rest was not read.
    Unreadable,
}

pub(crate) fn walk(text: &str, depth: u8, visit: &mut dyn FnMut(Event)) {
    let mut reader = Reader { visit, allowance: REREADS * text.len() };
    Lexer::new(text, depth, &mut reader).commands(false);
}

/// Nested scripts may add up to this many times the text, which keeps the work linear.
const REREADS: usize = 16;

pub(super) struct Reader<'v> {
    pub(super) visit: &'v mut dyn FnMut(Event),
    allowance: usize,
}

/// A command as it was written.
#[derive(Default)]
pub(super) struct Simple<'a> {
    pub(super) words: Vec<Word<'a>>,
    pub(super) redirects: Vec<Word<'a>>,
    pub(super) upstream: Vec<Word<'a>>,
    pub(super) input: Origin,
    pub(super) background: bool,
}

impl Simple<'_> {
    /// Makes room for the next command, which may be `piped` this one's output.
    pub(super) fn advance(&mut self, piped: Option<Origin>) {
        self.input = piped.unwrap_or_default();
        self.upstream.clear();
        if piped.is_some() {
            mem::swap(&mut self.words, &mut self.upstream);
            self.upstream.append(&mut self.redirects);
        }
        self.words.clear();
        self.redirects.clear();
    }
}

pub(super) fn run(simple: &Simple, depth: u8, reader: &mut Reader) -> Origin {
    run_words(&simple.words, simple, depth, reader)
}

fn run_words(all: &[Word], simple: &Simple, depth: u8, reader: &mut Reader) -> Origin {
    if depth > MAX_DEPTH {
        (reader.visit)(Event::Unreadable);
        return Origin::Local;
    }
    let words = unwrapped(all);
    let name = words.first().map_or("", |word| base_name(&word.text));
    let args = words.get(1..).unwrap_or_default();
    let fed = simple.redirects.iter().filter(|word| word.role != Role::Write);
    let command = Command {
        name,
        program: words.first(),
        prefix: all.get(..all.len() - words.len()).unwrap_or_default(),
        args,
        redirects: &simple.redirects,
        upstream: unwrapped(&simple.upstream),
        input: fed.fold(simple.input, |origin, word| origin.max(word.origin)),
        background: simple.background,
        script: script(name, args),
    };
    (reader.visit)(Event::Command(&command, depth));

    let mut output = command.output();
    if let Some((language, script)) = command.script {
        let mut enter = |text: &str| {
            let Some(left) = reader.allowance.checked_sub(text.len()) else {
                return (reader.visit)(Event::Unreadable);
            };
            reader.allowance = left;
            if language != Language::Shell {
                (reader.visit)(Event::Code(text, depth + 1));
            }
            if language != Language::Other {
                output = output.max(Lexer::new(text, depth + 1, reader).commands(false));
            }
        };
        match script {
            Script::Inline([word]) => enter(&word.text),
            Script::Inline(words) => {
                enter(&words.iter().map(|word| &*word.text).collect::<Vec<_>>().join(" "));
            }
            Script::Stdin => command.known_input().for_each(enter),
            Script::File(_) => {}
        }
    } else if name == "find" {
        let starts = |word: &Word| matches!(&*word.text, "-exec" | "-execdir");
        for action in args.split(starts).skip(1) {
            let inner = action.split(|word| matches!(&*word.text, ";" | "+")).next();
            run_words(inner.unwrap_or_default(), &Simple::default(), depth + 1, reader);
        }
    }
    output
}
