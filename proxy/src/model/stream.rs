//! Putting a streamed answer together, as the body that it would have been unstreamed.

use std::collections::BTreeMap;

use http::StatusCode;
use serde_json::{Map, Value, json};

use super::{
    Api, estimate,
    reply::{items_at, text_at},
};

const MAX_PARTS: usize = 4096;

type Object = Map<String, Value>;

/// An error in a stream that began with status 200.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct StreamError {
    pub(super) message: String,
    /// The status that it stands for, if it says.
    pub(super) status: Option<StatusCode>,
}

impl StreamError {
    fn of(event: &Value) -> Self {
        let code = event.pointer("/error/code").and_then(Value::as_u64);
        let named = code.and_then(|code| StatusCode::from_u16(code.try_into().ok()?).ok());
        let is_invalid = text_at(event, "/error/type") == "invalid_request_error";
        Self {
            message: [text_at(event, "/error/message"), text_at(event, "/message")].concat(),
            status: named.or(is_invalid.then_some(StatusCode::BAD_REQUEST)),
        }
    }
}

pub(super) struct Assembly {
    api: Api,
    body: Object,
    /// Content blocks, or a chat's tool calls, by their index.
    parts: BTreeMap<u64, Object>,
    chat: Object,
    /// Past this, text is only counted.
    bytes_left: usize,
    /// An estimate of what has been written so far.
    pub(super) output_tokens: u64,
    /// Whether its last event has come. Only then is the reported usage final.
    pub(super) is_whole: bool,
    pub(super) error: Option<StreamError>,
    /// What the last event added to the answer's text.
    pub(super) new_text: String,
}

impl Assembly {
    pub(super) fn new(api: Api, max_bytes: usize) -> Self {
        Self {
            api,
            body: Object::new(),
            parts: BTreeMap::new(),
            chat: Object::new(),
            bytes_left: max_bytes,
            output_tokens: 0,
            is_whole: false,
            error: None,
            new_text: String::new(),
        }
    }

    /// Returns whether the event holds a chat's usage and nothing else.
    pub(super) fn take(&mut self, data: &[u8]) -> bool {
        self.is_whole |= data == b"[DONE]" && self.api == Api::Chat && self.error.is_none();
        self.new_text.clear();
        let Ok(event) = serde_json::from_slice::<Value>(data) else { return false };
        self.new_text
            .extend(["/delta/text", "/choices/0/delta/content"].map(|at| text_at(&event, at)));
        self.bytes_left = self.bytes_left.saturating_sub(if event.get("content_block").is_some() {
            data.len()
        } else {
            0
        });
        if text_at(&event, "/type") == "error"
            || event.get("error").is_some_and(|error| !error.is_null())
        {
            self.error = Some(StreamError::of(&event));
        }
        match self.api {
            Api::Messages => self.take_message_event(&event),
            Api::Chat => return self.take_chunk(&event),
            Api::Responses => self.take_response_event(&event),
        }
        false
    }

    /// Without `[DONE]`, which some servers leave out, a chat is whole if it gave a reason to end.
    pub(super) fn close(&mut self) {
        self.is_whole |= self.error.is_none()
            && self.chat.contains_key("finish_reason")
            && self.body.contains_key("usage");
    }

    fn part(&mut self, index: u64) -> Option<&mut Object> {
        (self.bytes_left > 0 && (self.parts.len() < MAX_PARTS || self.parts.contains_key(&index)))
            .then(|| self.parts.entry(index).or_default())
    }

    fn count(&mut self, text: &str) {
        self.output_tokens += estimate::of_text(text);
        self.bytes_left = self.bytes_left.saturating_sub(text.len());
    }

    fn take_message_event(&mut self, event: &Value) {
        let index = event.get("index").and_then(Value::as_u64).unwrap_or(0);
        match text_at(event, "/type") {
            "message_start" => overlay(&mut self.body, event.get("message")),
            "content_block_start" => self
                .part(index)
                .into_iter()
                .for_each(|block| overlay(block, event.get("content_block"))),
            "content_block_delta" => {
                for key in ["text", "thinking", "signature", "partial_json"] {
                    let piece = event
                        .get("delta")
                        .and_then(|delta| delta.get(key)?.as_str())
                        .unwrap_or_default();
                    self.count(piece);
                    self.part(index).into_iter().for_each(|block| append(block, key, piece));
                }
            }
            "message_delta" => {
                overlay(&mut self.body, event.get("delta"));
                let usage = self.body.entry("usage").or_insert(json!({}));
                usage
                    .as_object_mut()
                    .into_iter()
                    .for_each(|usage| overlay(usage, event.get("usage")));
            }
            "message_stop" => self.is_whole = true,
            _ => {}
        }
    }

    fn take_chunk(&mut self, chunk: &Value) -> bool {
        let usage = chunk.get("usage").filter(|usage| usage.is_object());
        self.body.extend(usage.map(|usage| ("usage".into(), usage.clone())));
        for choice in items_at(chunk, "/choices") {
            let is_first = choice.get("index").and_then(Value::as_u64).unwrap_or(0) == 0;
            for at in
                ["/delta/content", "/delta/refusal", "/delta/reasoning_content", "/delta/reasoning"]
            {
                self.count(text_at(choice, at));
            }
            for (place, call) in (0..).zip(items_at(choice, "/delta/tool_calls")) {
                self.count(text_at(call, "/function/arguments"));
                if let Some(whole) = self
                    .part(call.get("index").and_then(Value::as_u64).unwrap_or(place))
                    .filter(|_| is_first)
                {
                    append(whole, "arguments", text_at(call, "/function/arguments"));
                    for (key, value) in
                        [("id", text_at(call, "/id")), ("name", text_at(call, "/function/name"))]
                    {
                        whole.extend((!value.is_empty()).then(|| (key.into(), value.into())));
                    }
                }
            }
            if is_first && self.bytes_left > 0 {
                append(
                    &mut self.chat,
                    "content",
                    &[text_at(choice, "/delta/content"), text_at(choice, "/delta/refusal")]
                        .concat(),
                );
                append(
                    &mut self.chat,
                    "reasoning_content",
                    text_at(choice, "/delta/reasoning_content"),
                );
                let reason = choice.get("finish_reason").filter(|reason| reason.is_string());
                self.chat.extend(reason.map(|reason| ("finish_reason".into(), reason.clone())));
            }
        }
        usage.is_some() && items_at(chunk, "/choices").is_empty()
    }

    fn take_response_event(&mut self, event: &Value) {
        self.output_tokens += estimate::of_text(text_at(event, "/delta"));
        if ["response.completed", "response.incomplete", "response.failed"]
            .contains(&text_at(event, "/type"))
        {
            overlay(&mut self.body, event.get("response"));
            self.error = event
                .get("response")
                .filter(|it| it.pointer("/error/message").is_some())
                .map(StreamError::of);
            self.is_whole = true;
        }
    }

    pub(super) fn body(&mut self) -> Value {
        let (mut body, parts) =
            (std::mem::take(&mut self.body), std::mem::take(&mut self.parts).into_values());
        match self.api {
            Api::Messages => _ = body.insert("content".into(), parts.map(with_input).collect()),
            Api::Chat => {
                let call = |call: Object| json!({"id": call.get("id"), "function": call});
                let message = json!({"content": self.chat.get("content"), "reasoning_content": self.chat.get("reasoning_content"), "tool_calls": parts.filter(|call| !call.is_empty()).map(call).collect::<Value>()});
                body.insert(
                    "choices".into(),
                    json!([{"message": message, "finish_reason": self.chat.get("finish_reason")}]),
                );
            }
            Api::Responses => {}
        }
        body.into()
    }
}

/// Input that was cut off stays text, for its reader to refuse.
fn with_input(mut block: Object) -> Value {
    if let Some(Value::String(text)) = block.remove("partial_json") {
        block.insert("input".into(), serde_json::from_str(&text).unwrap_or(text.into()));
    }
    block.into()
}

fn overlay(target: &mut Object, source: Option<&Value>) {
    let members = source.and_then(Value::as_object).into_iter().flatten();
    target.extend(
        members
            .filter(|(_, value)| !value.is_null())
            .map(|(key, value)| (key.clone(), value.clone())),
    );
}

fn append(target: &mut Object, key: &str, piece: &str) {
    match target.get_mut(key) {
        Some(Value::String(text)) => text.push_str(piece),
        _ if piece.is_empty() => {}
        _ => _ = target.insert(key.into(), piece.into()),
    }
}
