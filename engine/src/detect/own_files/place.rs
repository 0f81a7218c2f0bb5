//! Absolute paths, worked out from text alone. Case is ignored, as some file systems do.

use wildmatch::WildMatch;

/// Names deeper than this are counted but not kept, and longer ones are cut.
const MAX_NAMES: usize = 64;
const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    /// The path names the place or something in it. A bare `*` names nothing.
    Named,
    /// Any glob that matches counts.
    Matched,
    /// A folder above the place counts too.
    Tree,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Place {
    names: Vec<String>,
    deeper: usize,
}

impl Place {
    pub(super) fn name(&self) -> &str {
        self.names.last().map_or("", String::as_str)
    }

    pub(super) fn join(&self, path: &str, user_home: &Self) -> Self {
        let (first, rest) = path.split_once('/').unwrap_or((path, ""));
        let (mut place, rest) = match first {
            "" => (Self::default(), rest),
            "~" | "$HOME" | "${HOME}" => (user_home.clone(), rest),
            "$PWD" | "${PWD}" | "$(pwd)" => (self.clone(), rest),
            "$XDG_DATA_HOME" | "${XDG_DATA_HOME}" => (self.join("~/.local/share", user_home), rest),
            _ if first.strip_prefix('~') == Some(user_home.name()) => (user_home.clone(), rest),
            _ => (self.clone(), path),
        };
        for name in rest.split('/') {
            match name {
                "" | "." => {}
                ".." if place.deeper > 0 => place.deeper -= 1,
                ".." => drop(place.names.pop()),
                _ if place.names.len() == MAX_NAMES => place.deeper += 1,
                _ => {
                    let name = name.get(..name.floor_char_boundary(MAX_NAME_BYTES));
                    place.names.push(name.unwrap_or_default().to_ascii_lowercase());
                }
            }
        }
        place
    }

    /// As far as names tell: no extension, and not under the unknown working folder.
    fn is_known_folder(&self) -> bool {
        !self.name().contains('.') && self.names.first().is_some_and(|first| first != "?")
    }

    pub(super) fn is_within(&self, folder: &Self) -> bool {
        self.names.starts_with(&folder.names)
    }

    pub(super) fn reaches(&self, own: &Self, reach: Reach) -> bool {
        let counts = match self.names.get(own.names.len().saturating_sub(1)) {
            Some(name) => {
                reach != Reach::Named
                    || !name.starts_with('*')
                    || (self.names.len() > own.names.len() && own.is_known_folder())
            }
            None => reach == Reach::Tree,
        };
        counts && self.names.iter().zip(&own.names).all(|(glob, name)| matches(glob, name))
    }
}

/// A shell glob. A bracket stands for any one character, and the first braces are expanded.
pub(super) fn matches(glob: &str, name: &str) -> bool {
    if glob == name || glob.len() > MAX_NAME_BYTES || !glob.contains(['*', '?', '[', '{']) {
        return glob == name;
    }
    let braces =
        glob.split_once('{').and_then(|(start, rest)| Some((start, rest.split_once('}')?)));
    let (start, (choices, end)) = braces.unwrap_or((glob, ("", "")));
    choices.split(',').any(|choice| {
        let mut in_bracket = false;
        let simple = [start, choice, end].into_iter().flat_map(str::chars).filter_map(|c| {
            let was_in = in_bracket;
            in_bracket = c == '[' || (in_bracket && c != ']');
            (!was_in).then_some(if c == '[' { '?' } else { c })
        });
        let simple: String = simple.collect();
        (simple.starts_with('.') || !name.starts_with('.')) && WildMatch::new(&simple).matches(name)
    })
}
