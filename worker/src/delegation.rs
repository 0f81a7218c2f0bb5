//! Handing work to a child run. The parent lets go of its worker until the child has ended.

use ferrule_api::{
    jobs::{A_PARENTS, Child, NewChild, Release},
    runs::RunStatus,
};
use ferrule_engine::workflow::Who;
use ferrule_proxy::driven::CallFailure;
use http::StatusCode;
use serde_json::{Value, json};

use crate::{
    driver::{Driver, ask_control},
    record::{Done, Step},
    step_result::digest_of,
    stop::Stop,
    tool_result::ToolResult,
    tool_step::{NotCleared, started},
};

/// The description and the schema of the tool, if there is anyone to delegate to.
pub(crate) fn definition(delegates: &[String]) -> Option<(String, Value)> {
    let description = "Hand a task to another agent and get its answer. It sees only the task, and spends your budget.";
    let properties = json!({"agent": {"type": "string", "enum": delegates}, "task": {"type": "string", "description": "All that it needs to know."}});
    (!delegates.is_empty()).then(|| {
        (
            description.into(),
            json!({"type": "object", "properties": properties, "required": ["agent", "task"]}),
        )
    })
}

impl Driver<'_> {
    /// A model's call of the tool, which the gate decides once like any other.
    pub(crate) async fn delegate(
        &self,
        place: &str,
        name: &str,
        arguments: &Value,
    ) -> Result<Done<ToolResult>, Stop> {
        if self.record.marked(&started(place)).is_none() {
            let call = match self.pass_gate(place, self.gate.admit(name, arguments)).await? {
                Ok(call) => call,
                Err(NotCleared::Refused(done)) => return Ok(*done),
                Err(NotCleared::Failed(
                    CallFailure::NotSent(why)
                    | CallFailure::Unknown(why)
                    | CallFailure::Failed(why),
                )) => return Ok((None, ToolResult::error(why))),
            };
            let step_id = call.step_id.clone();
            call.conclude();
            self.mark(&started(place), Some(&step_id), &()).await?;
        }
        let result = match ["agent", "task"].map(|key| arguments.get(key).and_then(Value::as_str)) {
            [Some(agent), Some(task)] => {
                self.child(NewChild {
                    place: place.into(),
                    agent: agent.into(),
                    wanted: None,
                    input: json!({"task": task}),
                    is_bound: true,
                    timeout_ms: None,
                    traceparent: self.gate.traceparent(),
                })
                .await?
            }
            _ => ToolResult::error("Give `agent` and `task`, both as text."),
        };
        Ok((self.record.marked(&started(place)), result))
    }

    /// A workflow's step for another agent, which then runs under its own policy.
    pub(crate) async fn run_agent(
        &self,
        place: &str,
        who: &Who,
        input: Value,
        timeout: Option<std::time::Duration>,
    ) -> Result<ToolResult, Stop> {
        let (agent, wanted) = match who {
            Who::Named(agent) => (agent.clone(), None),
            Who::Routed(wanted) => (wanted.capabilities.join(" + "), Some(wanted.clone())),
        };
        let live = async {
            Ok((
                None,
                self.child(NewChild {
                    place: place.into(),
                    agent: if wanted.is_some() { String::new() } else { agent.clone() },
                    wanted: wanted.clone(),
                    input: input.clone(),
                    is_bound: false,
                    timeout_ms: timeout.map(|limit| limit.as_millis() as u64),
                    traceparent: self.gate.traceparent(),
                })
                .await?,
            ))
        };
        self.once(
            Step {
                place,
                kind: "agent",
                name: &agent,
                input: &input,
                request: digest_of(&(&agent, &input)),
            },
            live,
        )
        .await
    }

    async fn child(&self, new: NewChild) -> Result<ToolResult, Stop> {
        let child: Child = match ask_control(
            self.worker,
            self.hold,
            &format!("/v1/jobs/{}/children", self.hold.run_id),
            &new,
        )
        .await
        {
            Ok(child) => child,
            Err(error) if error.is_passing() || error.status() == Some(StatusCode::CONFLICT) => {
                return Err(error.into());
            }
            Err(refusal) => {
                return Ok(ToolResult::error(format!("No run was started: {refusal}.")));
            }
        };
        if !child.has_ended {
            return Err(Stop::waiting(&new.place, child.id));
        }
        self.gate.take_labels(&child.labels);
        // A workflow must not go on without a step that only its own budget stopped. A model is told.
        let is_out_of_ours = |reason: &String| {
            !new.is_bound && child.status == RunStatus::BudgetKilled && reason.contains(A_PARENTS)
        };
        if let Some(reason) = child.status_reason.clone().filter(is_out_of_ours) {
            return Err(Stop::Release(Release::BudgetKilled {
                error: format!("The run of `{}` was stopped. {reason}", child.agent),
            }));
        }
        Ok(match (child.status, child.output) {
            (RunStatus::Completed, output) => ToolResult::of_value(output.unwrap_or_default()),
            (status, _) => ToolResult::error(format!(
                "The run of `{}` ended as {}. {}",
                child.agent,
                json!(status),
                child.status_reason.unwrap_or_default()
            )),
        })
    }
}
