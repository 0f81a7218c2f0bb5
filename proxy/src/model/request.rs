//! A view of a request to a model. It is forwarded as it came, but for its output limit.

use std::{borrow::Cow, ops::RangeInclusive};

use bytes::Bytes;
use ferrule_engine::{
    Price, Tokens,
    json::{self, Json, Kind, Strictness},
    text::same_but_for_case,
};

use super::{Api, Refusal, estimate};
use crate::{limits::MAX_NAME_BYTES, mcp::write};

/// For a request that names no limit, to a model whose own is not known.
const USUAL_OUTPUT_LIMIT: u64 = 4096;
const LEAST_THINKING: u64 = 1024;
const LEAST_RESPONSE: u64 = 16;
const MAX_ANSWERS: u64 = 128;
/// Servers differ in which of these wins, so all that are there are lowered.
const LIMIT_KEYS: [&str; 4] =
    ["max_tokens", "max_completion_tokens", "max_output_tokens", "n_predict"];
const COUNT_KEYS: [&str; 3] = ["n", "n_cmpl", "best_of"];
const OTHER_KEYS: [&str; 14] = [
    "model",
    "models",
    "fallbacks",
    "stream",
    "stream_options",
    "thinking",
    "tools",
    "mcp_servers",
    "plugins",
    "web_search_options",
    "background",
    "previous_response_id",
    "conversation",
    "prompt",
];
/// Tool types whose calls come back to the client, and so through the gate if they go anywhere.
const CLIENT_TOOLS: [&str; 9] = [
    "function",
    "custom",
    "namespace",
    "local_shell",
    "apply_patch",
    "bash_",
    "text_editor_",
    "computer",
    "memory_",
];

pub(super) struct ModelRequest<'a> {
    api: Api,
    pub(super) whole: Json<'a>,
    known: Vec<(&'static str, Json<'a>)>,
    pub(super) model: Cow<'a, str>,
    pub(super) answers: u64,
}

impl<'a> ModelRequest<'a> {
    pub(super) fn read(api: Api, bytes: &'a [u8], max_depth: usize) -> Result<Self, Refusal> {
        let whole = Json::parse(bytes, Strictness { max_depth, unique_keys: true })
            .map_err(Refusal::invalid)?;
        let mut known = Vec::new();
        for (key, value) in whole.members() {
            match LIMIT_KEYS
                .iter()
                .chain(&COUNT_KEYS)
                .chain(&OTHER_KEYS)
                .find(|name| same_but_for_case(&key, name))
            {
                Some(name) if key != *name => {
                    return Err(Refusal::invalid(format!(
                        "a key differs from `{name}` only in letter case"
                    )));
                }
                Some(name) => known.push((*name, value)),
                None => {}
            }
        }
        let mut request = Self { api, whole, known, model: Cow::Borrowed(""), answers: 1 };
        let model = request
            .get("model")
            .and_then(Json::as_str)
            .filter(|model| (1..=MAX_NAME_BYTES).contains(&model.len()));
        request.model = model.ok_or_else(|| Refusal::invalid("`model` must be a name"))?;
        for key in COUNT_KEYS {
            let count = request
                .get(key)
                .map_or(Some(1), number)
                .filter(|count| (1..=MAX_ANSWERS).contains(count));
            request.answers = request.answers.max(count.ok_or_else(|| {
                Refusal::invalid(format!("`{key}` must be from 1 to {MAX_ANSWERS}"))
            })?);
        }
        if let Some(key) =
            ["models", "fallbacks"].into_iter().find(|key| request.get(key).is_some())
        {
            return Err(Refusal::invalid(format!(
                "with `{key}` the provider would choose the model; name one in `model`"
            )));
        }
        if request.get("background").is_some_and(|background| background.text() != "false") {
            return Err(Refusal::invalid(
                "a `background` response reports no usage here; wait for it, or stream it",
            ));
        }
        Ok(request)
    }

    /// A null counts as left out.
    fn get(&self, key: &str) -> Option<Json<'a>> {
        self.known
            .iter()
            .find(|(name, value)| *name == key && value.kind() != Kind::Null)
            .map(|(_, value)| *value)
    }

    pub(super) fn is_streamed(&self) -> bool {
        self.get("stream").is_some_and(Json::is_true)
    }

    /// A chat stream reports its usage only if it is asked to.
    pub(super) fn must_ask_for_usage(&self) -> bool {
        let asks = self
            .get("stream_options")
            .and_then(|options| options.get("include_usage"))
            .is_some_and(Json::is_true);
        self.api == Api::Chat && self.is_streamed() && !asks
    }

    pub(super) fn hosted_tools(&self) -> Vec<String> {
        let members = self.get("tools").into_iter().flat_map(Json::items).flat_map(Json::members);
        let types = members
            .filter(|(key, _)| same_but_for_case(key, "type"))
            .filter_map(|(_, kind)| kind.as_str());
        let hosted = types.filter(|kind| !CLIENT_TOOLS.iter().any(|known| kind.starts_with(known)));
        let keys =
            [("mcp_servers", "mcp"), ("web_search_options", "web_search"), ("plugins", "plugins")];
        let by_key = keys
            .into_iter()
            .filter(|(key, _)| self.get(key).is_some_and(|value| value.text() != "[]"));
        hosted.map(Cow::into_owned).chain(by_key.map(|(_, name)| name.into())).take(16).collect()
    }

    pub(super) fn previous_response(&self) -> Option<Cow<'a, str>> {
        self.get("previous_response_id").map(|id| id.as_str().unwrap_or_default())
    }

    pub(super) fn names_stored_input(&self) -> bool {
        self.api == Api::Responses && self.get("conversation").or(self.get("prompt")).is_some()
    }

    /// At the dearest rate that the request can bring about.
    pub(super) fn input(&self, stored: u64) -> Tokens {
        let count = estimate::of_request(self.whole).saturating_add(stored);
        let has = |text: &str| {
            memchr::memmem::find(self.whole.text().as_bytes(), text.as_bytes()).is_some()
        };
        match has("\"cache_control\"") {
            true if has("\"1h\"") => Tokens { cache_write_1h: count, ..Tokens::default() },
            true => Tokens { cache_write: count, ..Tokens::default() },
            false => Tokens { input: count, ..Tokens::default() },
        }
    }

    fn own_limit_key(&self) -> &'static str {
        match self.api {
            Api::Messages => "max_tokens",
            Api::Chat if self.get("max_tokens").is_some() => "max_tokens",
            Api::Chat if self.get("max_completion_tokens").is_some() => "max_completion_tokens",
            Api::Chat => chat_limit_key(&self.model),
            Api::Responses => "max_output_tokens",
        }
    }

    fn thinking_budget(&self) -> Option<Json<'a>> {
        self.get("thinking")?.get("budget_tokens")
    }

    /// From the least limit that the provider takes, to the one that the client asked for.
    pub(super) fn output(&self, price: Option<Price>) -> RangeInclusive<u64> {
        let models_own =
            price.and_then(|price| price.max_output_tokens).map_or(USUAL_OUTPUT_LIMIT, u64::from);
        let most = self
            .get(self.own_limit_key())
            .and_then(number)
            .filter(|limit| *limit > 0)
            .unwrap_or(models_own);
        let least = match self.api {
            _ if self.thinking_budget().is_some() => LEAST_THINKING + 1,
            Api::Responses => LEAST_RESPONSE,
            _ => 1,
        };
        least.min(most)..=most
    }

    /// `bytes` is what this was read from.
    pub(super) fn to_send(&self, bytes: &Bytes, limit: Option<u64>) -> Bytes {
        let mut values: Vec<(&str, String)> = Vec::new();
        if let Some(limit) = limit {
            let is_too_high = |key: &&str| match self.get(key) {
                Some(value) => number(value).is_none_or(|asked| asked == 0 || asked > limit),
                None => *key == self.own_limit_key(),
            };
            values.extend(
                LIMIT_KEYS.into_iter().filter(is_too_high).map(|key| (key, limit.to_string())),
            );
        }
        if self.must_ask_for_usage() {
            let others = self
                .get("stream_options")
                .into_iter()
                .flat_map(Json::members)
                .filter(|(key, _)| key != "include_usage");
            values.push((
                "stream_options",
                write::object(others.chain([("include_usage".into(), Json::TRUE)])),
            ));
        }
        if values.is_empty() {
            return bytes.clone();
        }
        let (mut edits, mut added) = (Vec::new(), String::new());
        for (key, text) in values {
            match self.known.iter().find(|(name, _)| *name == key) {
                Some((_, old)) => edits.push((*old, text)),
                None => added += &format!(",\"{key}\":{text}"),
            }
        }
        // The provider wants room for an answer after the thinking.
        let thinking = self
            .thinking_budget()
            .zip(limit)
            .filter(|(budget, limit)| number(*budget) >= Some(*limit));
        edits.extend(
            thinking.map(|(budget, limit)| (budget, (limit / 2).max(LEAST_THINKING).to_string())),
        );
        edits.extend(self.get("model").map(|model| (model, format!("{}{added}", model.text()))));
        json::splice(bytes, &edits).into()
    }
}

/// OpenAI's newer models refuse `max_tokens`, and several other servers know nothing else.
pub fn chat_limit_key(model: &str) -> &'static str {
    let is_openais = matches!(
        model.as_bytes(),
        [b'o', b'1'..=b'9', ..] | [b'g', b'p', b't', b'-', b'1'..=b'9', ..]
    );
    if is_openais { "max_completion_tokens" } else { "max_tokens" }
}

fn number(value: Json<'_>) -> Option<u64> {
    value.text().strip_suffix(".0").unwrap_or(value.text()).parse().ok()
}
