//! Asking the model: retries, and the fallback.

use std::time::Duration;

use ferrule_api::jobs::Release;
use ferrule_engine::SpanRole;
use ferrule_proxy::driven::{Answered, ListedTool, ModelFailure, current_role, in_role};
use serde_json::json;

use crate::{
    answer::Answer,
    conversation::{Conversation, Tool},
    delegation,
    deltas::Deltas,
    driver::{Driver, as_retry_if, backoff},
    record::{Done, Step},
    step_result::digest_of,
    stop::{FailureKind, Stop},
};

/// If a provider asks for a longer wait, the model counts as unavailable.
const LONGEST_NAMED_WAIT: Duration = Duration::from_secs(120);

impl Driver<'_> {
    pub(crate) async fn ask_model(
        &self,
        place: &str,
        conversation: &Conversation,
        model: Option<&str>,
        has_tools: bool,
    ) -> Result<Answer, Stop> {
        let first = model.or(self.settings.default_model.as_deref());
        let first = first.ok_or_else(|| {
            Stop::failed(
                FailureKind::Barred,
                "The agent has no `default_model`, and the step names no `model`.",
            )
        })?;
        let live = async {
            let mut errors = Vec::new();
            for model in [first].into_iter().chain(
                self.settings.fallback_model.as_deref().filter(|fallback| *fallback != first),
            ) {
                let role = if model == first { current_role() } else { SpanRole::Escalation };
                match in_role(role, self.try_model(place, conversation, model, has_tools)).await? {
                    Ok(done) => return Ok(done),
                    Err(error) => errors.push(format!("{model}: {error}")),
                }
            }
            Err(Stop::failed(FailureKind::Interrupted, errors.join("; then ")))
        };
        let request = digest_of(&(first, conversation.digest, has_tools));
        self.once(Step { place, kind: "llm", name: first, input: &json!({}), request }, live).await
    }

    /// The inner error is one that another model might not have.
    async fn try_model(
        &self,
        place: &str,
        conversation: &Conversation,
        model: &str,
        has_tools: bool,
    ) -> Result<Result<Done<Answer>, String>, Stop> {
        let provider =
            self.settings.provider.unwrap_or_else(|| self.worker.host.provider_of(model));
        let (mut retries, mut with_thinking) = (0, conversation.has_thinking());
        loop {
            let tools = if has_tools {
                self.gate
                    .with_tools(|tools| {
                        tools.iter().filter_map(|tool| self.offered(tool)).collect()
                    })
                    .await
            } else {
                Vec::new()
            };
            let request = conversation.request(
                provider,
                model,
                &tools,
                &self.settings.model_params,
                with_thinking,
            );
            drop(tools);
            let deltas = Deltas::new(place);
            let asking = deltas.pass_on_during(
                self,
                self.gate.ask_model(provider, request, |text| deltas.hear(text)),
            );
            let (message, named_wait) = match as_retry_if(retries > 0, asking).await {
                Ok(Answered { reply, was_limited: true, .. }) if reply.is_cut_off => {
                    return Err(Stop::Release(Release::BudgetKilled {
                        error: "The budget ran out in the middle of the model's answer.".into(),
                    }));
                }
                Ok(Answered { reply, .. }) if reply.is_filtered => {
                    return Ok(Err("The provider's filter stopped the answer.".into()));
                }
                Ok(Answered { step_id, reply, usage, .. }) => {
                    return Ok(Ok((
                        Some(step_id),
                        Answer { rest: deltas.rest(&reply.text), reply, usage },
                    )));
                }
                Err(ModelFailure::Refused(refused)) => {
                    return Err(Stop::failed(
                        FailureKind::Barred,
                        Stop::if_about_the_run(refused)?.message,
                    ));
                }
                // Thinking is bound to its model, prompt and tools, any of which may have changed since.
                Err(ModelFailure::Lasting(_)) if std::mem::take(&mut with_thinking) => continue,
                Err(ModelFailure::Lasting(message)) => return Ok(Err(message)),
                Err(ModelFailure::Passing { message, wait }) => (message, wait),
            };
            if retries == self.worker.max_retries || named_wait > Some(LONGEST_NAMED_WAIT) {
                return Ok(Err(message));
            }
            self.pause(named_wait.unwrap_or_else(|| backoff(self.worker.retry_delay, retries)))
                .await?;
            retries += 1;
        }
    }

    fn offered(&self, tool: &ListedTool) -> Option<Tool> {
        let (description, schema) = if tool.is_delegation() {
            delegation::definition(&self.settings.delegates)
        } else {
            tool.shown.clone()
        }?;
        Some(Tool { name: tool.name.clone(), description, schema })
    }
}
