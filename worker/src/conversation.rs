//! A conversation, and the request that it is for either provider.

use ferrule_engine::{Digest, Provider};
use ferrule_proxy::driven::{Reply, ToolUse, chat_limit_key};
use serde_json::{Map, Value, json};

use crate::{
    answer::Answer,
    step_result::{StepResult, digest_of},
    tool_result::ToolResult,
};

const OUTPUT_LIMIT: u64 = 4096;
/// Reasoning counts toward the limit, and comes before any answer.
const REASONERS_OUTPUT_LIMIT: u64 = 16_384;

pub(crate) struct Conversation {
    system_prompt: Option<String>,
    prompt: String,
    turns: Vec<(Reply, Vec<ToolResult>)>,
    /// Of all of it so far.
    pub(crate) digest: Digest,
}

pub(crate) struct Tool {
    pub(crate) name: String,
    pub(crate) description: String,
    pub(crate) schema: Value,
}

impl Conversation {
    pub(crate) fn new(system_prompt: Option<String>, prompt: String) -> Self {
        let system_prompt = system_prompt.filter(|prompt| !prompt.trim().is_empty());
        Self {
            digest: digest_of(&(&system_prompt, &prompt)),
            system_prompt,
            prompt,
            turns: Vec::new(),
        }
    }

    pub(crate) fn add(&mut self, answer: Answer, results: Vec<ToolResult>) {
        self.digest = digest_of(&(
            self.digest,
            answer.digest(),
            results.iter().map(StepResult::digest).collect::<Vec<_>>(),
        ));
        let mut reply = answer.reply;
        for (number, call) in reply.calls.iter_mut().enumerate() {
            // Some servers give no id, and a fallback's provider may not take the first one's.
            if !(1..=40).contains(&call.id.len())
                || !call.id.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
            {
                call.id = format!("call_{}_{number}", self.turns.len());
            }
        }
        self.turns.push((reply, results));
    }

    pub(crate) fn has_thinking(&self) -> bool {
        self.turns.iter().any(|(reply, _)| !reply.blocks.is_empty() || !reply.reasoning.is_empty())
    }

    /// `params` cannot replace the model, the conversation or the tools.
    pub(crate) fn request(
        &self,
        provider: Provider,
        model: &str,
        tools: &[Tool],
        params: &Map<String, Value>,
        with_thinking: bool,
    ) -> Vec<u8> {
        let mut request = params.clone();
        request.entry("stream").or_insert(true.into());
        let limit = ["max_tokens", "max_completion_tokens"]
            .map(|key| request.remove(key))
            .into_iter()
            .flatten()
            .next();
        let (limit_key, messages, tools): (_, _, Vec<Value>) = match provider {
            Provider::Anthropic => {
                request.extend(
                    self.system_prompt.as_deref().map(|prompt| ("system".into(), prompt.into())),
                );
                ("max_tokens", self.as_messages(with_thinking), tools.iter().map(|tool| json!({"name": tool.name, "description": tool.description, "input_schema": tool.schema})).collect())
            }
            Provider::Openai => {
                let function = |tool: &Tool| json!({"type": "function", "function": {"name": tool.name, "description": tool.description, "parameters": tool.schema}});
                (
                    chat_limit_key(model),
                    self.as_chat(with_thinking),
                    tools.iter().map(function).collect(),
                )
            }
        };
        let is_older = ["gpt-3", "gpt-4", "claude-3"].iter().any(|start| model.starts_with(start));
        let is_reasoner = !is_older && (limit_key != "max_tokens" || model.starts_with("claude"));
        request.insert(
            limit_key.into(),
            limit.unwrap_or(if is_reasoner { REASONERS_OUTPUT_LIMIT } else { OUTPUT_LIMIT }.into()),
        );
        request.extend([
            ("model".into(), model.into()),
            ("messages".into(), messages.into()),
            ("tools".into(), tools.as_slice().into()),
        ]);
        if tools.is_empty() {
            request.retain(|key, _| {
                !["tools", "tool_choice", "parallel_tool_calls"].contains(&key.as_str())
            });
        }
        Value::Object(request).to_string().into_bytes()
    }

    fn as_messages(&self, with_thinking: bool) -> Vec<Value> {
        let text =
            |text: &str| (!text.trim().is_empty()).then(|| json!({"type": "text", "text": text}));
        let mut messages = vec![json!({"role": "user", "content": self.prompt})];
        for (reply, results) in &self.turns {
            let mut calls = reply.calls.iter().map(|call| json!({"type": "tool_use", "id": call.id, "name": call.name, "input": input(call)}));
            let said: Vec<Value> = if with_thinking && !reply.blocks.is_empty() {
                let mended = |block: &Value| match block.get("type").and_then(Value::as_str) {
                    Some("tool_use") => calls.next(),
                    Some("text") => text(block.get("text")?.as_str()?),
                    _ => Some(block.clone()),
                };
                reply.blocks.iter().filter_map(mended).collect()
            } else {
                text(&reply.text).into_iter().chain(calls).collect()
            };
            let result = |(call, result): (&ToolUse, &ToolResult)| {
                let images = result.images().map(|(media_type, data)| json!({"type": "image", "source": {"type": "base64", "media_type": media_type, "data": data}}));
                let content: Vec<Value> =
                    text(result.text_for_model()).into_iter().chain(images).collect();
                json!({"type": "tool_result", "tool_use_id": call.id, "content": content, "is_error": result.is_error})
            };
            messages.push(json!({"role": "assistant", "content": said}));
            messages.push(json!({"role": "user", "content": reply.calls.iter().zip(results).map(result).collect::<Value>()}));
        }
        messages
    }

    fn as_chat(&self, with_thinking: bool) -> Vec<Value> {
        let mut messages: Vec<Value> = self
            .system_prompt
            .iter()
            .map(|prompt| json!({"role": "system", "content": prompt}))
            .collect();
        messages.push(json!({"role": "user", "content": self.prompt}));
        for (reply, results) in &self.turns {
            let calls = reply.calls.iter().map(|call| json!({"id": call.id, "type": "function", "function": {"name": call.name, "arguments": input(call).to_string()}}));
            let mut said = json!({"role": "assistant", "content": Some(&reply.text).filter(|text| !text.is_empty()), "tool_calls": calls.collect::<Value>()});
            if let Some(said) =
                said.as_object_mut().filter(|_| with_thinking && !reply.reasoning.is_empty())
            {
                said.insert("reasoning_content".into(), reply.reasoning.as_str().into());
            }
            messages.push(said);
            for (call, result) in reply.calls.iter().zip(results) {
                let text = format!(
                    "{}{}",
                    if result.is_error { "Error: " } else { "" },
                    result.text_for_model()
                );
                messages.push(json!({"role": "tool", "tool_call_id": call.id, "content": text}));
            }
        }
        messages
    }
}

/// Providers refuse a history with arguments that are no object, though their model wrote them.
fn input(call: &ToolUse) -> Value {
    serde_json::from_str(&call.arguments).ok().filter(Value::is_object).unwrap_or(json!({}))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn said(reply: Value, provider: Provider, with_thinking: bool) -> Value {
        let mut conversation = Conversation::new(None, "Go".into());
        conversation.turns.push((serde_json::from_value(reply).unwrap(), Vec::new()));
        assert!(conversation.has_thinking());
        let request = conversation.request(provider, "m", &[], &Map::new(), with_thinking);
        serde_json::from_slice::<Value>(&request).unwrap()["messages"][1].clone()
    }

    #[test]
    fn thinking_goes_back_with_the_rest_of_its_turn_made_valid() {
        let thinking = json!({"type": "thinking", "thinking": "Hm.", "signature": "s"});
        let call = |input| json!({"type": "tool_use", "id": "a", "name": "t", "input": input});
        let reply = json!({
            "calls": [{"id": "a", "name": "t", "arguments": "{\"cut"}],
            "blocks": [thinking, {"type": "text", "text": " "}, call(json!("{\"cut"))],
        });
        assert_eq!(
            said(reply, Provider::Anthropic, true)["content"],
            json!([thinking, call(json!({}))])
        );
        let reasoning = [true, false].map(|with| {
            said(json!({"reasoning": "Hm."}), Provider::Openai, with)["reasoning_content"].clone()
        });
        assert_eq!(reasoning, [json!("Hm."), Value::Null]);
    }
}
