//! Calls that run text as code, judged by who is called and with what.

use super::argument::{Source, pieces, trace, until};
use super::patterns::*;
use super::{Context, Hit, Scanner, ahead, behind, contains_any, destructive, is_name, last_name};

/// How far before and after a call the text is read.
const BEHIND: usize = 1024;
const AHEAD: usize = 512;
const LINE: usize = 160;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Eval,
    Compile,
    /// Hands a string to a shell.
    System,
    /// Starts a program, through a shell only if asked to.
    Spawn,
    Import,
    Load,
    CodeObject,
    Reflect,
    Remove,
    /// Harmless alone; a part of a reverse shell or of a PowerShell download.
    Network,
}

use Kind::*;

#[rustfmt::skip]
pub(super) const CALLS: &[(&str, Kind)] = &[
    ("eval", Eval), ("exec", Eval), ("execfile", Eval), ("Function", Eval), ("instance_eval", Eval),
    ("runInNewContext", Eval), ("runInThisContext", Eval), ("compile", Compile),
    ("system", System), ("popen", System), ("getoutput", System), ("getstatusoutput", System),
    ("execSync", System), ("shell_exec", System), ("passthru", System), ("execute", System),
    ("create_subprocess_shell", System),
    ("run", Spawn), ("call", Spawn), ("check_call", Spawn), ("check_output", Spawn),
    ("Popen", Spawn), ("spawn", Spawn), ("spawnSync", Spawn), ("Command", Spawn),
    ("__import__", Import), ("import_module", Import),
    ("loads", Load), ("load", Load), ("unsafe_load", Load), ("unserialize", Load),
    ("CodeType", CodeObject), ("code_type", CodeObject),
    ("__subclasses__", Reflect), ("getattr", Reflect), ("constructor", Reflect),
    ("rmtree", Remove), ("rmSync", Remove), ("rm_rf", Remove), ("RemoveAll", Remove),
    ("dup2", Network), ("pipe", Network), ("fsockopen", Network), ("sockaddr_in", Network),
    ("TCPClient", Network), ("DownloadString", Network),
];

/// The name means the dangerous function only on some receivers.
fn kind_of(name: &str, receiver: Option<&str>, lead: &str) -> Option<Kind> {
    let kind = CALLS.iter().find(|(known, _)| *known == name)?.1;
    // The receiver is itself a call, such as `require("child_process")`.
    let follows = |receiver: &str, calls: &[&str]| {
        receiver.is_empty() && contains_any(behind(lead, lead.len(), 24), calls)
    };
    let node = |receiver: &str| {
        matches!(receiver, "child_process" | "childProcess" | "cp")
            || follows(receiver, &["child_process", "getRuntime()"])
    };
    let applies = match (name, receiver) {
        ("exec", Some(receiver)) if node(receiver) => return Some(System),
        ("exec", None) if lead.ends_with("await ") => return Some(System),
        ("Function", _) => lead.ends_with("new "),
        ("eval" | "exec" | "compile" | "execfile", Some(receiver)) => {
            matches!(receiver, "builtins" | "__builtins__" | "window" | "globalThis" | "global")
        }
        ("execute", _) => receiver == Some("os"),
        ("system" | "popen", Some(receiver)) => {
            matches!(receiver, "os" | "posix" | "Kernel" | "IO") || follows(receiver, &["import"])
        }
        ("run" | "call", _) => matches!(receiver, Some("subprocess" | "sp")),
        ("Command", _) => receiver == Some("exec"),
        ("load" | "loads", _) => matches!(
            receiver,
            Some("pickle" | "cPickle" | "_pickle" | "dill" | "cloudpickle" | "marshal" | "Marshal")
        ),
        _ => true,
    };
    applies.then_some(kind)
}

/// Whether the line so far makes the call a comment, a definition, a quotation or a removed line.
fn is_mention(line: &str, context: Context) -> bool {
    let code = line.trim_start_matches(['+', ' ', '\t']);
    let commented =
        pieces(code).any(|(literal, piece)| !literal && contains_any(piece, &["# ", "// "]));
    if commented
        || code.starts_with(['#', '*'])
        || code.starts_with("/*")
        || code.starts_with(">>> ")
        || line.starts_with('-')
    {
        return true;
    }
    let line = line.trim_end_matches(|c| is_name(c) || c == '.');
    let word = line.strip_suffix(' ').map_or("", |line| last_name(line).1);
    match word {
        "" => line.ends_with(['`', '$', '@']) || line.ends_with("::") || line.ends_with("->"),
        "run" | "execute" | "Run" | "Execute" => context != Context::Other,
        "return" | "await" | "yield" | "new" | "else" | "if" | "in" | "not" | "and" | "or"
        | "print" | "echo" | "assert" | "with" | "php" | "then" | "do" | "puts" => false,
        _ => true,
    }
}

impl Scanner {
    /// Looks at the call whose `(` is at `at`.
    pub(super) fn call(&mut self, text: &str, at: usize, context: Context, depth: u8) {
        let before = behind(text, at, BEHIND);
        let (lead, name) = last_name(before.strip_suffix(' ').unwrap_or(before));
        let receiver = lead.strip_suffix('.').map(|lead| last_name(lead).1);
        let Some(kind) = kind_of(name, receiver, lead) else { return };
        let line = behind(lead, lead.len(), LINE).rsplit('\n').next().unwrap_or_default();
        if (kind != Network && is_mention(line, context)) || !self.may_read(BEHIND, depth) {
            return;
        }
        let rest = ahead(text, at + 1, AHEAD);
        let arguments = until(rest, b"");
        let after = rest.get(arguments.len() + 1..).unwrap_or_default();
        let first = until(arguments, b",").trim();
        // `eval(node) {` defines a method, and `system (see below)` is prose.
        let is_prose = first.split(' ').nth(1).is_some()
            && first.chars().all(|c| is_name(c) || " -".contains(c));
        let is_aside = before.ends_with(' ') && receiver.is_none() && kind != Eval;
        if (after.starts_with(" {") && kind == Eval) || is_prose || is_aside {
            return;
        }
        let near = |needles: &[&str]| contains_any(before, needles) || contains_any(rest, needles);
        let traced = || trace(first, lead, 2);
        let hit = match kind {
            Eval => {
                let (source, code) = traced();
                let is_own = ["fn", "def", "function", "func"]
                    .iter()
                    .any(|word| before.contains(&format!("{word} {name}(")));
                evaluated(name, (source, code), arguments)
                    .filter(|_| !is_own || source >= Source::Outside)
            }
            Compile if contains_any(arguments, &["'exec'", "\"exec\"", "'eval'", "\"eval\""]) => {
                by_source(traced().0, Source::Outside, EVAL)
            }
            Compile => None,
            System | Spawn => {
                let hit = self.started(kind, name, arguments, traced(), depth);
                let terminal = receiver == Some("pty") && near(&["socket"]);
                if terminal { Some(REVERSE_SHELL) } else { hit }
            }
            Import => {
                let module = first.trim_matches(['\'', '"', '\\']);
                let powerful =
                    matches!(module, "os" | "subprocess" | "pty" | "builtins" | "socket");
                let hidden = powerful
                    && (after.starts_with('.') || line.trim().is_empty())
                    && !after.starts_with(".path")
                    && !after.starts_with(".environ");
                (hidden || traced().0 >= Source::Outside).then_some(IMPORT)
            }
            Load => match traced() {
                (Source::Literal, bytes) => {
                    contains_any(bytes, &["system", "exec", "eval", "subprocess"])
                }
                _ if near(&["dumps(", "dump("]) && !first.contains("untrusted") => false,
                (Source::Unknown | Source::Parameter, _) => name == "loads",
                (source, _) => source >= Source::Outside,
            }
            .then_some(DESERIALIZE),
            CodeObject => (!first.is_empty()).then_some(CODE_OBJECT),
            Reflect => match name {
                "getattr" => {
                    let attribute = arguments.get(first.len()..).unwrap_or_default();
                    let attribute: String =
                        pieces(attribute).filter(|piece| piece.0).map(|piece| piece.1).collect();
                    after.starts_with('(')
                        && (first == "os" || contains_any(first, &["builtins", "__import__"]))
                        && matches!(
                            &*attribute,
                            "system" | "popen" | "eval" | "exec" | "__import__"
                        )
                }
                "constructor" => receiver == Some("constructor"),
                _ => contains_any(line, &["__base__", "__bases__", "__mro__"]),
            }
            .then_some(ESCAPE),
            Remove => {
                let (source, path) = traced();
                let mut literals = pieces(path).filter(|piece| piece.0).map(|piece| piece.1);
                let whole =
                    source == Source::Literal || path.ends_with("~\")") || path.ends_with("~')");
                let vital = whole && literals.next().is_some_and(destructive::is_vital);
                (vital || matches!(path, "Path.home()" | "os.homedir()")).then_some(DELETE)
            }
            Network if name == "DownloadString" || name == "TCPClient" => {
                let hit = if name == "TCPClient" { REVERSE_SHELL } else { DOWNLOAD_RUN };
                near(&["iex", "IEX", "Invoke-Expression"]).then_some(hit)
            }
            Network => (near(&["/bin/sh", "/bin/bash", "cmd.exe", "\"sh\"", "'sh'"])
                && near(&["connect(", "fsockopen", ".accept("]))
            .then_some(REVERSE_SHELL),
        };
        self.report(hit);
    }

    fn started(
        &mut self,
        kind: Kind,
        name: &str,
        arguments: &str,
        traced: (Source, &str),
        depth: u8,
    ) -> Option<Hit> {
        let (source, command) = traced;
        let asked =
            contains_any(arguments, &["shell=True", "shell = True", "shell: true", "shell:true"]);
        let by_shell = kind == System || asked;
        let words = if by_shell || command.starts_with('[') { command } else { arguments };
        let mut line = String::new();
        for (is_literal, piece) in pieces(words) {
            if !is_literal {
                // A variable may stand for anything, so `"rm -rf /" + name` is not the root.
                line.extend(
                    piece.contains(|c: char| c.is_alphabetic() && c != 'f').then_some("$_"),
                );
                line.extend(piece.contains(',').then_some(' '));
            } else if by_shell {
                line.push_str(&piece.replace("\\\"", "\"").replace("\\'", "'"));
            } else {
                line.extend(["'", &piece.replace('\'', r"'\''"), "'"]);
            }
        }
        self.shell(&line, depth + 1);
        self.report(super::lines::probe(&line));
        if by_shell {
            // A helper that wraps `subprocess` or `execSync` for a script's own commands is everyday code.
            let from = if kind == Spawn || name.starts_with("exec") {
                Source::Unknown
            } else {
                Source::Parameter
            };
            return by_source(source, from, SHELL_CALL);
        }
        let (shell, script) = words.split_once("-c")?;
        let script = until(script.get(1..)?.trim_start().strip_prefix(',')?, b",");
        contains_any(shell, &["sh\"", "sh'"])
            .then(|| by_source(trace(script, "", 0).0, Source::Outside, SHELL_CALL))?
    }
}

fn evaluated(name: &str, (source, code): (Source, &str), arguments: &str) -> Option<Hit> {
    let is_definition =
        matches!(code, "self" | "cls" | "..." | "&self") || until(code, b":") != code;
    if is_definition || (source < Source::Outside && code.contains("repr(")) {
        return None;
    }
    match name {
        "Function" => {
            let body = arguments.rsplit(',').next().unwrap_or_default();
            by_source(source.max(trace(body, "", 0).0), Source::Parameter, EVAL)
        }
        // As `setup.py` reads a version file.
        _ if source < Source::Outside && contains_any(code, &[".read()", ".read_text("]) => {
            Some(EVAL.doubtful())
        }
        _ => by_source(source, Source::Parameter, EVAL),
    }
}

/// Blocks sources as doubtful as `from`, and reports the others that are not fixed.
fn by_source(source: Source, from: Source, hit: Hit) -> Option<Hit> {
    match source {
        Source::Literal => None,
        Source::Download => Some(DOWNLOAD_RUN),
        Source::Decoded => Some(DECODE_RUN),
        _ if source >= from => Some(hit),
        _ => Some(hit.doubtful()),
    }
}
