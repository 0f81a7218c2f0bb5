//! One run's gate, as its worker uses it.

use std::{sync::Arc, time::Duration};

use ferrule_api::{
    Raw,
    jobs::{Checkpoint, Hold, Leased, StepReport},
};
use ferrule_engine::{Decision, Label, Provider, Reason, Usage};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use super::{Refused, Reply, calls::Door, tools::Toolset};
use crate::{
    gate::Gate,
    model::{Api, Asking, Models},
};

const LOOK_EVERY: Duration = Duration::from_millis(500);

pub struct GatedRun {
    pub(super) hold: Hold,
    pub(super) own: Door,
    pub(super) servers: Vec<Door>,
    pub(super) toolset: tokio::sync::Mutex<Option<Arc<Toolset>>>,
    models: Arc<Models>,
}

pub struct Answered {
    pub step_id: String,
    pub reply: Reply,
    pub usage: Usage,
    /// A budget left the model less to write than was asked for.
    pub was_limited: bool,
}

pub enum ModelFailure {
    Refused(Refused),
    /// It may work another time, or after the wait that the provider names.
    Passing {
        message: String,
        wait: Option<Duration>,
    },
    Lasting(String),
}

/// What ends a run in the middle of a call.
pub enum Interruption {
    Ended,
    /// With the name of the budget.
    OutOfTime(String),
}

impl GatedRun {
    pub(super) fn new(hold: Hold, own: Door, servers: Vec<Door>, models: Arc<Models>) -> Self {
        Self { hold, own, servers, toolset: Default::default(), models }
    }

    fn gate(&self) -> &Arc<Gate> {
        &self.own.session.gate
    }

    /// Through the model route, as any agent's request goes. `hear` gets its text as it comes.
    pub async fn ask_model(
        &self,
        provider: Provider,
        request: Vec<u8>,
        hear: impl Fn(&str),
    ) -> Result<Answered, ModelFailure> {
        let api = if provider == Provider::Anthropic { Api::Messages } else { Api::Chat };
        let asking = Asking {
            models: &self.models,
            gate: self.gate(),
            api,
            headers: &HeaderMap::new(),
            query: None,
            body: request.into(),
        };
        let mut answer = asking.send().await.map_err(|refusal| match &refusal.decision {
            Some(decision) if refusal.status != StatusCode::TOO_MANY_REQUESTS => {
                ModelFailure::Refused(self.refused(decision))
            }
            _ => ModelFailure::of(refusal.status, &refusal.headers(), refusal.message),
        })?;
        match answer.reply(hear).await {
            Ok((reply, seq, usage)) => Ok(Answered {
                step_id: self.gate().step_id(seq),
                reply,
                usage,
                was_limited: answer.was_limited(),
            }),
            Err(why) => Err(ModelFailure::of(
                answer.final_status(),
                &answer.headers,
                format!("The provider answered {}: {why:.500}", answer.final_status().as_u16()),
            )),
        }
    }

    /// `Ok(Ok(step_id))` once a person has said yes, and `Ok(Err(approval_id))` until they speak.
    pub async fn ask_person(
        &self,
        step: &str,
        question: &str,
        shown: &Value,
    ) -> Result<Result<String, String>, Refused> {
        let decision = self.gate().ask_person(step, question, shown).await;
        match decision.reason_code {
            Reason::Approved => Ok(Ok(self.gate().take_last_step_id().unwrap_or_default())),
            Reason::ApprovalRequired => Ok(Err(decision.approval_id.unwrap_or_default())),
            _ => Err(self.refused(&decision)),
        }
    }

    fn refused(&self, decision: &Decision) -> Refused {
        Refused {
            step_id: self.gate().take_last_step_id(),
            reason: decision.reason_code,
            lacks_only_a_slice: decision.lacks_only_a_slice(),
            message: decision.message.clone(),
        }
    }

    /// The journal goes with it, so that control has no checkpoint of a call that its audit lacks.
    pub async fn checkpoint(
        &self,
        step_id: &str,
        place: &str,
        content: Raw,
        step: Option<StepReport>,
    ) -> Result<(), ferrule_api::Error> {
        let memory = json!(self.gate().authority.with_run(|run| run.memory()));
        let checkpoint = |journal| Leased {
            lease_id: self.hold.lease_id.clone(),
            body: Checkpoint { place: place.into(), content, step, memory, journal },
        };
        self.gate()
            .authority
            .post_with_journal(
                &format!("/v1/runs/{}/steps/{step_id}", self.hold.run_id),
                checkpoint,
            )
            .await
    }

    pub fn traceparent(&self) -> Option<String> {
        self.gate().authority.traceparent.clone()
    }

    pub fn take_labels(&self, labels: &[Label]) {
        self.gate()
            .authority
            .with_run(|run| labels.iter().for_each(|label| run.take_label(*label)));
    }

    pub async fn interruption(&self) -> Interruption {
        let authority = &self.gate().authority;
        loop {
            if authority.halt().is_some_and(|halt| halt.reason == Reason::RunEnded) {
                return Interruption::Ended;
            }
            if let Some(budget) = authority.with_run(|run| run.overdue(ferrule_api::now())) {
                return Interruption::OutOfTime(budget);
            }
            authority.next_reload(LOOK_EVERY).await;
        }
    }

    /// Gives back what is left of the run's budget, and ships the rest of its journal.
    pub async fn close(self) {
        let gate = self.gate().clone();
        drop(self);
        gate.close_driven().await;
    }
}

impl ModelFailure {
    /// As the providers' own clients decide it. An answer that began well and broke off counts too.
    fn of(status: StatusCode, headers: &HeaderMap, message: String) -> Self {
        let header =
            |name: &str| headers.get(name).and_then(|value| value.to_str().ok()).map(str::trim);
        let seconds = |name: &str, unit: f64| {
            Duration::try_from_secs_f64(header(name)?.parse::<f64>().ok()? * unit).ok()
        };
        let date = || {
            let at = jiff::fmt::rfc2822::DateTimeParser::new()
                .parse_timestamp(header("retry-after")?)
                .ok()?;
            at.duration_since(jiff::Timestamp::now()).try_into().ok()
        };
        let usually_passes = status.is_success()
            || status.is_server_error()
            || [408, 409, 429].contains(&status.as_u16());
        match header("x-should-retry").map_or(usually_passes, |word| word == "true") {
            true => Self::Passing {
                message,
                wait: seconds("retry-after-ms", 0.001)
                    .or_else(|| seconds("retry-after", 1.0))
                    .or_else(date),
            },
            false => Self::Lasting(message),
        }
    }
}
