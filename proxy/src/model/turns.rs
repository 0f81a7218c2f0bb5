//! The end of a conversation, as the coherence monitor reads it.

use std::collections::HashMap;

use ferrule_engine::{Turn, json::Json};
use serde_json::Value;

use super::{
    Reply,
    reply::{items_at, text_at, text_in},
};

const LAST_MESSAGES: usize = 16;

pub(super) fn before(request: Json<'_>) -> Vec<Turn> {
    let messages: Vec<Json<'_>> = request
        .get("messages")
        .or_else(|| request.get("input"))
        .into_iter()
        .flat_map(Json::items)
        .collect();
    let recent = messages.iter().skip(messages.len().saturating_sub(LAST_MESSAGES));
    let (mut turns, mut tools) = (Vec::new(), HashMap::<String, String>::new());
    for message in recent.filter_map(|message| serde_json::from_str::<Value>(message.text()).ok()) {
        let result = |result: &Value, id: &str, content: &str| {
            let text = text_in(result.get(content));
            // OpenAI's APIs have no flag for this.
            let is_error =
                result.get("is_error").map_or(text.starts_with("Error"), |flag| flag == true);
            Turn::Result {
                tool: tools.get(text_at(result, id)).cloned().unwrap_or_default(),
                text,
                is_error,
            }
        };
        match (text_at(&message, "/role"), text_at(&message, "/type")) {
            ("tool", _) => turns.push(result(&message, "/tool_call_id", "content")),
            (_, "function_call_output") => turns.push(result(&message, "/call_id", "output")),
            ("user", _) => {
                let results = items_at(&message, "/content")
                    .iter()
                    .filter(|block| text_at(block, "/type") == "tool_result");
                let results: Vec<Turn> =
                    results.map(|block| result(block, "/tool_use_id", "content")).collect();
                turns.extend(if results.is_empty() { vec![Turn::Asked] } else { results });
            }
            ("assistant", _) | (_, "function_call") => {
                let mut reply = Reply::default();
                reply.add(&message);
                tools.extend(reply.calls.iter().map(|call| (call.id.clone(), call.name.clone())));
                turns.extend(of(&reply));
            }
            _ => {}
        }
    }
    turns.push(Turn::Now);
    turns
}

pub(super) fn of(reply: &Reply) -> impl Iterator<Item = Turn> {
    let said = (!reply.text.is_empty()).then(|| Turn::Said(reply.text.clone()));
    said.into_iter().chain(
        reply.calls.iter().map(|call| Turn::Called {
            tool: call.name.clone(),
            arguments: call.arguments.clone(),
        }),
    )
}
