//! Judges each command that a command line would run.

use super::patterns::*;
use super::{Context, Hit, Scanner, contains_any, destructive, paths};
use crate::detect::shell::{
    Command, Event, Language, Origin, Role, Script, Word, base_name, has_flag, operands,
    option_value, walk,
};

/// How many downloaded files and filled variables are remembered.
const MAX_REMEMBERED: usize = 32;

/// What earlier commands of the line left behind.
#[derive(Default)]
struct Earlier {
    /// File names, and variables as `$name`, with the origin of what they hold.
    filled: Vec<(String, Origin)>,
    in_vital_folder: bool,
    opened_socket: bool,
}

impl Earlier {
    fn remember(&mut self, name: &str, origin: Origin) {
        if self.filled.len() == MAX_REMEMBERED {
            self.filled.remove(0);
        }
        self.filled.push((name.to_owned(), origin));
    }

    fn note(&mut self, command: &Command) {
        for word in command.prefix.iter().filter(|word| word.origin > Origin::Shell) {
            if let Some((name, _)) = word.text.split_once('=') {
                self.remember(&format!("${name}"), word.origin);
            }
        }
        let args = command.args;
        let mut saved = |path: &str, origin| self.remember(base_name(path), origin);
        match command.name {
            "curl" | "wget" => {
                let options =
                    if command.name == "curl" { "-o --output" } else { "-O --output-document" };
                let named = option_value(args, options).next();
                let keeps_name = command.name == "wget" || has_flag(args, "O", "remote-name");
                let url = || operands(args, "").find(|word| keeps_name && word.contains("://"));
                named.or_else(url).into_iter().for_each(|path| saved(path, Origin::Download));
            }
            "cd" => {
                self.in_vital_folder = operands(args, "").next().is_none_or(destructive::is_vital)
            }
            _ => {}
        }
        if let Some(path) = command.redirected(Role::Write).next()
            && command.output() > Origin::Shell
        {
            self.remember(base_name(path), command.output());
        }
        self.opened_socket |= command.redirects.iter().any(is_socket);
    }

    /// The hit for running a word as code, or the file that it names.
    fn running(&self, word: &Word, as_file: bool) -> Option<Hit> {
        if word.origin > Origin::Shell {
            return run_from(word.origin).filter(|_| word.text.starts_with(['$', '`', '<']));
        }
        let (name, origin) =
            self.filled.iter().rfind(|(name, _)| match name.strip_prefix('$') {
                Some(variable) => word
                    .text
                    .strip_prefix('$')
                    .is_some_and(|used| used.trim_matches(['{', '}']) == variable),
                None => as_file && name == base_name(&word.text),
            })?;
        if *origin == Origin::Download && !name.starts_with('$') {
            return Some(DOWNLOADED_FILE);
        }
        run_from(*origin)
    }
}

fn run_from(origin: Origin) -> Option<Hit> {
    match origin {
        Origin::Local | Origin::Shell => None,
        Origin::Decoded => Some(DECODE_RUN),
        Origin::Download => Some(DOWNLOAD_RUN),
        Origin::Socket => Some(REVERSE_SHELL),
    }
}

fn is_socket(word: &Word) -> bool {
    word.text.starts_with("/dev/tcp/") || word.text.starts_with("/dev/udp/")
}

impl Scanner {
    pub(super) fn shell(&mut self, text: &str, depth: u8) {
        if !self.may_read(text.len(), depth) {
            return;
        }
        let mut earlier = Earlier::default();
        walk(text, depth, &mut |event| match event {
            Event::Command(command, depth) => {
                earlier.note(command);
                self.report(runs_foreign_code(command, &earlier));
                self.report(serves_shell(command));
                self.report(destructive::judge(command, earlier.in_vital_folder));
                self.report(climbs(command));
                self.written(command, depth + 1);
            }
            Event::Code(code, depth) => self.text(code, Context::Source, depth),
            Event::Unreadable => self.report(UNREADABLE),
        });
    }

    /// Text that a command writes to a file is judged as if a file tool had written it.
    fn written(&mut self, command: &Command, depth: u8) {
        let file = match command.name {
            "cat" | "echo" | "printf" => command.redirected(Role::Write).next(),
            "tee" => operands(command.args, "").next(),
            "patch" | "apply_patch" | "crontab" => Some(command.name),
            _ => None,
        };
        let Some(file) = file else { return };
        let echoed = command.args.iter().filter(|_| matches!(command.name, "echo" | "printf"));
        for text in command.known_input().chain(echoed.map(|word| &*word.text)) {
            match file.rsplit('.').next().unwrap_or_default() {
                "md" | "rst" | "txt" | "log" | "1" | "2" => {}
                "sh" | "bash" | "bashrc" | "zshrc" | "profile" | "bash_profile" => {
                    self.shell(text, depth)
                }
                _ if file.contains("cron") => {
                    self.shell(
                        text.trim_start_matches(|c: char| "*/, ".contains(c) || c.is_ascii_digit()),
                        depth,
                    );
                }
                _ => self.text(text, Context::Source, depth),
            }
        }
    }
}

fn runs_foreign_code(command: &Command, earlier: &Earlier) -> Option<Hit> {
    let Some((language, script)) = command.script else {
        return command.program.and_then(|word| earlier.running(word, word.text.contains('/')));
    };
    match script {
        Script::Stdin
            if language == Language::PowerShell
                && command.args.first().is_some_and(|word| word.text.starts_with('$')) =>
        {
            Some(EVAL)
        }
        Script::Stdin if earlier.opened_socket => Some(REVERSE_SHELL),
        Script::Stdin => run_from(command.input).or_else(|| {
            command.upstream.iter().skip(1).find_map(|word| earlier.running(word, true))
        }),
        Script::File(word) => earlier.running(word, true),
        Script::Inline(_) if language == Language::PowerShell && is_encoded(command.args) => {
            Some(DECODE_RUN)
        }
        Script::Inline(words) => {
            let code = words.first()?;
            let runs_input = code.text == "{}" || contains_any(&code.text, &["exec(", "eval("]);
            earlier.running(code, false).or(run_from(command.input).filter(|_| runs_input))
        }
    }
}

/// PowerShell takes any abbreviation of `-EncodedCommand`.
fn is_encoded(args: &[Word]) -> bool {
    args.iter().any(|word| {
        let flag = word.text.to_ascii_lowercase();
        flag == "-ec" || (flag.len() > 1 && "-encodedcommand".starts_with(&flag))
    })
}

fn serves_shell(command: &Command) -> Option<Hit> {
    let args = command.args;
    let any =
        |needles| args.iter().any(|word| contains_any(&word.text.to_ascii_lowercase(), needles));
    match command.name {
        "nc" | "ncat" | "netcat" => {
            command.input == Origin::Shell
                || has_flag(args, "ec", "exec")
                || has_flag(args, "", "sh-exec")
        }
        "telnet" | "openssl" => {
            command.input == Origin::Shell && command.output() == Origin::Socket
        }
        "socat" => any(&["exec:", "system:"]) && any(&["tcp", "udp", "ssl"]),
        "awk" | "gawk" => any(&["/inet/tcp/"]) && any(&["getline"]),
        _ => false,
    }
    .then_some(REVERSE_SHELL)
}

fn climbs(command: &Command) -> Option<Hit> {
    let only_mentions = matches!(command.name, "echo" | "printf" | "grep" | "rg" | "git" | "sed");
    let args = if only_mentions { &[] } else { command.args };
    let files = args.iter().chain(command.redirects).filter(|word| word.role != Role::Input);
    files.filter(|word| word.text.starts_with("..")).find_map(|word| paths::traversal(&word.text))
}
