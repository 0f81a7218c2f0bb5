//! A view of a request to a model. It is forwarded as it came, but for its output limit.

use std::{borrow::Cow, collections::BTreeSet, ops::RangeInclusive};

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
const OTHER_KEYS: [&str; 21] = [
    "model",
    "models",
    "fallbacks",
    "preset",
    "stream",
    "stream_options",
    "thinking",
    "tools",
    "mcp_servers",
    "plugins",
    "web_search_options",
    "multi_agent",
    "background",
    "previous_response_id",
    "conversation",
    "prompt",
    "thread",
    "speed",
    "service_tier",
    "input",
    "messages",
];
/// Tiers of service that cost no more than the usual.
const PLAIN_TIERS: [&str; 5] = ["auto", "default", "flex", "standard", "standard_only"];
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
            ["models", "fallbacks", "preset"].into_iter().find(|key| request.get(key).is_some())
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

    fn items(&self, key: &str) -> impl Iterator<Item = Json<'a>> + use<'a> {
        self.get(key).into_iter().flat_map(Json::items)
    }

    /// A conversation can add tools as it goes.
    fn tools(&self) -> impl Iterator<Item = Json<'a>> {
        let listed = |item: Json<'a>, key: &str| item.get(key).into_iter().flat_map(Json::items);
        let in_input = self.items("input").flat_map(move |item| listed(item, "tools"));
        let in_messages = self
            .items("messages")
            .flat_map(move |message| listed(message, "content"))
            .filter_map(|block| block.get("tool")?.get("definition"));
        self.items("tools").chain(in_input).chain(in_messages)
    }

    pub(super) fn hosted_tools(&self) -> Vec<String> {
        let is = |value: Option<Json<'_>>, word: &str| {
            value.and_then(Json::as_str).is_some_and(|text| text == word)
        };
        let says_client = |tool: &Json<'_>| match tool.get("type").and_then(Json::as_str).as_deref()
        {
            Some("tool_search") => is(tool.get("execution"), "client"),
            Some("shell") => {
                is(tool.get("environment").and_then(|environment| environment.get("type")), "local")
            }
            _ => false,
        };
        let members = self.tools().filter(|tool| !says_client(tool)).flat_map(Json::members);
        let types = members
            .filter(|(key, _)| same_but_for_case(key, "type"))
            .filter_map(|(_, kind)| kind.as_str());
        let hosted = types.filter(|kind| !CLIENT_TOOLS.iter().any(|known| kind.starts_with(known)));
        let keys = [
            ("mcp_servers", "mcp"),
            ("web_search_options", "web_search"),
            ("plugins", "plugins"),
            ("multi_agent", "multi_agent"),
        ];
        let is_on = |value: Json<'_>| {
            value.text() != "[]"
                && value.get("enabled").is_none_or(|enabled| enabled.text() != "false")
        };
        let by_key = keys.into_iter().filter(|(key, _)| self.get(key).is_some_and(is_on));
        hosted
            .map(Cow::into_owned)
            .chain(by_key.map(|(_, name)| name.into()))
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    /// A dearer tier has a price of its own, under `model@tier`.
    pub(super) fn priced_as(&self) -> String {
        let tiers = ["speed", "service_tier"].into_iter().filter_map(|key| self.get(key)?.as_str());
        tiers
            .filter(|tier| !PLAIN_TIERS.contains(&&**tier))
            .fold(self.model.to_string(), |name, tier| format!("{name}@{tier:.32}"))
    }

    pub(super) fn previous_response(&self) -> Option<Cow<'a, str>> {
        self.get("previous_response_id").map(|id| id.as_str().unwrap_or_default())
    }

    /// Stored input, or a tool that is a model itself.
    pub(super) fn has_unseen_input(&self) -> bool {
        let has_type = |item: Json<'_>, kind: &str| {
            item.get("type").and_then(Json::as_str).is_some_and(|text| text == kind)
        };
        (self.api == Api::Responses && self.get("conversation").or(self.get("prompt")).is_some())
            || self.get("thread").is_some_and(|thread| has_type(thread, "continue"))
            || self.items("input").any(|item| has_type(item, "item_reference"))
            || self.tools().any(|tool| tool.get("model").is_some())
    }

    /// At the dearest rate that the request can bring about.
    pub(super) fn input(&self, stored: u64) -> Tokens {
        let count = estimate::of_request(self.whole).saturating_add(stored);
        let has = |text: &str| {
            memchr::memmem::find(self.whole.text().as_bytes(), text.as_bytes()).is_some()
        };
        // OpenAI's newer models write to the cache unasked.
        match self.api != Api::Messages || has("\"cache_control\"") {
            true if has("\"1h\"") || has("\"12h\"") => {
                Tokens { cache_write_1h: count, ..Tokens::default() }
            }
            true => Tokens { cache_write: count, ..Tokens::default() },
            false => Tokens { input: count, ..Tokens::default() },
        }
    }

    /// To Anthropic, 0 means to fill the cache and write nothing. Other servers may take it for no limit.
    fn limit_in(&self, value: Json<'_>) -> Option<u64> {
        number(value)
            .filter(|limit| *limit > 0 || self.api == Api::Messages)
            .map(|limit| limit.max(1))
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
            .and_then(|value| self.limit_in(value))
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
                Some(value) => self.limit_in(value).is_none_or(|asked| asked > limit),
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
