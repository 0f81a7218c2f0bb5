//! Calling a tool, so that a crash at any moment repeats no effect unasked.

use ferrule_proxy::driven::{Admitted, CallFailure, ClearedCall};
use serde_json::{Value, json};

use crate::{
    driver::{Driver, as_retry_if, backoff},
    record::{Done, HUMAN, Step},
    step_result::digest_of,
    stop::Stop,
    tool_result::ToolResult,
};

const LAPSED: &str = "Nobody approved this in time, so it has not run.";
const IN_DOUBT: &str = "An earlier attempt was cut short, and whether it took effect is not known.";

/// The place of the mark that says a step's call may have left the worker.
pub(crate) fn started(place: &str) -> String {
    format!("{place}/started")
}

impl Driver<'_> {
    pub(crate) async fn call_tool(
        &self,
        place: &str,
        name: &str,
        arguments: &Value,
    ) -> Result<ToolResult, Stop> {
        let live = async {
            if self
                .gate
                .with_tools(|tools| {
                    tools.iter().any(|tool| tool.is_delegation() && tool.name == name)
                })
                .await
            {
                return self.delegate(place, name, arguments).await;
            }
            let is_idempotent = self.gate.is_idempotent(name).await;
            let doubt = async || self.gate.doubt(name, arguments).await;
            self.send(place, is_idempotent, async || self.gate.admit(name, arguments).await, doubt)
                .await
        };
        self.once(
            Step {
                place,
                kind: "tool",
                name,
                input: arguments,
                request: digest_of(&(name, arguments)),
            },
            live,
        )
        .await
    }

    pub(crate) async fn read_resource(
        &self,
        place: &str,
        server: Option<&str>,
        uri: &str,
    ) -> Result<ToolResult, Stop> {
        let (input, live) = (
            &json!({"uri": uri}),
            self.send(place, true, async || self.gate.admit_read(server, uri).await, async || ()),
        );
        self.once(
            Step { place, kind: "retrieval", name: "", input, request: digest_of(&(server, uri)) },
            live,
        )
        .await
    }

    pub(crate) async fn ask_person(
        &self,
        place: &str,
        name: &str,
        question: &str,
        input: &Value,
    ) -> Result<ToolResult, Stop> {
        let live = async {
            if self.record.has_lapsed(place) {
                return Ok((None, ToolResult::refusal(LAPSED)));
            }
            match self.gate.ask_person(name, question, input).await {
                Ok(Ok(step_id)) => {
                    Ok((Some(step_id), ToolResult::of_value(json!({"approved": true}))))
                }
                Ok(Err(approval_id)) => Err(Stop::waiting(place, approval_id)),
                Err(refused) => Stop::if_about_the_run(refused)
                    .map(|refused| (refused.step_id, ToolResult::refusal(refused.message))),
            }
        };
        self.once(
            Step { place, kind: HUMAN, name, input, request: digest_of(&(question, input)) },
            live,
        )
        .await
    }

    /// After `doubt`, the gate asks a person about the call, wherever in the run it is made again.
    async fn send<'g>(
        &self,
        place: &str,
        is_idempotent: bool,
        admit: impl AsyncFn() -> Result<Admitted<'g>, CallFailure>,
        doubt: impl AsyncFn(),
    ) -> Result<Done<ToolResult>, Stop> {
        let (mut is_doubted, mut retries) = (self.record.marked(&started(place)).is_some(), 0);
        loop {
            if is_doubted {
                doubt().await;
            }
            let (step_id, failure) =
                match self.pass_gate(place, as_retry_if(retries > 0 || is_doubted, admit())).await?
                {
                    Ok(call) => {
                        let step_id = call.step_id.clone();
                        if !is_idempotent {
                            self.mark(&started(place), Some(&step_id), &()).await?;
                        }
                        match call.send().await {
                            Ok(result) => return Ok((Some(step_id), ToolResult::read(&result))),
                            Err(failure) => (Some(step_id), failure),
                        }
                    }
                    Err(NotCleared::Refused(done)) => {
                        let (step_id, refusal) = *done;
                        return Ok((
                            step_id,
                            if is_doubted {
                                ToolResult::refusal(format!("{IN_DOUBT} {}", refusal.text))
                            } else {
                                refusal
                            },
                        ));
                    }
                    Err(NotCleared::Failed(failure)) => (None, failure),
                };
            match failure {
                CallFailure::Unknown(_) if !is_idempotent && step_id.is_some() => is_doubted = true,
                CallFailure::NotSent(_) | CallFailure::Unknown(_)
                    if retries < self.worker.max_retries =>
                {
                    self.pause(backoff(self.worker.retry_delay, retries)).await?;
                    retries += 1;
                }
                CallFailure::NotSent(why)
                | CallFailure::Unknown(why)
                | CallFailure::Failed(why) => {
                    return Ok((
                        step_id,
                        ToolResult::error(if is_doubted {
                            format!("{IN_DOUBT} {why}")
                        } else {
                            why
                        }),
                    ));
                }
            }
        }
    }

    pub(crate) async fn pass_gate<'g>(
        &self,
        place: &str,
        admitted: impl Future<Output = Result<Admitted<'g>, CallFailure>>,
    ) -> Result<Result<ClearedCall<'g>, NotCleared>, Stop> {
        if self.record.has_lapsed(place) {
            return Ok(Err(NotCleared::Refused(Box::new((None, ToolResult::refusal(LAPSED))))));
        }
        match admitted.await {
            Ok(Admitted::Cleared(call)) => Ok(Ok(call)),
            Ok(Admitted::Pending { approval_id }) => Err(Stop::waiting(place, approval_id)),
            Ok(Admitted::Refused(refused)) => Stop::if_about_the_run(refused).map(|refused| {
                Err(NotCleared::Refused(Box::new((
                    refused.step_id,
                    ToolResult::refusal(refused.message),
                ))))
            }),
            Err(failure) => Ok(Err(NotCleared::Failed(failure))),
        }
    }
}

pub(crate) enum NotCleared {
    Refused(Box<Done<ToolResult>>),
    Failed(CallFailure),
}
