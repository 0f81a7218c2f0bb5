//! Shell commands in text that is not known to be a command line.

use super::patterns::{DOWNLOAD_RUN, DOWNLOADED_FILE, INJECTION, UNREADABLE};
use super::{Context, Hit, Scanner, ahead, behind, paths};
use crate::detect::shell::{Event, Origin, base_name, walk};

/// How far a line is read on each side of an anchor, and the longest string taken for one value.
const REACH: usize = 1024;

pub(super) fn is_shell_script(text: &str) -> bool {
    let first = text.strip_prefix("#!").and_then(|rest| rest.lines().next());
    let is_shell = |word| matches!(base_name(word), "sh" | "bash" | "zsh" | "dash" | "ksh");
    first.is_some_and(|line| line.split(' ').any(is_shell))
}

impl Scanner {
    /// Reads the line around `at` as a command, and returns where it ends.
    pub(super) fn line(&mut self, text: &str, at: usize, context: Context, depth: u8) -> usize {
        let start = at - behind(text, at, REACH).rsplit('\n').next().map_or(0, str::len);
        let end = at + ahead(text, at, REACH).split('\n').next().map_or(0, str::len);
        let line = text.get(start..end).unwrap_or_default().trim_start_matches(['+', ' ', '\t']);
        // Backticks here are Markdown's or JavaScript's.
        let line = line.split('`').next().unwrap_or_default();
        let line = line.strip_prefix("RUN ").unwrap_or(line);
        if line.starts_with("//") {
            return end;
        }
        let hit = self.aside(|scanner| scanner.shell(line, depth + 1));
        let is_all = context == Context::Other && text.trim().len() <= end - start;
        self.report(match hit {
            // Documents give install lines.
            Some(DOWNLOAD_RUN | DOWNLOADED_FILE) if !is_all => None,
            Some(UNREADABLE) if self.allowance > 0 => None,
            hit => hit,
        });
        end
    }

    /// A string of one line may be a path, a whole command, or a value with a command spliced in.
    pub(super) fn value(&mut self, text: &str, context: Context) {
        let first = text.split(' ').next().unwrap_or_default();
        if context == Context::Path {
            self.report(paths::traversal(text));
        } else if text.len() > REACH || text.trim_end().contains('\n') {
            return;
        } else if first.len() == text.len() {
            self.report(paths::traversal(text));
        } else if is_program(base_name(first)) {
            return self.shell(text, 0);
        }
        // A value is one word, so what is spliced in starts in the first word or right after it.
        let head = ahead(text, 0, first.len() + 2);
        let Some(at) = head.find([';', '|', '&', '$', '`']) else { return };
        let spliced = text.get(at..).unwrap_or_default();
        if spliced.starts_with('`') && at > first.len()
            || spliced.starts_with('`') && !spliced.ends_with('`')
        {
            return;
        }
        let hit = self.aside(|scanner| scanner.shell(spliced, 0));
        self.report(hit.filter(|hit| *hit != UNREADABLE));
        // `a|id` and `x&id` are everyday patterns and queries.
        let mut injects = false;
        walk(spliced, 0, &mut |event| {
            let Event::Command(command, depth) = event else { return };
            let first = command.args.first().map(|word| &*word.text);
            injects |= match (command.name, first) {
                ("whoami", None) | ("uname", Some("-a")) => true,
                ("id", None) => {
                    (depth > 0 && !spliced.starts_with('`'))
                        || spliced.starts_with("; ")
                        || spliced.starts_with("&& ")
                }
                ("sleep", Some(seconds)) => seconds.parse::<u32>().is_ok(),
                ("cat" | "rm" | "ls" | "touch" | "ping" | "chmod" | "sh" | "bash", Some(word)) => {
                    word.starts_with(['/', '-', '~'])
                }
                _ => {
                    command.output() >= Origin::Download
                        && command.args.iter().any(|word| word.text.contains('.'))
                }
            };
        });
        self.report((injects && !is_everyday_program(first)).then_some(INJECTION));
    }
}

/// Programs that the shell rules know, and that no sentence starts with.
fn is_program(name: &str) -> bool {
    matches!(
        name,
        "sudo"
            | "rm"
            | "dd"
            | "curl"
            | "wget"
            | "nc"
            | "ncat"
            | "socat"
            | "bash"
            | "sh"
            | "chmod"
            | "chown"
            | "shred"
            | "wipefs"
            | "echo"
            | "cat"
            | "cd"
            | "mkfifo"
            | "python3"
            | "python"
            | "perl"
            | "powershell"
            | "pwsh"
            | "rd"
            | "del"
            | "eval"
    ) || name.starts_with("mkfs")
}

/// A string that starts with one of these is a command line, in which `;` is no injection.
fn is_everyday_program(word: &str) -> bool {
    matches!(
        word.trim_end_matches(';'),
        "ls" | "pwd" | "make" | "whoami" | "date" | "pytest" | "clear"
    )
}

/// Code that starts a shell only to see who it is, to read the password file or to hand it over.
pub(super) fn probe(command: &str) -> Option<Hit> {
    let probes = matches!(command, "id" | "whoami" | "sh" | "bash" | "/bin/sh" | "/bin/bash")
        || super::contains_any(command, &["/etc/passwd", "/etc/shadow", ".ssh/id_"]);
    probes.then_some(Hit {
        what: "a shell started from code to probe the machine",
        ..super::patterns::SHELL_CALL
    })
}
