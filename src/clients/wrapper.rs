//! An entry that runs its server through `ferrule proxy`: `proxy SETTINGS… --name NAME`, and then
//! `-- COMMAND…` or `--upstream URL…`.

use std::path::Path;

use ferrule_engine::text;
use serde_json::{Map, Value, json};

use super::{Client, Entry, edit::Edit};

const URL_KEYS: [&str; 3] = ["httpUrl", "url", "serverUrl"];
const HEADER_KEYS: [&str; 2] = ["headers", "http_headers"];
/// With these a client signs in by itself, in a way that a wrapper cannot take over.
const SIGN_IN_KEYS: [&str; 5] = ["oauth", "auth", "headersHelper", "authProviderType", "scopes"];
const HEADER_VARIABLE: &str = "FERRULE_HEADER_";
const OWN_FLAGS: [&str; 5] = ["--policy", "--control", "--key-file", "--agent", "--home"];

/// What `ferrule install` chooses.
#[derive(Clone, PartialEq)]
pub(crate) struct Settings {
    pub(crate) program: String,
    pub(crate) words: Vec<String>,
}

pub(crate) struct Wrapper {
    pub(crate) settings: Settings,
    /// Flags that someone has added.
    added: Vec<String>,
    pub(crate) name: String,
    /// From `--` or `--upstream` on.
    server: Vec<String>,
}

impl Settings {
    pub(crate) fn value_of(&self, flag: &str) -> Option<&str> {
        self.words.iter().skip_while(|word| *word != flag).nth(1).map(String::as_str)
    }
}

impl Entry {
    fn text(&self, key: &str) -> Option<&str> {
        self.keys.get(key)?.as_str()
    }

    /// `None` if `args` is not a list.
    fn words(&self) -> Option<Vec<String>> {
        let words = self
            .keys
            .get("args")
            .map_or(Some(&[][..]), |args| args.as_array().map(Vec::as_slice))?;
        Some(
            words.iter().map(|word| word.as_str().map_or(word.to_string(), String::from)).collect(),
        )
    }

    /// In whatever way, also by hand.
    pub(crate) fn is_guarded(&self) -> bool {
        let program = self
            .text("command")
            .and_then(|command| command.rsplit(['/', '\\']).next())
            .map(|file| file.trim_end_matches(".exe"));
        let is_this_program = || {
            std::env::current_exe().is_ok_and(|own| {
                self.text("command").is_some_and(|command| own == Path::new(command))
            })
        };
        program == Some("ferrule-proxy")
            || ((program == Some("ferrule") || is_this_program())
                && self
                    .words()
                    .is_some_and(|words| words.first().is_some_and(|word| word == "proxy")))
    }

    pub(crate) fn is_on_http(&self) -> bool {
        !self.keys.contains_key("command")
            && URL_KEYS.iter().any(|key| self.keys.contains_key(*key))
    }

    /// What it says of the server itself, with no wrapper around it.
    pub(crate) fn server(&self) -> Value {
        let mut keys = self.keys.clone();
        unwrap(self, None, Client::Other).iter().for_each(|edit| edit.apply(&mut keys));
        keys.into()
    }
}

impl Wrapper {
    pub(crate) fn of(entry: &Entry) -> Option<Self> {
        let words = entry.words().filter(|_| entry.is_guarded())?;
        let (lead, server) =
            words.split_at(words.iter().position(|word| word == "--" || word == "--upstream")?);
        let [_proxy, flags @ .., flag, name] = lead else { return None };
        let (mut own, mut added, mut flags) = (Vec::new(), Vec::new(), flags.iter().cloned());
        while let Some(word) = flags.next() {
            match word.as_str() {
                "--observe" => own.push(word),
                known if OWN_FLAGS.contains(&known) => own.extend([word, flags.next()?]),
                _ => added.push(word),
            }
        }
        let settings = Settings { program: entry.text("command")?.into(), words: own };
        // With its policy from the environment or in another spelling, it is someone's own work.
        let has_authority = settings
            .words
            .iter()
            .any(|word| ["--observe", "--policy", "--control"].contains(&word.as_str()));
        let is_as_installed = has_authority
            && !added.iter().any(|word| OWN_FLAGS.iter().any(|own| word.starts_with(own)));
        (is_as_installed && flag == "--name" && server.len() > 1).then(|| Self {
            settings,
            added,
            name: name.clone(),
            server: server.into(),
        })
    }

    fn lead(&self) -> Vec<String> {
        [
            &["proxy".into()],
            &self.settings.words[..],
            &self.added,
            &["--name".into(), self.name.clone()],
        ]
        .concat()
    }
}

/// The error says why the entry is left as it is.
pub(crate) fn wrap(entry: &Entry, settings: &Settings) -> Result<Vec<Edit>, &'static str> {
    let run_ferrule =
        |key| Edit::Replace { key, by: "command", value: settings.program.clone().into() };
    if let Some(old) = Wrapper::of(entry) {
        let (count, is_same) = (old.lead().len(), old.settings == *settings);
        let words = Wrapper { settings: settings.clone(), ..old }.lead();
        return Ok(if is_same {
            Vec::new()
        } else {
            vec![run_ferrule("command"), Edit::Lead { count, words }]
        });
    }
    if entry.is_guarded() {
        return Err("it runs through Ferrule already, as someone has set it up by hand");
    }
    let name: String = entry
        .name
        .trim()
        .chars()
        .map(|c| if text::is_name(&c.to_string()) { c } else { '_' })
        .collect();
    let name = Some(text::prefix(name.trim_start_matches('-'), 128))
        .filter(|name| !name.is_empty())
        .unwrap_or("server")
        .into();
    let mut words =
        Wrapper { settings: settings.clone(), added: Vec::new(), name, server: Vec::new() }.lead();
    let Some(command) = entry.text("command") else {
        let key = URL_KEYS
            .into_iter()
            .find(|key| entry.text(key).is_some())
            .ok_or("it has neither a command nor a URL")?;
        words.extend(["--upstream".into(), entry.text(key).unwrap_or_default().into()]);
        let mut edits = move_headers(entry, &mut words)?;
        edits
            .extend([run_ferrule(key), Edit::Add { after: key, key: "args", value: json!(words) }]);
        return Ok(edits);
    };
    if entry.words().ok_or("its `args` is not a list")?.is_empty()
        && command.contains(' ')
        && !command.contains("${")
        && !Path::new(command).is_file()
    {
        return Err("its `command` seems to hold arguments; move those to `args`");
    }
    words.extend(["--".into(), command.into()]);
    let args = if entry.keys.contains_key("args") {
        Edit::Lead { count: 0, words }
    } else {
        Edit::Add { after: "command", key: "args", value: json!(words) }
    };
    Ok(vec![run_ferrule("command"), args])
}

/// Into `env`, where the client still fills in their placeholders, and no other process sees them.
fn move_headers(entry: &Entry, words: &mut Vec<String>) -> Result<Vec<Edit>, &'static str> {
    let has = |key: &&str| entry.keys.contains_key(*key);
    if SIGN_IN_KEYS.iter().any(has) {
        return Err(
            "its client signs in to it in a way of its own; remove that, install again, and use `ferrule login`",
        );
    }
    if ["env", "args", "env_vars"].iter().any(has)
        || entry.text("type").is_some_and(|kind| kind.starts_with("ws"))
    {
        return Err("it is not a plain HTTP server");
    }
    let map =
        |key: &str| entry.keys.get(key).and_then(Value::as_object).cloned().unwrap_or_default();
    let mut edits: Vec<Edit> = has(&"type")
        .then(|| Edit::Replace { key: "type", by: "type", value: "stdio".into() })
        .into_iter()
        .collect();
    if let Some(key) = HEADER_KEYS.into_iter().find(has) {
        let inner: Vec<(String, String)> = map(key)
            .keys()
            .zip(1..)
            .map(|(name, number)| (name.clone(), format!("{HEADER_VARIABLE}{number}")))
            .collect();
        words.extend(
            inner
                .iter()
                .flat_map(|(name, variable)| ["--header-env".into(), format!("{name}={variable}")]),
        );
        edits.push(Edit::Rename { key, to: "env", inner });
    }
    let (bearer, from_variables) = (entry.text("bearer_token_env_var"), map("env_http_headers"));
    words.extend(bearer.into_iter().flat_map(|variable| ["--bearer-env".into(), variable.into()]));
    words.extend(from_variables.iter().flat_map(|(name, variable)| {
        ["--header-env".into(), format!("{name}={}", variable.as_str().unwrap_or_default())]
    }));
    let mut naming = ["bearer_token_env_var", "env_http_headers"].into_iter().filter(has);
    let variables: Value =
        bearer.map(Value::from).into_iter().chain(from_variables.into_values()).collect();
    edits.extend(naming.next().map(|key| Edit::Replace { key, by: "env_vars", value: variables }));
    edits.extend(naming.map(Edit::Remove));
    Ok(edits)
}

/// `original` is the entry from before it was wrapped, which knows how it was spelled.
pub(crate) fn unwrap(entry: &Entry, original: Option<&Entry>, client: Client) -> Vec<Edit> {
    let Some(wrapper) = Wrapper::of(entry) else { return Vec::new() };
    let had = |key: &&str| original.is_some_and(|original| original.keys.contains_key(*key));
    let (url, flags) = match &wrapper.server[..] {
        [dashes, command, rest @ ..] if dashes == "--" => {
            let args = if rest.is_empty() && !had(&"args") {
                Edit::Remove("args")
            } else {
                Edit::Lead { count: wrapper.lead().len() + 2, words: Vec::new() }
            };
            return vec![
                Edit::Replace { key: "command", by: "command", value: command.clone().into() },
                args,
            ];
        }
        [_, url, flags @ ..] => (url, flags),
        _ => return Vec::new(),
    };
    let key = URL_KEYS.into_iter().find(had).unwrap_or(if client == Client::Gemini {
        "httpUrl"
    } else {
        "url"
    });
    let mut edits = vec![
        Edit::Replace { key: "command", by: key, value: url.clone().into() },
        Edit::Remove("args"),
    ];
    let kind = original
        .and_then(|original| original.text("type"))
        .filter(|kind| *kind != "stdio")
        .unwrap_or("http");
    edits.extend(entry.text("type").map(|_| Edit::Replace {
        key: "type",
        by: "type",
        value: kind.into(),
    }));
    let values_of = |flag: &'static str| {
        flags.array_windows().filter(move |[word, _]| word == flag).map(|[_, value]| value)
    };
    let headers = values_of("--header-env").filter_map(|value| value.split_once('='));
    let (moved, named): (Vec<_>, Vec<_>) =
        headers.partition(|(_, variable)| variable.starts_with(HEADER_VARIABLE));
    if entry.keys.contains_key("env") {
        let inner =
            moved.into_iter().map(|(name, variable)| (variable.into(), name.into())).collect();
        edits.push(Edit::Rename {
            key: "env",
            to: if client == Client::Codex { "http_headers" } else { "headers" },
            inner,
        });
    }
    let named: Map<String, Value> =
        named.into_iter().map(|(name, variable)| (name.into(), variable.into())).collect();
    let bearer =
        values_of("--bearer-env").next().map(|variable| ("bearer_token_env_var", json!(variable)));
    let mut restored =
        bearer.into_iter().chain((!named.is_empty()).then(|| ("env_http_headers", named.into())));
    edits.extend(restored.next().map(|(by, value)| Edit::Replace { key: "env_vars", by, value }));
    edits.extend(restored.map(|(key, value)| Edit::Add { after: "env_vars", key, value }));
    edits
}
