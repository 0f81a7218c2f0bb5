//! An action's states, and which may follow which.

use ferrule_engine::{Call, Decision, Effect, Reason, Release, redact, text};
use jiff::{SignedDuration, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Finished, Report, Ruling, Start, messages::object};
use crate::{Raw, id, records::MAX_RECORDED_ARGUMENT_BYTES};

const START_WITHIN: SignedDuration = SignedDuration::from_mins(10);
const REPORT_WITHIN: SignedDuration = SignedDuration::from_hours(24);
const MAX_ERROR_BYTES: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ActionStatus {
    Allowed,
    PendingApproval,
    Approved,
    Denied,
    Executing,
    Succeeded,
    Failed,
}

/// Its JSON is a stored format.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Action {
    pub id: String,
    /// The agent's name.
    pub agent_id: String,
    pub run_id: Option<String>,
    /// The step of its latest decision.
    pub step_id: Option<String>,
    pub server: String,
    pub tool: String,
    pub operation: String,
    /// These two are redacted, and cut to 4 KiB.
    pub params: Raw,
    pub context: Raw,
    pub profile: Option<String>,
    pub status: ActionStatus,
    #[serde(flatten)]
    pub ruling: Ruling,
    /// The id of its request for approval. Knowing it gives no right to approve.
    pub approval_token: Option<String>,
    /// The start of `policy_hash`.
    pub policy_version: String,
    /// Rises with each change.
    pub version: u64,
    pub error: Option<String>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    /// When it is given up, if it has not moved on.
    pub expires_at: Option<Timestamp>,
}

/// The record of a change to an action.
#[derive(Serialize, Deserialize)]
pub struct Noted<A> {
    pub action: A,
}

impl Action {
    /// [`Action::decided`] comes next.
    pub fn new(
        agent: &str,
        run_id: Option<String>,
        call: &Call<'_>,
        decision: &Decision,
    ) -> Result<Self, id::NoRandomness> {
        let now = Timestamp::now();
        Ok(Self {
            id: id::new("act")?,
            agent_id: agent.into(),
            run_id,
            step_id: None,
            server: call.server.into(),
            tool: redact::text(call.name).into(),
            operation: redact::text(call.framing.operation).into(),
            params: redact::arguments(call.arguments, MAX_RECORDED_ARGUMENT_BYTES),
            context: redact::arguments(call.framing.context, MAX_RECORDED_ARGUMENT_BYTES),
            profile: call.framing.profile.map(String::from),
            status: ActionStatus::Denied,
            ruling: decision.into(),
            approval_token: None,
            policy_version: String::new(),
            version: 0,
            error: None,
            created_at: now,
            updated_at: now,
            expires_at: None,
        })
    }

    /// An approval that is asked for lasts until `approval_ends`.
    pub fn decided(
        &mut self,
        decision: &Decision,
        step_id: Option<String>,
        approval_ends: Option<Timestamp>,
    ) {
        self.adopt(decision, step_id);
        match (decision.effect, decision.reason_code) {
            (Effect::Approve, _) => self.enter(ActionStatus::PendingApproval, approval_ends),
            (Effect::Deny, _) => self.enter(ActionStatus::Denied, None),
            (_, Reason::Approved) => self.enter(ActionStatus::Approved, after(START_WITHIN)),
            _ => self.enter(ActionStatus::Allowed, after(START_WITHIN)),
        }
    }

    pub fn adopt(&mut self, decision: &Decision, step_id: Option<String>) {
        (self.ruling, self.step_id) = (decision.into(), step_id);
        self.approval_token = decision.approval_id.clone().or(self.approval_token.take());
        self.policy_version = format!("{:.12}", decision.policy_hash.to_string());
    }

    pub fn approve(&mut self) {
        self.enter(ActionStatus::Approved, self.expires_at);
    }

    pub fn reject(&mut self, note: Option<&str>) {
        self.overrule(|decision| decision.rejected(note));
    }

    pub fn is_overdue(&self) -> bool {
        self.expires_at.is_some_and(|end| end <= Timestamp::now())
    }

    /// For one that was not approved, started or reported in time.
    pub fn give_up(&mut self) {
        match self.status {
            ActionStatus::PendingApproval => self.overrule(Decision::expired),
            ActionStatus::Executing => {
                self.error = Some("No result was reported, so whether it ran is not known.".into());
                self.enter(ActionStatus::Failed, None);
            }
            _ => self.overrule(|decision| {
                decision.overruled(
                    Reason::ApprovalExpired,
                    "It was not started in time. Submit it again.",
                )
            }),
        }
    }

    /// An error is a conflict. `call` is the one that was decided, unless the action is past starting.
    pub fn check_start(&self, start: &Start, call: Option<&Call<'_>>) -> Result<(), String> {
        self.check_version(start.version)?;
        let (Some(call), ActionStatus::Allowed | ActionStatus::Approved) = (call, self.status)
        else {
            return Err(self.cannot("start"));
        };
        let has_other_params = start.params.is_some()
            && object("params", start.params.as_ref())?.digest(&[]) != call.arguments.digest(&[]);
        match has_other_params
            || start.request_hash.is_some_and(|hash| hash != self.ruling.request_hash)
        {
            true => {
                Err("these are not the parameters that were decided; submit them as a new action"
                    .into())
            }
            false => Ok(()),
        }
    }

    pub fn start(&mut self) {
        self.enter(ActionStatus::Executing, after(REPORT_WITHIN));
    }

    /// An error is a conflict.
    pub fn check_report(&self, report: &Report) -> Result<(), String> {
        self.check_version(report.version)?;
        if report.result.is_some() && report.error.is_some() {
            return Err("give `result` or `error`, and not both".into());
        }
        (self.status == ActionStatus::Executing)
            .then_some(())
            .ok_or_else(|| self.cannot("take a result"))
    }

    pub fn finish(&mut self, report: &Report, release: Release) -> Finished {
        self.error = report
            .error
            .as_deref()
            .map(|error| text::prefix(&redact::text(error), MAX_ERROR_BYTES).into());
        self.enter(
            if report.success { ActionStatus::Succeeded } else { ActionStatus::Failed },
            None,
        );
        let (result, withheld) = match release {
            Release::AsItCame => (None, false),
            Release::Redacted(masked) => {
                let masked = String::from_utf8(masked)
                    .ok()
                    .and_then(|text| RawValue::from_string(text).ok());
                (report.result.as_ref().map(|_| masked.unwrap_or_default()), false)
            }
            Release::Withheld(decision) => {
                self.ruling.reason = decision.message;
                (None, true)
            }
        };
        Finished { action: self.clone(), result, withheld }
    }

    pub fn check_version(&self, expected: Option<u64>) -> Result<(), String> {
        match expected.filter(|expected| *expected != self.version) {
            Some(stale) => Err(format!(
                "this is for version {stale}, and the action is at {}; read it again",
                self.version
            )),
            None => Ok(()),
        }
    }

    pub fn cannot(&self, what: &str) -> String {
        let why = match self.status {
            ActionStatus::Allowed | ActionStatus::Approved => "it is ready to be started".into(),
            ActionStatus::PendingApproval => "it waits for approval".into(),
            ActionStatus::Denied => format!("it is denied. {}", self.ruling.reason),
            ActionStatus::Executing => "it has been started already".into(),
            ActionStatus::Succeeded | ActionStatus::Failed => "it has ended".to_owned(),
        };
        format!("this action cannot {what}: {why}")
    }

    fn overrule(&mut self, refuse: impl FnOnce(&Decision) -> Box<Decision>) {
        let Ruling { reason_code, request_hash, policy_hash, .. } = self.ruling;
        let refusal = Ruling::from(&*refuse(&Decision::new(
            reason_code,
            String::new(),
            request_hash,
            policy_hash,
        )));
        let ruling = &mut self.ruling;
        (ruling.outcome, ruling.decision) = (refusal.outcome, refusal.decision);
        (ruling.reason_code, ruling.reason) = (refusal.reason_code, refusal.reason);
        self.enter(ActionStatus::Denied, None);
    }

    fn enter(&mut self, status: ActionStatus, expires_at: Option<Timestamp>) {
        (self.status, self.expires_at, self.updated_at) = (status, expires_at, Timestamp::now());
        self.version += 1;
    }
}

fn after(span: SignedDuration) -> Option<Timestamp> {
    Timestamp::now().saturating_add(span).ok()
}
