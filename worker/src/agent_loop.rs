//! Model, tools, model, until the model has nothing more to call.

use ferrule_proxy::driven::{Reply, ToolUse};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::{
    conversation::Conversation,
    driver::Driver,
    step_result::as_value,
    stop::{FailureKind, Stop},
    tool_result::ToolResult,
};

const MAX_ITERATIONS: u32 = 25;
const CALLS_AT_ONCE: usize = 16;
const MAX_CALLS_A_TURN: usize = 128;

pub(crate) struct Task<'a> {
    /// What the places of its steps begin with.
    pub(crate) place: &'a str,
    /// These three are the agent's own, if left out.
    pub(crate) system_prompt: Option<String>,
    pub(crate) model: Option<&'a str>,
    /// `None` for one answer with no tools.
    pub(crate) max_iterations: Option<Option<u32>>,
    pub(crate) prompt: String,
}

/// An input's `task` is the prompt, and whatever else it has follows as JSON.
pub(crate) fn prompt_from(input: &Value) -> String {
    let mut rest = input.as_object().cloned().unwrap_or_default();
    match (input, rest.remove("task")) {
        (Value::String(text), _) => text.clone(),
        (_, Some(Value::String(task))) if rest.is_empty() => task,
        (_, Some(Value::String(task))) => format!("{task}\n\n{}", json!(rest)),
        _ => input.to_string(),
    }
}

impl Driver<'_> {
    pub(crate) async fn converse(&self, task: Task<'_>) -> Result<Value, Stop> {
        let mut conversation = Conversation::new(
            task.system_prompt.or(self.settings.system_prompt.clone()),
            task.prompt,
        );
        let limit = task
            .max_iterations
            .map_or(1, |limit| limit.or(self.settings.max_iterations).unwrap_or(MAX_ITERATIONS));
        for turn in 1..=limit {
            let place = format!("{}turn/{turn}", task.place);
            let answer = self
                .ask_model(&place, &conversation, task.model, task.max_iterations.is_some())
                .await?;
            if answer.reply.calls.is_empty() || task.max_iterations.is_none() {
                if answer.reply.is_cut_off {
                    self.note.set(Some(format!("The answer at `{place}` ended at the model's output limit; `max_tokens` in `model_params` raises that.")));
                }
                return Ok(as_value(&answer.reply.text));
            }
            let results = self.call_all(&place, &answer.reply).await?;
            conversation.add(answer, results);
        }
        Err(Stop::failed(
            FailureKind::Interrupted,
            format!(
                "The model was still calling tools after {limit} turns; raise `max_iterations`, and resume the run."
            ),
        ))
    }

    /// A call that has to wait or fails the run does not cut the others short.
    async fn call_all(&self, place: &str, reply: &Reply) -> Result<Vec<ToolResult>, Stop> {
        let call = async |(number, call): (usize, &ToolUse)| match arguments(reply, number, call) {
            Ok(arguments) => {
                self.call_tool(&format!("{place}/call/{}", number + 1), &call.name, &arguments)
                    .await
            }
            Err(why) => Ok(ToolResult::error(why)),
        };
        let (mut results, mut stops) = (Vec::new(), Vec::new());
        for ended in stream::iter(reply.calls.iter().enumerate())
            .map(call)
            .buffered(CALLS_AT_ONCE)
            .collect::<Vec<_>>()
            .await
        {
            ended.map_or_else(|stop| stops.push(stop), |result| results.push(result));
        }
        stops.into_iter().reduce(Stop::and).map_or(Ok(results), Err)
    }
}

fn arguments(reply: &Reply, number: usize, call: &ToolUse) -> Result<Value, String> {
    if number >= MAX_CALLS_A_TURN {
        return Err(format!(
            "This call was not run: one turn has at most {MAX_CALLS_A_TURN} calls."
        ));
    }
    if reply.is_cut_off && number + 1 == reply.calls.len() {
        return Err("This call was not run: the output limit cut it off. Send less at once.".into());
    }
    match serde_json::from_str(
        Some(call.arguments.trim()).filter(|text| !text.is_empty()).unwrap_or("{}"),
    ) {
        Ok(object @ Value::Object(_)) => Ok(object),
        _ => Err("This call was not run: its arguments are not a JSON object.".into()),
    }
}
