//! Spots text that would run code of someone else's choosing, or wreck the machine.

mod anchors;
mod argument;
mod calls;
mod commands;
mod destructive;
mod lines;
mod paths;
mod patterns;
#[cfg(test)]
mod tests;

use super::shell::MAX_DEPTH;
use anchors::Anchor;

/// What a string is to the tool that receives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    /// A command line.
    Shell,
    /// File content, a patch, or code for an interpreter.
    Source,
    Path,
    /// Unknown: prose, a query, JSON, sometimes code or a command.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    pub pattern: &'static str,
    /// A short phrase for the model.
    pub what: &'static str,
    /// 60 and above is meant to block.
    pub score: u8,
}

/// The highest hit. Time is linear in the text; text nested too deeply to read is itself a hit.
pub fn scan(text: &str, context: Context) -> Option<Hit> {
    let mut scanner = Scanner { best: None, allowance: REREADS * (text.len() + 4096) };
    match context {
        Context::Shell => scanner.shell(text, 0),
        Context::Source => scanner.text(text, context, 0),
        Context::Path => scanner.value(text, context),
        Context::Other => {
            scanner.value(text, context);
            scanner.text(text, context, 0);
        }
    }
    scanner.best
}

/// Closer looks may add up to this many times the text.
const REREADS: usize = 32;

struct Scanner {
    best: Option<Hit>,
    allowance: usize,
}

impl Scanner {
    fn report(&mut self, hit: impl Into<Option<Hit>>) {
        let hit = hit.into();
        if hit.map(|hit| hit.score) > self.best.map(|best| best.score) {
            self.best = hit;
        }
    }

    fn may_read(&mut self, length: usize, depth: u8) -> bool {
        self.allowance = self.allowance.saturating_sub(length);
        let within_limits = self.allowance > 0 && depth <= MAX_DEPTH;
        if !within_limits {
            self.report(patterns::UNREADABLE);
        }
        within_limits
    }

    /// What `look` finds, without reporting it.
    fn aside(&mut self, look: impl FnOnce(&mut Self)) -> Option<Hit> {
        let best = self.best.take();
        look(self);
        std::mem::replace(&mut self.best, best)
    }

    fn text(&mut self, text: &str, context: Context, depth: u8) {
        if !self.may_read(text.len(), depth) {
            return;
        }
        if lines::is_shell_script(text) {
            return self.shell(text, depth);
        }
        let mut read_to = 0;
        anchors::for_each(text.as_bytes(), &mut |anchor, at| match anchor {
            Anchor::Call => self.call(text, at, context, depth),
            Anchor::Command if at >= read_to => read_to = self.line(text, at, context, depth),
            Anchor::Command => {}
        });
    }
}

/// Up to `length` bytes of `text` before `at`.
fn behind(text: &str, at: usize, length: usize) -> &str {
    text.get(text.ceil_char_boundary(at.saturating_sub(length))..at).unwrap_or_default()
}

/// Up to `length` bytes of `text` from `at`.
fn ahead(text: &str, at: usize, length: usize) -> &str {
    text.get(at..text.floor_char_boundary(at + length)).unwrap_or_default()
}

fn contains_any(text: &str, needles: &[&str]) -> bool {
    needles.iter().any(|needle| text.contains(needle))
}

fn is_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// Splits off the name that `text` ends with.
fn last_name(text: &str) -> (&str, &str) {
    text.split_at_checked(text.trim_end_matches(is_name).len()).unwrap_or_default()
}
