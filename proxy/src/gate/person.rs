//! A question that a workflow puts to a person. It goes the way of a call's approval.

use ferrule_api::approvals::Status;
use ferrule_engine::{
    Call, Decision, Method, Reason,
    json::{Json, Strictness},
};
use serde_json::Value;

use super::{
    Gate, Outcome,
    decide::{journal_unavailable, unavailable},
    record::OutcomeRecord,
};

impl Gate {
    /// The decision's reason is `Approved`, `ApprovalRequired` or a refusal's.
    pub(crate) async fn ask_person(&self, step: &str, question: &str, shown: &Value) -> Decision {
        let (shown, policy) = (shown.to_string(), self.authority.policy());
        let arguments = Json::parse(shown.as_bytes(), Strictness::LENIENT).unwrap_or(Json::NULL);
        let call = Call {
            method: Method::Elicit,
            server: &self.identity.server,
            name: step,
            arguments,
            resumes: None,
            framing: Default::default(),
        };
        let mut asking =
            Decision::asking(&ferrule_engine::redact::text(question), call.digest(), policy.hash());
        let decision = match self.unless_halted(&policy, || call.digest()) {
            Err(halted) => *halted,
            Ok(()) => match self.authority.claim(&self.petition(&call, &asking)).await {
                Err(error) => *unavailable(&asking, &error),
                Ok(claimed) => {
                    asking.approval_id = Some(claimed.approval.id.clone());
                    match claimed.approval.status {
                        Status::Approved => Decision {
                            effect: Reason::Approved.effect(),
                            reason_code: Reason::Approved,
                            ..asking
                        },
                        Status::Rejected => {
                            *asking.rejected(claimed.approval.resolution_note.as_deref())
                        }
                        _ => asking,
                    }
                }
            },
        };
        let Some(seq) = self.record_call(&call, &decision, None) else {
            return *journal_unavailable(&decision);
        };
        if decision.reason_code == Reason::Approved {
            let (charged, refunded) = Default::default();
            self.append(
                "outcome",
                &OutcomeRecord {
                    call: seq,
                    span_role: Default::default(),
                    outcome: Outcome::Ok,
                    duration_us: 0,
                    result_bytes: 0,
                    findings: &[],
                    charged,
                    refunded,
                    attestation: None,
                },
            );
        }
        decision
    }
}
