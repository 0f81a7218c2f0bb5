//! After a call: what it used, what it showed of its server, and whether its result may pass.

use super::Permit;
use crate::{
    Completion, Decision, Digest, Finding, Method, Policy, Reason,
    airlock::Inspection,
    decision::Verdict,
    json::Json,
    policy::Plan,
    run::{Health, Usage, tokens_in},
};

#[derive(Clone, Copy)]
pub enum Ending<'a> {
    /// The server's `result` or `error`.
    Answered(Json<'a>),
    /// The server wants input first, and `state` back with it.
    InputRequired { result: Json<'a>, state: Json<'a> },
    /// A result of this many bytes, which only its record tells of.
    Recorded(usize),
    /// The server could not be reached, so the call did not run.
    Unreachable,
    /// The proxy did not send it after all.
    Withdrawn,
    /// The server died, broke off or fell silent.
    Failed,
    /// Nobody waited for the answer.
    Abandoned,
}

#[derive(Default)]
pub struct Settlement {
    pub findings: Vec<Finding>,
    pub release: Release,
    pub charged: Usage,
    pub refunded: Usage,
}

#[derive(Default)]
pub enum Release {
    #[default]
    AsItCame,
    /// The result with its credentials masked.
    Redacted(Vec<u8>),
    Withheld(Box<Decision>),
}

impl Policy {
    pub fn settle(
        &self,
        permit: Permit,
        ending: Ending<'_>,
        at: &mut Completion<'_>,
    ) -> Settlement {
        let Permit { decision, plan, charged, at: began, is_trial, .. } = permit;
        if let Some(settings) = self.breaker.filter(|_| plan.is_tool_call()) {
            let health = match ending {
                Ending::Answered(_) | Ending::InputRequired { .. } | Ending::Recorded(_) => {
                    Health::Answered
                }
                Ending::Unreachable | Ending::Failed => Health::Failed,
                Ending::Withdrawn | Ending::Abandoned => Health::Unknown,
            };
            at.run.breaker(&plan.server).end_call(health, is_trial, &settings, at.now);
        }
        let mut inspection = Inspection::new(self, &plan);
        let result = match ending {
            Ending::Unreachable | Ending::Withdrawn => {
                self.refund(&charged, began, at);
                return Settlement { refunded: charged, ..Settlement::default() };
            }
            Ending::Failed | Ending::Abandoned => return Settlement::default(),
            Ending::Recorded(bytes) => {
                return Settlement {
                    charged: self.charge_result(&plan, bytes, at).unwrap_or_default(),
                    ..Settlement::default()
                };
            }
            Ending::InputRequired { result, state } => {
                at.run.suspend(
                    decision.request_hash,
                    state.digest(&[]),
                    decision.reason_code == Reason::Approved,
                    at.now,
                );
                result
            }
            Ending::Answered(result) => {
                inspection.completed(
                    decision.request_hash,
                    result,
                    at.now.saturating_sub(began),
                    at,
                );
                result
            }
        };
        self.release(inspection, &plan, result, decision.request_hash, at)
    }

    /// For a tool's output that comes apart from its call, as a task's does.
    pub fn inspect_output(
        &self,
        server: &str,
        output: Json<'_>,
        at: &mut Completion<'_>,
    ) -> Settlement {
        let plan = self.plan(Method::CallTool, server, "");
        self.release(Inspection::new(self, &plan), &plan, output, Digest::default(), at)
    }

    /// A result's size is not known beforehand. To keep the budget a ceiling, one that does not fit
    /// is kept from the model.
    fn charge_result(
        &self,
        plan: &Plan,
        bytes: usize,
        at: &mut Completion<'_>,
    ) -> Result<Usage, Verdict> {
        if !plan.is_tool_call() || at.run.is_metered {
            return Ok(Usage::default());
        }
        let charge = Usage { input_tokens: tokens_in(bytes), ..Usage::default() };
        let overrun = self
            .overruns(&charge, at.run, at.agent_state, at.now)
            .next()
            .map(|overrun| (overrun.verdict(), overrun.end()));
        at.run.leases.iter_mut().flatten().for_each(|lease| lease.note_shortage(&charge, at.now));
        if let Some((verdict, end)) =
            overrun.or_else(|| Some((super::caps::short_lease(&charge, at.run, at.now)?, None)))
        {
            end.into_iter().for_each(|end| at.run.end(end));
            return Err(verdict);
        }
        self.charge(plan, &charge, at.run, at.agent_state, at.now);
        Ok(charge)
    }

    fn release(
        &self,
        mut inspection: Inspection<'_>,
        plan: &Plan,
        result: Json<'_>,
        request: Digest,
        at: &mut Completion<'_>,
    ) -> Settlement {
        let mut redacted = inspection.result(result);
        let (mut findings, mut refusal) = inspection.into_findings();
        for outer in &self.outer {
            let plan = outer.plan(plan.method, &plan.server, &plan.name);
            let mut inspection = Inspection::new(outer, &plan);
            redacted = redacted.or(inspection.result(result));
            let (found, its_refusal) = inspection.into_findings();
            findings.extend(found.into_iter().filter(|finding| !finding.is_only_logged()));
            refusal = refusal.or(its_refusal);
        }
        let charged =
            refusal.map_or_else(|| self.charge_result(plan, result.text().len(), at), Err);
        let (charged, refusal) = (*charged.as_ref().unwrap_or(&Usage::default()), charged.err());
        let release = match refusal {
            None => redacted.map_or(Release::AsItCame, Release::Redacted),
            Some(verdict) => {
                let message =
                    format!("The call ran, but its result is withheld. {}", verdict.message);
                let decision = Decision::new(verdict.reason, message, request, self.hash());
                Release::Withheld(Box::new(Decision {
                    matched: vec![verdict],
                    findings: findings.clone(),
                    ..decision
                }))
            }
        };
        Settlement { findings, release, charged, refunded: Usage::default() }
    }
}
