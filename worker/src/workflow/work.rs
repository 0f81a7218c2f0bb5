//! What each type of step does.

use ferrule_engine::workflow::{Step, ToolCall, Work, as_text, render};
use serde_json::{Value, json};

use super::Inputs;
use crate::{
    agent_loop::{Task, prompt_from},
    driver::Driver,
    stop::{FailureKind, Stop},
    tool_result::ToolResult,
};

impl Driver<'_> {
    pub(super) async fn work(
        &self,
        step: &Step,
        place: &str,
        Inputs { scope, context }: &Inputs,
    ) -> Result<Value, Stop> {
        let filled = |template: &Value| {
            render(template, scope).map_err(|why| Stop::failed(FailureKind::Barred, why))
        };
        let text = |template: &Value| {
            Ok::<_, Stop>(
                Some(template)
                    .filter(|template| !template.is_null())
                    .map(filled)
                    .transpose()?
                    .as_ref()
                    .map(as_text),
            )
        };
        let call = async |place: &str, ToolCall { tool, arguments }: &ToolCall| {
            value_of(self.call_tool(place, tool, &filled(arguments)?).await?)
        };
        match &step.work {
            Work::Converse { system_prompt, prompt, model, max_iterations } => {
                let (place, prompt) =
                    (&format!("{place}/"), text(prompt)?.unwrap_or_else(|| prompt_from(context)));
                self.converse(Task {
                    place,
                    system_prompt: text(system_prompt)?,
                    prompt,
                    model: model.as_deref(),
                    max_iterations: *max_iterations,
                })
                .await
            }
            Work::Repeat { body, until, max_rounds } => {
                self.repeat(place, body, (until, *max_rounds), scope).await
            }
            Work::Delegate { who, prompt } => {
                let input =
                    text(prompt)?.map_or_else(|| context.clone(), |task| json!({"task": task}));
                value_of(self.run_agent(place, who, input, step.timeout).await?)
            }
            Work::Call(tool_call) => call(place, tool_call).await,
            Work::Read { server, uri } => value_of(
                self.read_resource(place, server.as_deref(), &text(uri)?.unwrap_or_default())
                    .await?,
            ),
            Work::Ask { message, then } => {
                let question = text(message)?.unwrap_or_else(|| {
                    format!("The workflow's step `{}` asks whether to go on.", step.id)
                });
                let shown = match then {
                    Some(ToolCall { tool, arguments }) => {
                        json!({"tool": tool, "arguments": filled(arguments)?})
                    }
                    None => json!({"context": context}),
                };
                let approved =
                    value_of(self.ask_person(place, &step.id, &question, &shown).await?)?;
                let Some(tool_call) = then else { return Ok(approved) };
                call(&format!("{place}/call"), tool_call).await
            }
            Work::Branch { test, .. } => test
                .holds(scope)
                .map(Value::Bool)
                .map_err(|why| Stop::failed(FailureKind::Barred, why)),
        }
    }
}

fn value_of(result: ToolResult) -> Result<Value, Stop> {
    match result {
        ToolResult { is_refusal: true, text, .. } => Err(Stop::failed(FailureKind::Refused, text)),
        ToolResult { is_error: true, .. } => {
            Err(Stop::failed(FailureKind::Recorded, result.text_for_model()))
        }
        result => Ok(result.value()),
    }
}
