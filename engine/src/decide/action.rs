//! What differs for a call that its agent runs itself: it may say more about itself, and it is
//! decided, started and reported in requests of their own.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Call, Completion, Ending, Permit, Settlement, Situation};
use crate::{Decision, Digest, Effect, Method, Millis, Policy, Reason, Usage, decision::Verdict};

const SOURCE: &str = "profiles";

/// A permitted call, for whoever settles it later. Its JSON is a stored format.
#[derive(Serialize, Deserialize)]
pub struct OpenCall {
    server: String,
    tool: String,
    request: Digest,
    charged: Usage,
    pub at: Millis,
    is_trial: bool,
}

impl Permit {
    pub fn put_aside(self) -> OpenCall {
        OpenCall {
            server: self.plan.server.to_string(),
            tool: self.plan.name.to_string(),
            request: self.decision.request_hash,
            charged: self.charged,
            at: self.at,
            is_trial: self.is_trial,
        }
    }
}

impl Policy {
    /// The decision that the call would get. Nothing is charged or remembered. If it `is_counted`
    /// already, rules see the run's calls without it.
    pub fn try_out(&self, call: &Call<'_>, at: &Situation<'_>, is_counted: bool) -> Decision {
        let (run, agent_state) = (&mut at.run.clone(), &mut at.agent_state.clone());
        run.accounts.refund(&Usage { tool_calls: is_counted.into(), ..Usage::default() }, at.now);
        let mut at = Situation { run, agent_state, ..*at };
        self.decide(call, &mut at).map_or_else(|refusal| *refusal, |permit| permit.decision)
    }

    pub fn settle_later(
        &self,
        open: OpenCall,
        ending: Ending<'_>,
        at: &mut Completion<'_>,
    ) -> Settlement {
        let permit = Permit {
            decision: Decision::new(Reason::Allowed, String::new(), open.request, self.hash()),
            plan: self.plan(Method::CallTool, &open.server, &open.tool),
            labels: Vec::new(),
            charged: open.charged,
            at: open.at,
            is_trial: open.is_trial,
        };
        self.settle(permit, ending, at)
    }

    /// Returns the id of a rule that ends the run.
    pub(super) fn narrow_by_profile(
        &self,
        call: &Call<'_>,
        at: &Situation<'_>,
        decision: &mut Decision,
    ) -> Option<Arc<str>> {
        let name = call.framing.profile?;
        let refusal = |says: &str| Verdict::new(Reason::NotAllowed, SOURCE, name, says);
        let Some(profile) = self.profiles.get(name) else {
            decision
                .matched
                .push(refusal("The policy has no profile of this name. Tell the user."));
            return None;
        };
        decision.profile_hash = Some(profile.hash());
        let plan = profile.plan(call.method, call.server, call.name);
        let refusal = refusal(
            "The action's profile does not allow this call. Do without it, or tell the user.",
        );
        let (own, ending_rule) = profile.restrict(&plan, call, at, refusal);
        decision.take_restrictions(own);
        ending_rule
    }
}

impl Decision {
    /// What a newer policy's decision has against starting a call that has been charged already.
    pub fn objection(self) -> Option<Box<Self>> {
        match self.reason_code {
            Reason::BudgetExceeded | Reason::RateLimited | Reason::CircuitOpen => None,
            Reason::ApprovalRequired => Some(self.overruled(
                Reason::NotAllowed,
                "The policy has changed, and this call now needs approval. Submit it again.",
            )),
            _ => (self.effect == Effect::Deny).then(|| Box::new(self)),
        }
    }
}
