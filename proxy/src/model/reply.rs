//! What a model answered, whichever API it came by.

use ferrule_engine::Tokens;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Api;

/// Its JSON is a stored format, as part of a checkpoint.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reply {
    pub text: String,
    pub calls: Vec<ToolUse>,
    /// An answer of Anthropic's that has thinking in it, which must go back block for block.
    pub blocks: Vec<Value>,
    /// It ended at the output limit.
    pub is_cut_off: bool,
    /// The provider's filter stopped it, so its text and calls are not the model's whole answer.
    pub is_filtered: bool,
    /// A chat's `reasoning_content`, which some providers need back after a tool call.
    pub reasoning: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ToolUse {
    pub id: String,
    pub name: String,
    /// As the model wrote them, which need not be JSON.
    pub arguments: String,
}

pub(super) fn text_at<'a>(value: &'a Value, at: &str) -> &'a str {
    value.pointer(at).and_then(Value::as_str).unwrap_or_default()
}

pub(super) fn items_at<'a>(value: &'a Value, at: &str) -> &'a [Value] {
    value.pointer(at).and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

/// Content is a string, or a list of parts of which some are text.
pub(super) fn text_in(content: Option<&Value>) -> String {
    match content {
        Some(Value::String(text)) => text.clone(),
        Some(Value::Array(parts)) => parts
            .iter()
            .filter_map(|part| part.get("text").or(part.get("refusal"))?.as_str())
            .collect(),
        _ => String::new(),
    }
}

impl Reply {
    /// `None` if the body is not that of an answer.
    pub(super) fn read(api: Api, body: &Value) -> Option<Self> {
        let mut reply = Self::default();
        match api {
            Api::Messages => reply.add(body.get("content").map(|_| body)?),
            Api::Chat => reply.add(body.pointer("/choices/0/message")?),
            Api::Responses => {
                body.get("output")?.as_array()?.iter().for_each(|item| reply.add(item))
            }
        }
        let stops = ["/stop_reason", "/choices/0/finish_reason", "/incomplete_details/reason"]
            .map(|at| text_at(body, at));
        reply.is_cut_off = stops.iter().any(|stop| {
            ["max_tokens", "model_context_window_exceeded", "length", "max_output_tokens"]
                .contains(stop)
        });
        reply.is_filtered = stops.iter().any(|stop| ["refusal", "content_filter"].contains(stop));
        reply.reasoning = text_at(body, "/choices/0/message/reasoning_content").into();
        Some(reply)
    }

    /// Takes one of the assistant's messages or items. The APIs' shapes do not overlap.
    pub(super) fn add(&mut self, message: &Value) {
        let call = |call: &Value, id: &str, name: &str, arguments: &str| ToolUse {
            id: text_at(call, id).into(),
            name: text_at(call, name).into(),
            arguments: call
                .pointer(arguments)
                .map(|value| value.as_str().map_or_else(|| value.to_string(), String::from))
                .unwrap_or_default(),
        };
        match text_at(message, "/type") {
            "function_call" => {
                return self.calls.push(call(message, "/call_id", "/name", "/arguments"));
            }
            "reasoning" => return,
            _ => self.text += &(text_in(message.get("content")) + text_at(message, "/refusal")),
        }
        for block in items_at(message, "/content") {
            match text_at(block, "/type") {
                "tool_use" => self.calls.push(call(block, "/id", "/name", "/input")),
                "thinking" | "redacted_thinking" if self.blocks.is_empty() => {
                    self.blocks = items_at(message, "/content").into()
                }
                _ => {}
            }
        }
        self.calls.extend(
            items_at(message, "/tool_calls")
                .iter()
                .map(|item| call(item, "/id", "/function/name", "/function/arguments")),
        );
    }
}

/// The totals leave out what Anthropic spent on other things than the answer, such as compaction.
pub(super) fn tokens(api: Api, usage: &Value) -> Option<Tokens> {
    let aside = items_at(usage, "/iterations")
        .iter()
        .filter(|iteration| text_at(iteration, "/type") != "message");
    Some(
        aside
            .filter_map(|iteration| counted(api, iteration))
            .fold(counted(api, usage)?, Tokens::plus),
    )
}

/// Anthropic counts cached tokens beside `input_tokens`, and OpenAI among them.
fn counted(api: Api, usage: &Value) -> Option<Tokens> {
    let count = |at: &str| usage.pointer(at).and_then(Value::as_u64);
    let (input, output) = match api {
        Api::Chat => ("/prompt_tokens", "/completion_tokens"),
        _ => ("/input_tokens", "/output_tokens"),
    };
    let (all, output) = (count(input)?, count(output).unwrap_or(0));
    if api != Api::Messages {
        let detail = |key: &str| count(&format!("{input}_details/{key}")).unwrap_or(0);
        let cache_read = detail("cached_tokens").min(all);
        let written = detail("cache_write_tokens").min(all - cache_read);
        let cache_write_1h = detail("cache_write_tokens_details/ttl_12h_tokens").min(written);
        return Some(Tokens {
            input: all - cache_read - written,
            cache_read,
            cache_write: written - cache_write_1h,
            cache_write_1h,
            output,
        });
    }
    let written = count("/cache_creation_input_tokens").unwrap_or(0);
    let cache_write_1h =
        count("/cache_creation/ephemeral_1h_input_tokens").unwrap_or(0).min(written);
    let cache_read = count("/cache_read_input_tokens").unwrap_or(0);
    Some(Tokens {
        input: all,
        cache_read,
        cache_write: written - cache_write_1h,
        cache_write_1h,
        output,
    })
}
