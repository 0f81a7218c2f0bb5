//! Asking the engine about one call, and telling it how the call ended.

use std::{sync::Arc, time::Instant};

use ferrule_api::{
    approvals::{Approval, Status},
    telemetry::Span,
};
use ferrule_engine::{
    Call, Completion, Decision, Digest, Effect, Ending, Method, Permit, Policy, Reason, Release,
    Settlement, Situation, SpanRole,
};

use super::{Gate, Outcome, attest::Expected, observe, record::OutcomeRecord};
use crate::{
    authority::{self, Claimed, approvals::Petition},
    log::note,
};

/// A permitted call that is on record and may now be forwarded.
pub(super) struct Ticket {
    permit: Permit,
    pub(super) method: Method,
    /// The policy that permitted it also judges its result.
    policy: Arc<Policy>,
    pub(super) approval: Option<Claimed>,
    seq: u64,
    span_role: SpanRole,
    started: Instant,
    pub(super) span: Span,
    /// If a receipt was asked for.
    pub(super) expected: Option<Expected>,
}

pub(super) enum Ruling {
    Forward(Box<Ticket>),
    Refuse(Box<Decision>),
    Pending(Box<Decision>, Box<Approval>),
}

impl Ticket {
    pub(super) fn decision(&self) -> &Decision {
        self.permit.decision()
    }
}

impl Ruling {
    pub(super) fn decision(&self) -> &Decision {
        match self {
            Self::Forward(ticket) => ticket.decision(),
            Self::Refuse(decision) | Self::Pending(decision, _) => decision,
        }
    }
}

impl Gate {
    /// Decides a call and records the decision. One that needs approval comes back as the error,
    /// for [`Gate::decide_with`].
    pub(super) fn decide(&self, call: &Call<'_>) -> Result<Ruling, Box<Decision>> {
        let policy = self.authority.policy();
        match self.ask_engine(&policy, call, false) {
            Err(decision) if decision.effect == Effect::Approve => Err(decision),
            ruling => Ok(self.put_on_record(policy, call, ruling, None)),
        }
    }

    pub(super) fn petition<'a>(
        &'a self,
        call: &'a Call<'a>,
        decision: &'a Decision,
    ) -> Petition<'a> {
        let (identity, lasts) = (&self.identity, self.authority.policy().approvals().expires);
        Petition { identity, call, decision, lasts }
    }

    pub(super) fn decide_with(
        &self,
        call: &Call<'_>,
        mut decision: Box<Decision>,
        claimed: Result<Claimed, authority::Error>,
    ) -> Ruling {
        let claimed = match claimed {
            Ok(claimed) => claimed,
            Err(error) => return self.refuse(call, unavailable(&decision, &error)),
        };
        decision.approval_id = Some(claimed.approval.id.clone());
        match claimed.approval.status {
            Status::Approved => {
                let policy = self.authority.policy();
                let ruling = self.ask_engine(&policy, call, true);
                self.put_on_record(policy, call, ruling, Some(claimed))
            }
            Status::Rejected => {
                self.refuse(call, decision.rejected(claimed.approval.resolution_note.as_deref()))
            }
            _ => {
                decision.message += " It is pending and has not run: tell the user, and repeat exactly this call once they have approved it.";
                self.record_call(call, &decision, None);
                Ruling::Pending(decision, Box::new(claimed.approval))
            }
        }
    }

    pub(super) fn refuse(&self, call: &Call<'_>, decision: Box<Decision>) -> Ruling {
        self.record_call(call, &decision, None);
        Ruling::Refuse(decision)
    }

    /// For a call that none of several servers could take.
    pub(crate) fn refuse_unknown(
        &self,
        name: &str,
        arguments: ferrule_engine::json::Json<'_>,
        message: String,
    ) -> Decision {
        let name = ferrule_engine::text::prefix(name, crate::limits::MAX_NAME_BYTES);
        let call = Call {
            method: Method::CallTool,
            server: self.server(),
            name,
            arguments,
            resumes: None,
            framing: Default::default(),
        };
        let decision = Decision::new(
            Reason::NotAllowed,
            message,
            call.digest(),
            self.authority.policy().hash(),
        );
        self.record_call(&call, &decision, None);
        decision
    }

    /// Records the outcome, and returns what of the result may go to the client.
    pub(super) fn settle(&self, ticket: Ticket, outcome: Outcome, ending: Ending<'_>) -> Release {
        let Ticket {
            permit, policy, approval, seq, span_role, started, mut span, expected, ..
        } = ticket;
        let price = permit.charged().cost;
        let duration_us = started.elapsed().as_micros() as u64;
        let Settlement { findings, release, charged, refunded } =
            self.complete(&policy, |at| policy.settle(permit, ending, at));
        let result = match ending {
            Ending::Answered(result) | Ending::InputRequired { result, .. } => Some(result),
            _ => None,
        };
        let result_bytes = result.map_or(0, |result| result.text().len());
        let attestation = self
            .authority
            .receivers
            .as_ref()
            .zip(expected.as_ref())
            .map(|(receivers, expected)| receivers.check(expected, result));
        let outcome =
            if matches!(release, Release::Withheld(_)) { Outcome::Withheld } else { outcome };
        let cost = price.saturating_sub(refunded.cost);
        observe::count_outcome(self.server(), outcome, duration_us, cost, &findings);
        self.note_outcome(&mut span, seq, outcome, cost);
        attestation
            .iter()
            .for_each(|attestation| observe::note_attestation(&mut span, attestation));
        self.append(
            "outcome",
            &OutcomeRecord {
                call: seq,
                span_role,
                outcome,
                duration_us,
                result_bytes,
                findings: &findings,
                charged,
                refunded,
                attestation,
            },
        );
        self.give_back(approval.filter(|_| outcome == Outcome::NotSent));
        release
    }

    pub(super) fn complete(
        &self,
        policy: &Policy,
        settle: impl FnOnce(&mut Completion<'_>) -> Settlement,
    ) -> Settlement {
        let mut state = self.authority.state(policy);
        let settlement = settle(&mut state.completion());
        if let Err(error) = state.save() {
            note!("{error}");
        }
        settlement
    }

    pub(super) fn unless_halted(
        &self,
        policy: &Policy,
        request: impl FnOnce() -> Digest,
    ) -> Result<(), Box<Decision>> {
        let Some(halt) = self.authority.halt() else { return Ok(()) };
        Err(Decision::halted(halt.reason, halt.why, request(), policy.hash()))
    }

    /// The decision that a call would get now. Nothing is charged or recorded.
    /// `earlier` is the reason for which the call was permitted, if it has been.
    pub(super) fn try_out(&self, call: &Call<'_>, earlier: Option<Reason>) -> Decision {
        let policy = self.authority.policy();
        if let Err(halted) = self.unless_halted(&policy, || call.digest()) {
            return *halted;
        }
        let mut state = self.authority.state(&policy);
        let decision = policy.try_out(
            call,
            &self.situation(&mut state, earlier == Some(Reason::Approved)),
            earlier.is_some(),
        );
        state.save().map_or_else(|error| *unavailable(&decision, &error), |()| decision.clone())
    }

    fn situation<'a>(
        &'a self,
        state: &'a mut authority::State<'_>,
        approved: bool,
    ) -> Situation<'a> {
        Situation {
            recalled: None,
            now: ferrule_api::now(),
            agent: &self.identity.agent,
            run: &mut state.run,
            agent_state: &mut state.agent,
            definition: None,
            approved,
            own_files: &self.authority.own_files,
        }
    }

    fn ask_engine(
        &self,
        policy: &Policy,
        call: &Call<'_>,
        approved: bool,
    ) -> Result<Permit, Box<Decision>> {
        self.unless_halted(policy, || call.digest())?;
        let definition =
            (call.method == Method::CallTool).then(|| self.definition(call.name)).flatten();
        let mut state = self.authority.state(policy);
        let definition =
            definition.as_ref().map(|definition| (&definition.tool, definition.standing()));
        let mut situation = Situation { definition, ..self.situation(&mut state, approved) };
        let ruling = policy.decide(call, &mut situation);
        match (state.save(), ruling) {
            (Err(error), Ok(permit)) => {
                let refusal = unavailable(permit.decision(), &error);
                self.complete(policy, |at| policy.settle(permit, Ending::Withdrawn, at));
                Err(refusal)
            }
            (_, ruling) => ruling,
        }
    }

    fn put_on_record(
        &self,
        policy: Arc<Policy>,
        call: &Call<'_>,
        ruling: Result<Permit, Box<Decision>>,
        approval: Option<Claimed>,
    ) -> Ruling {
        let approval_id = approval.as_ref().map(|claimed| claimed.approval.id.clone());
        let refusal = match ruling {
            Err(refusal) => self.refuse(call, Box::new(Decision { approval_id, ..*refusal })),
            Ok(mut permit) => {
                approval_id.into_iter().for_each(|id| permit.note_approval(id));
                if let Some(seq) = self.record_call(call, permit.decision(), Some(&permit)) {
                    return Ruling::Forward(Box::new(Ticket {
                        permit,
                        method: call.method,
                        policy,
                        approval,
                        seq,
                        span_role: super::current_role(),
                        started: Instant::now(),
                        span: Span::default(),
                        expected: None,
                    }));
                }
                let refusal = journal_unavailable(permit.decision());
                self.complete(&policy, |at| policy.settle(permit, Ending::Withdrawn, at));
                Ruling::Refuse(refusal)
            }
        };
        self.give_back(approval);
        refusal
    }

    pub(super) fn give_back(&self, approval: Option<Claimed>) {
        approval.into_iter().for_each(|claimed| self.authority.give_back(claimed));
    }
}

pub(super) fn journal_unavailable(decision: &Decision) -> Box<Decision> {
    decision.overruled(
        Reason::JournalUnavailable,
        "The call was not run, because Ferrule cannot write its journal. Tell the user.",
    )
}

/// Paths under `FERRULE_HOME` are for the person, not for the model.
pub(super) fn unavailable(decision: &Decision, error: &authority::Error) -> Box<Decision> {
    note!("a call was refused: {error}");
    let why = match error {
        authority::Error::Refused(why) => why,
        _ => "Ferrule cannot use its stored state",
    };
    decision.overruled(
        Reason::StateUnavailable,
        format!("The call was not run, because {why}. Tell the user."),
    )
}
