//! Whether a call touches Ferrule's own state, policy or approval commands. It reads text and
//! follows no links or variables of the caller's making: a guard, not a boundary.

mod place;
#[cfg(test)]
mod tests;

use super::code::Context;
use super::shell::{Command, Event, Role, base_name, has_flag, operands, walk};
use place::{Place, Reach};

const DEFAULT_HOMES: [&str; 2] =
    ["~/.local/share/ferrule", "~/Library/Application Support/ferrule"];

#[derive(Clone, Debug)]
pub struct Guard {
    own: Vec<Place>,
    user_home: Place,
    cwd: Place,
}

impl Guard {
    /// `paths` are absolute. Without `cwd`, a relative path counts if it starts with an own name.
    pub fn new(paths: &[String], user_home: Option<&str>, cwd: Option<&str>) -> Self {
        let root = Place::default();
        let user_home = root.join(user_home.unwrap_or("/~"), &root);
        let paths = paths.iter().map(String::as_str).chain(DEFAULT_HOMES);
        let mut own: Vec<_> = paths.map(|path| root.join(path, &user_home)).collect();
        let here = root.join(cwd.unwrap_or("/?"), &user_home);
        if cwd.is_none() {
            let given = own.iter().take(own.len() - DEFAULT_HOMES.len());
            let names: Vec<_> = given.map(|place| here.join(place.name(), &root)).collect();
            own.extend(names);
        }
        Self { own, user_home, cwd: here }
    }

    /// A command line that is too deeply nested to read counts as touching.
    pub fn touches(&self, text: &str, context: Context) -> bool {
        match context {
            Context::Shell => self.in_shell(text),
            Context::Path => {
                self.reaches(text.strip_prefix("file://").unwrap_or(text), &self.cwd, Reach::Named)
            }
            Context::Source => starts_own_command(text),
            Context::Other => false,
        }
    }

    fn in_shell(&self, text: &str) -> bool {
        let (mut touches, mut moved) = (false, None);
        walk(text, 0, &mut |event| {
            let cwd = moved.as_ref().unwrap_or(&self.cwd);
            touches = touches
                || match event {
                    Event::Command(command, _) => {
                        let touches = self.in_command(command, cwd);
                        if matches!(command.name, "cd" | "pushd") {
                            let to = operands(command.args, "").next().unwrap_or("~");
                            moved = Some(cwd.join(to, &self.user_home));
                        }
                        touches
                    }
                    Event::Code(code, _) => {
                        let mut literals = code.split(['\'', '"']).skip(1);
                        starts_own_command(code)
                            || literals.any(|text| {
                                text == "FERRULE_HOME" || self.reaches(text, cwd, Reach::Named)
                            })
                    }
                    Event::Unreadable => true,
                };
        });
        touches
    }

    fn in_command(&self, command: &Command, cwd: &Place) -> bool {
        let args = command.args;
        let paths = || operands(args, "");
        let reaches = |path: &str, reach| self.reaches(path, cwd, reach);
        let has = |flag: &str| args.iter().any(|word| word.text == flag);
        let mut skipped = 0;
        let by_kind = match command.name {
            "ferrule" => is_own_command(paths()),
            "ferrule-proxy" => true,
            "echo" | "printf" => {
                skipped = args.len();
                false
            }
            "grep" | "rg" | "egrep" if !has("-f") => {
                // The first operand is the pattern.
                skipped =
                    args.iter().position(|word| !word.text.starts_with('-')).map_or(0, |at| at + 1);
                false
            }
            "rm" | "shred" | "unlink" | "truncate" | "tee" => {
                paths().any(|path| reaches(path, Reach::Tree))
            }
            "chmod" | "chown" if has_flag(args, "R", "recursive") => {
                paths().any(|path| reaches(path, Reach::Tree))
            }
            "sed" | "perl" if has_flag(args, "i", "in-place") => {
                paths().any(|path| reaches(path, Reach::Matched))
            }
            "mv" | "cp" | "ln" | "install" | "rsync" => {
                let folder = paths().last().unwrap_or_default();
                let folder = cwd.join(folder, &self.user_home);
                paths().zip(paths().skip(1)).any(|(from, _)| {
                    self.reaches(base_name(from), &folder, Reach::Named)
                        || (command.name == "mv" && reaches(from, Reach::Tree))
                })
            }
            "find" if has("-delete") || has("rm") => {
                let name = args
                    .iter()
                    .skip_while(|word| !matches!(&*word.text, "-name" | "-iname"))
                    .nth(1);
                name.is_none_or(|name| {
                    self.own.iter().any(|own| place::matches(&name.text, own.name()))
                }) && paths().next().is_some_and(|path| reaches(path, Reach::Tree))
            }
            _ => false,
        };
        let files = command.redirects.iter().filter(|word| word.role != Role::Input);
        let mut words = args.iter().skip(skipped).chain(command.prefix).chain(files);
        by_kind
            || words.any(|word| {
                // `--file=path`, `of=path` and `curl -d @path` name files too.
                let sign = memchr::memrchr2(b'=', b'@', word.text.as_bytes());
                let value = sign.and_then(|at| word.text.get(at + 1..));
                reaches(&word.text, Reach::Named)
                    || value.is_some_and(|value| reaches(value, Reach::Named))
            })
    }

    fn reaches(&self, path: &str, cwd: &Place, reach: Reach) -> bool {
        if path.is_empty() {
            return false;
        }
        // Most words hold no glob, variable or own name, and need not be resolved.
        let may_match = |name: &[u8]| {
            name.iter()
                .fold(false, |found, byte| found | matches!(byte, b'*' | b'?' | b'[' | b'{' | b'$'))
                || self.own.iter().any(|own| name.eq_ignore_ascii_case(own.name().as_bytes()))
        };
        let inside = || self.own.iter().any(|own| cwd.is_within(own));
        if reach != Reach::Tree
            && !path.as_bytes().split(|byte| *byte == b'/').any(may_match)
            && !inside()
        {
            return false;
        }
        if path.contains("$FERRULE_HOME") || path.contains("${FERRULE_HOME") {
            return true;
        }
        let place = cwd.join(path, &self.user_home);
        self.own.iter().any(|own| place.reaches(own, reach))
    }
}

fn is_own_command<'a>(mut words: impl Iterator<Item = &'a str>) -> bool {
    matches!(
        (words.next(), words.next()),
        (Some("approval" | "proxy"), _) | (Some("tool"), Some("accept"))
    )
}

/// Whether code or a script starts one of those commands. Documents only mention them.
fn starts_own_command(code: &str) -> bool {
    const NEARBY: usize = 120;
    let mut is_document = None;
    memchr::memmem::find_iter(code.as_bytes(), "ferrule").any(|at| {
        let after = code.get(at..code.floor_char_boundary(at + NEARBY)).unwrap_or_default();
        let words = after.split(|c: char| c.is_whitespace() || "\"'`,[]();".contains(c));
        let mut words = words.filter(|word| !matches!(*word, "" | ".args" | ".arg"));
        if words.next() != Some("ferrule") || !is_own_command(words) {
            return false;
        }
        let before =
            code.get(code.ceil_char_boundary(at.saturating_sub(NEARBY))..at).unwrap_or_default();
        let before = before.trim_end_matches(|c: char| c.is_alphanumeric() || "/._-~".contains(c));
        let call = before.trim_end_matches(|c: char| c.is_whitespace() || "\"'`[f".contains(c));
        let starters = [
            "system(",
            "open(",
            "run(",
            "call(",
            "output(",
            "exec(",
            "Sync(",
            "spawn(",
            "Command(",
            "Command::new(",
            "execFile(",
        ];
        let line = before.rsplit('\n').next().unwrap_or_default().trim();
        let starts_command = matches!(line, "" | "+" | "sudo" | "exec")
            || line.ends_with(['&', ';', '|'])
            || line.ends_with("$(");
        starters.iter().any(|starter| call.ends_with(starter))
            || (starts_command
                && !*is_document
                    .get_or_insert_with(|| !code.starts_with("#!") && code.contains("```")))
    })
}
