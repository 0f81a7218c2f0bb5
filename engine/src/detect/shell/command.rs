//! A simple command with its wrappers removed: what runs, and where it takes its code from.

use super::options::{after_options, has_flag};
use super::{Origin, Role, Word};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Language {
    Shell,
    PowerShell,
    Other,
}

#[derive(Clone, Copy)]
pub(crate) enum Script<'a> {
    Stdin,
    /// These words, joined by spaces.
    Inline(&'a [Word<'a>]),
    File(&'a Word<'a>),
}

pub(crate) struct Command<'a> {
    /// The program without its folder or `.exe`. Empty if there are only assignments.
    pub(crate) name: &'a str,
    pub(crate) program: Option<&'a Word<'a>>,
    /// Assignments and wrappers.
    pub(crate) prefix: &'a [Word<'a>],
    pub(crate) args: &'a [Word<'a>],
    pub(crate) redirects: &'a [Word<'a>],
    /// The words of the command piped into this one, and its here-documents.
    pub(crate) upstream: &'a [Word<'a>],
    pub(crate) input: Origin,
    pub(crate) background: bool,
    pub(crate) script: Option<(Language, Script<'a>)>,
}

impl Command<'_> {
    pub(crate) fn redirected(&self, role: Role) -> impl Iterator<Item = &str> {
        self.redirects.iter().filter(move |word| word.role == role).map(|word| &*word.text)
    }

    /// What is known of standard input: here-documents, and what `echo` or `cat` pipes in.
    pub(crate) fn known_input(&self) -> impl Iterator<Item = &str> {
        let producer = self.upstream.first().map_or("", |word| base_name(&word.text));
        let piped = self.upstream.iter().skip(1).filter(move |word| match producer {
            "echo" | "printf" => word.role == Role::Argument,
            _ => producer == "cat" && word.role == Role::Input,
        });
        self.redirected(Role::Input).chain(piped.map(|word| &*word.text))
    }

    pub(crate) fn output(&self) -> Origin {
        let flag = |letters, long| has_flag(self.args, letters, long);
        let own = match self.name {
            "curl" | "wget" | "fetch" | "http" | "aria2c" | "iwr" | "irm" | "Invoke-WebRequest"
            | "Invoke-RestMethod" | "dig" => Origin::Download,
            "nc" | "ncat" | "netcat" | "telnet" | "socat" => Origin::Socket,
            "openssl" if self.args.iter().any(|word| word.text == "s_client") => Origin::Socket,
            "base64" | "base32" | "basenc" | "openssl" if flag("dD", "decode") => Origin::Decoded,
            "xxd" if flag("r", "") => Origin::Decoded,
            "rev" | "uudecode" | "gunzip" | "zcat" | "tr" => match self.name {
                "tr" if !self.args.iter().any(|word| word.text.contains("n-za-m")) => Origin::Local,
                _ => Origin::Decoded,
            },
            "printf" | "echo" if self.args.iter().any(|word| word.text.starts_with("\\x")) => {
                Origin::Decoded
            }
            _ if matches!(self.script, Some((Language::Shell, Script::Stdin))) => Origin::Shell,
            _ => Origin::Local,
        };
        self.args.iter().fold(own.max(self.input), |origin, word| origin.max(word.origin))
    }
}

#[inline]
pub(crate) fn base_name(path: &str) -> &str {
    let start = path.bytes().rposition(|byte| byte == b'/').map_or(0, |slash| slash + 1);
    let name = path.get(start..).unwrap_or_default();
    name.strip_suffix(".exe").unwrap_or(name)
}

fn is_assignment(word: &str) -> bool {
    let name = word.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
    matches!(word.as_bytes().split_at_checked(name.count()), Some(([_, ..], [b'=', ..])))
}

/// Drops keywords, assignments and programs that only start another.
pub(super) fn unwrapped<'a>(mut words: &'a [Word<'a>]) -> &'a [Word<'a>] {
    while let [first, rest @ ..] = words {
        let next = || rest.first().map_or("", |word| &*word.text);
        let (valued, operands) = match base_name(&first.text) {
            _ if is_assignment(&first.text) => ("", 0),
            "command" if matches!(next(), "-v" | "-V") => break,
            "if" | "then" | "else" | "elif" | "do" | "while" | "until" | "!" | "{" | "time"
            | "nohup" | "setsid" | "command" | "builtin" | "busybox" | "export" | "local" => {
                ("", 0)
            }
            "sudo" | "doas" => ("-u -g -h -p -C -D -U --user --group", 0),
            "env" => ("-u -C --unset --chdir", 0),
            "exec" => ("-a", 0),
            "nice" | "ionice" | "stdbuf" => ("-n -c -i -o -e", 0),
            "xargs" => ("-I -n -P -d -L -s -a -E", 0),
            "timeout" => ("-s -k --signal --kill-after", 1),
            "chroot" | "taskset" => ("", 1),
            "uv" | "poetry" | "pipenv" if next() == "run" => ("", 1),
            _ => break,
        };
        words = after_options(rest, valued).get(operands..).unwrap_or_default();
    }
    words
}

/// Where the program takes code from, if it is an interpreter.
pub(super) fn script<'a>(name: &str, args: &'a [Word<'a>]) -> Option<(Language, Script<'a>)> {
    let unversioned = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
    let (language, inline, valued) = match unversioned {
        "sh" | "bash" | "zsh" | "dash" | "ksh" | "ash" | "fish" | "csh" | "tcsh" | "$SHELL" => {
            (Language::Shell, "c", "oO")
        }
        "python" | "pypy" => (Language::Other, "c", "WX"),
        "node" | "nodejs" | "bun" => (Language::Other, "ep", "r"),
        "perl" | "ruby" | "lua" => (Language::Other, "eE", "Ir"),
        "php" => (Language::Other, "r", "d"),
        "" | "source" if matches!(name, "." | "source") => (Language::Shell, "", ""),
        "eval" => return Some((Language::Shell, Script::Inline(args))),
        "watch" => return Some((Language::Shell, Script::Inline(after_options(args, "-n")))),
        "ssh" => {
            let remote = after_options(args, super::network::SSH_VALUED).get(1..)?;
            return (!remote.is_empty()).then_some((Language::Shell, Script::Inline(remote)));
        }
        "su" | "runuser" | "flock" => return after(args, &["-c", "--command"], Language::Shell),
        "cmd" => return after(args, &["/c", "/k"], Language::Shell),
        "iex" | "IEX" | "Invoke-Expression" => return Some((Language::PowerShell, Script::Stdin)),
        "powershell" | "pwsh" | "PowerShell" => {
            let whole = (Language::PowerShell, Script::Inline(after_options(args, "")));
            return after(args, &["-c", "-command"], Language::PowerShell).or(Some(whole));
        }
        _ => return None,
    };
    let (mut words, mut is_inline) = (args, false);
    while let [word, rest @ ..] = words {
        let source = match word.text.as_bytes() {
            b"-" | b"/dev/stdin" if !is_inline => Script::Stdin,
            b"-s" if language == Language::Shell => Script::Stdin,
            b"--version" | b"--help" | b"--test" | b"--check" => return None,
            b"-n" if language == Language::Shell => return None,
            [b'-', b'm', ..] if unversioned == "python" => return None,
            [b'-', flag @ ..] => {
                let short = |letters: &str| {
                    flag.len() < 6 && flag.iter().any(|byte| letters.as_bytes().contains(byte))
                };
                is_inline |= flag == b"-eval" || (!flag.starts_with(b"-") && short(inline));
                let has_value = !flag.starts_with(b"-") && !is_inline && short(valued);
                words = rest.get(usize::from(has_value)..).unwrap_or_default();
                continue;
            }
            _ if is_inline => Script::Inline(std::slice::from_ref(word)),
            _ => Script::File(word),
        };
        return Some((language, source));
    }
    Some((language, Script::Stdin))
}

fn after<'a>(
    args: &'a [Word<'a>],
    flags: &[&str],
    language: Language,
) -> Option<(Language, Script<'a>)> {
    let is_flag = |word: &Word| flags.iter().any(|flag| word.text.eq_ignore_ascii_case(flag));
    Some((language, Script::Inline(args.get(args.iter().position(is_flag)? + 1..)?)))
}
