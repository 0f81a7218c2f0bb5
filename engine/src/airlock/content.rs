//! The layers that read the arguments' text: code, destinations and credentials. What a string
//! is, and so what is ordinary in it, follows from the kind of tool and the argument's name.

use super::{
    FindingType, Inspection,
    leaves::{self, Leaf},
};
use crate::{
    detect::{
        code::{self, Context},
        own_files::Guard,
        shell,
    },
    json::{Json, Kind},
    policy::ToolKind,
    secrets::{self, Kinds},
    text::words,
};

/// No key this short can hold anything worth finding, and nearly all keys are this short.
const SHORTEST_TELLING_KEY: usize = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Command,
    /// The words that follow a command given apart from them.
    CommandWords,
    Path,
    Destination,
    Code,
    /// Text that is looked for or taken out, and so neither runs nor is sent.
    Sought,
    Remark,
    Unknown,
}

fn role(key: &str) -> Role {
    let mut lower = [0; 12];
    let mut word = |word: Option<&str>| {
        let word = word.unwrap_or_default().as_bytes();
        let lower = lower.get_mut(..word.len()).unwrap_or_default();
        lower.iter_mut().zip(word).for_each(|(to, from)| *to = from.to_ascii_lowercase());
        match &*lower {
            b"command" | b"commands" | b"cmd" | b"cmdline" => Role::Command,
            b"args" | b"argv" | b"arguments" => Role::CommandWords,
            b"path" | b"paths" | b"filepath" | b"filename" | b"filenames" | b"file" | b"files"
            | b"dir" | b"directory" | b"folder" | b"cwd" | b"workdir" | b"source"
            | b"destination" | b"dest" => Role::Path,
            b"url" | b"urls" | b"uri" | b"href" | b"endpoint" | b"host" | b"hostname"
            | b"domain" | b"webhook" => Role::Destination,
            b"code" | b"script" | b"content" | b"contents" | b"patch" | b"diff" => Role::Code,
            b"old" | b"pattern" | b"regex" => Role::Sought,
            b"description" | b"explanation" | b"reason" => Role::Remark,
            _ => Role::Unknown,
        }
    };
    match word(words(key).last()) {
        Role::Unknown => Some(word(words(key).next()))
            .filter(|role| *role == Role::Sought)
            .unwrap_or(Role::Unknown),
        role => role,
    }
}

/// `None` for a string in which code is no concern.
fn context(kind: ToolKind, role: Role, text: &str) -> Option<Context> {
    let is_one_line = || text.len() < 4096 && !text.contains('\n');
    Some(match (kind, role) {
        (ToolKind::File, Role::Sought) | (ToolKind::Shell, Role::Remark) => return None,
        (_, Role::Path) if is_one_line() => Context::Path,
        (ToolKind::Shell, _) | (ToolKind::Other | ToolKind::Network, Role::Command) => {
            Context::Shell
        }
        (ToolKind::File, _) | (_, Role::Code) => Context::Source,
        _ => Context::Other,
    })
}

/// To a tool that is not known to use the network, `"domain": "finance"` is a word.
fn could_be_host(text: &str) -> bool {
    text.contains(['.', ':']) || text.eq_ignore_ascii_case("localhost")
}

impl Inspection<'_> {
    pub(super) fn content(&mut self, arguments: Json<'_>, own_files: &Guard) {
        let joined =
            (self.plan.kind != ToolKind::File).then(|| joined_command(arguments)).flatten();
        if let Some((key, command)) = &joined {
            self.text(command, Role::Command, own_files, &|| format!("/{key}"));
        }
        leaves::for_each(arguments, |leaf| {
            if leaf.json.kind() != Kind::String {
                return self.number(leaf);
            }
            if leaf.is_key && leaf.text.len() < SHORTEST_TELLING_KEY {
                return;
            }
            let role = if leaf.is_key { Role::Unknown } else { role(leaf.key()) };
            if joined.is_none()
                || !leaf.is_near_top()
                || !matches!(role, Role::Command | Role::CommandWords)
            {
                self.text(leaf.text, role, own_files, &|| leaf.pointer());
            }
        });
    }

    fn text(&mut self, text: &str, role: Role, own_files: &Guard, at: &dyn Fn() -> String) {
        let (kind, layers) = (self.plan.kind, self.plan.layers);
        let context = context(kind, role, text);
        if let Some(context) = context {
            if let Some(mode) = layers.code
                && let Some(hit) = code::scan(text, context)
            {
                self.report(FindingType::RcePattern, hit.pattern, hit.score, mode, || {
                    (at(), hit.what.into())
                });
            }
            self.touches_own_files |=
                self.policy.protects_ferrule && own_files.touches(text, context);
        }
        let mut leaves = matches!(kind, ToolKind::Network | ToolKind::Other);
        if context == Some(Context::Shell) {
            let targets = shell::network_targets(text);
            leaves = targets.iter().fold(false, |leaves, target| self.target(target, at) | leaves);
        } else if role == Role::Destination && (kind == ToolKind::Network || could_be_host(text)) {
            self.target(text, at);
        } else if leaves {
            self.mentions(text, kind == ToolKind::Network && role != Role::Path, at);
        }
        self.credentials(text, leaves, at);
    }

    /// Long ids pass the Luhn check by chance, so a number is a card only if its key says so.
    fn number(&mut self, leaf: &Leaf<'_, '_>) {
        let names_card = || {
            words(leaf.key()).any(|word| {
                ["card", "pan", "cc"].iter().any(|name| word.eq_ignore_ascii_case(name))
            })
        };
        if leaf.text.len() >= 13 && names_card() {
            self.credentials(leaf.text, true, &|| leaf.pointer());
        }
    }

    fn credentials(&mut self, text: &str, leaves: bool, at: &dyn Fn() -> String) {
        let Some(mode) = self.plan.layers.credentials else { return };
        for secret in secrets::find(text, Kinds::SURE_CREDENTIALS | Kinds::ACCOUNT_NUMBERS) {
            let score = match secret.kind {
                // Compose files, fixtures and calls to a local service are full of these.
                secrets::Kind::UrlPassword | secrets::Kind::Authorization | secrets::Kind::Jwt
                    if !leaves =>
                {
                    45
                }
                secrets::Kind::Card | secrets::Kind::Iban => 80,
                _ => 90,
            };
            let name = secret.kind.name();
            self.report(FindingType::CredentialLeak, name, score, mode, || {
                (at(), format!("a secret ({name})"))
            });
        }
    }
}

/// A command that is given as a list of words, as one line; and the key that holds it.
fn joined_command(arguments: Json<'_>) -> Option<(String, String)> {
    memchr::memchr(b'[', arguments.text().as_bytes())?;
    let (mut command, mut rest) = (None, None);
    for (key, value) in arguments.members() {
        let slot = match role(&key) {
            // A list under `commands` is of whole commands.
            Role::Command if !key.ends_with('s') => &mut command,
            Role::CommandWords => &mut rest,
            Role::Command => return None,
            _ => continue,
        };
        // With two candidates, each string is read alone.
        if slot.replace((key, value)).is_some() {
            return None;
        }
    }
    let (key, first) = command?;
    let parts = [Some(first), rest.map(|(_, words)| words)].into_iter().flatten();
    let mut line = Vec::new();
    for part in parts.clone() {
        line.extend(part.as_str().map(String::from));
        for word in part.items() {
            line.push(format!(
                "'{}'",
                word.as_str().unwrap_or(word.text().into()).replace('\'', r"'\''")
            ));
        }
    }
    parts.clone().any(|part| part.kind() == Kind::Array).then(|| (key.into_owned(), line.join(" ")))
}
