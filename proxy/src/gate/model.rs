//! Calls to models: decided, journalled and settled as calls to tools are.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use ferrule_api::{records::CallRecord, telemetry::Span};
use ferrule_engine::{Decision, Finding, ModelCall, ModelPermit, Policy, SpanRole, Turn, Usage};
use http::HeaderMap;
use serde::Serialize;
use serde_json::{Value, value::to_raw_value};

use super::{
    Cleared, Gate, Outcome,
    decide::{journal_unavailable, unavailable},
    observe,
};

pub(crate) struct ModelTicket {
    permit: ModelPermit,
    policy: Arc<Policy>,
    pub(crate) seq: u64,
    pub(crate) started: Instant,
    pub(crate) span: Span,
    provider: &'static str,
    span_role: SpanRole,
}

impl ModelTicket {
    pub(crate) fn output_limit(&self) -> Option<u64> {
        self.permit.output_limit
    }

    pub(crate) fn reserved(&self) -> Usage {
        self.permit.reserved()
    }
}

#[derive(Serialize)]
struct ModelOutcome<'a> {
    call: u64,
    method: &'static str,
    #[serde(skip_serializing_if = "SpanRole::is_primary")]
    span_role: SpanRole,
    /// For an answer that could be read.
    #[serde(skip_serializing_if = "Option::is_none")]
    calls_tools: Option<bool>,
    outcome: Outcome,
    duration_us: u64,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    findings: &'a [Finding],
    charged: Usage,
    refunded: Usage,
    /// Whether `charged` is not the provider's own count.
    estimated: bool,
}

impl Gate {
    /// `about` goes on record, and the conversation does not. `body` gets the output limit.
    pub(crate) async fn admit_model(
        &self,
        provider: &'static str,
        call: &ModelCall<'_>,
        headers: &HeaderMap,
        mut about: Value,
        body: impl FnOnce(Option<u64>) -> Bytes,
    ) -> Result<(ModelTicket, Cleared), Box<Decision>> {
        let span_role = super::current_role();
        let mut span = self.model_span(provider, call.model, headers);
        self.authority
            .top_up(|policy, run, now| policy.model_outgrows_leases(call, run, now))
            .await;
        let policy = self.authority.policy();
        let ruling = self.ask_engine_about_model(&policy, call);
        let (decision, permit) = match &ruling {
            Ok(permit) => (&permit.decision, Some(permit)),
            Err(refusal) => (&**refusal, None),
        };
        observe::note_decision(&mut span, decision);
        if let Some((about, limit)) =
            about.as_object_mut().zip(permit.and_then(|permit| permit.output_limit))
        {
            about.insert("output_limit".into(), limit.into());
        }
        let seq = self.record(
            provider,
            &CallRecord {
                run: self.identity.run_id(),
                agent: &self.identity.agent,
                server: provider,
                framing: Default::default(),
                span_role,
                method: ferrule_api::MODEL_METHOD,
                tool: ferrule_engine::redact::text(call.model),
                arguments: to_raw_value(&about).unwrap_or_default(),
                decision,
                charged: permit.map(ModelPermit::reserved).unwrap_or_default(),
                labels: &[],
            },
        );
        let permit = ruling?;
        let Some(seq) = seq else {
            let refusal = journal_unavailable(&permit.decision);
            self.complete(&policy, |at| policy.settle_model(permit, Usage::default(), &[], at));
            return Err(refusal);
        };
        let mut cleared = Cleared::new(body(permit.output_limit));
        cleared.traceparent = span.traceparent().and_then(|parent| parent.try_into().ok());
        Ok((
            ModelTicket { permit, policy, seq, started: Instant::now(), span, provider, span_role },
            cleared,
        ))
    }

    fn ask_engine_about_model(
        &self,
        policy: &Policy,
        call: &ModelCall<'_>,
    ) -> Result<ModelPermit, Box<Decision>> {
        self.unless_halted(policy, || call.request)?;
        let mut state = self.authority.state(policy);
        let ruling = policy.decide_model(call, &mut state.completion());
        match (state.save(), ruling) {
            (Err(error), Ok(permit)) => {
                let refusal = unavailable(&permit.decision, &error);
                self.complete(policy, |at| policy.settle_model(permit, Usage::default(), &[], at));
                Err(refusal)
            }
            (_, ruling) => ruling,
        }
    }

    pub(crate) fn settle_model(
        &self,
        ticket: ModelTicket,
        outcome: Outcome,
        used: Usage,
        estimated: bool,
        turns: &[Turn],
        calls_tools: Option<bool>,
    ) {
        let ModelTicket { permit, policy, seq: call, started, mut span, provider, span_role } =
            ticket;
        let settled = self.complete(&policy, |at| policy.settle_model(permit, used, turns, at));
        let duration_us = started.elapsed().as_micros() as u64;
        let (findings, charged, refunded) = (&settled.findings, settled.charged, settled.refunded);
        observe::count_outcome(provider, outcome, duration_us, used.cost, findings);
        observe::count_tokens(provider, &used);
        self.note_outcome(&mut span, call, outcome, used.cost);
        span.describe(|it| {
            _ = it
                .count("gen_ai.usage.input_tokens", used.input_tokens)
                .count("gen_ai.usage.output_tokens", used.output_tokens)
        });
        self.append(
            "outcome",
            &ModelOutcome {
                call,
                method: ferrule_api::MODEL_METHOD,
                outcome,
                duration_us,
                findings,
                charged,
                refunded,
                estimated,
                span_role,
                calls_tools,
            },
        );
    }

    /// For a request that only counts a conversation's tokens.
    pub(crate) fn clear_count(
        &self,
        model: &str,
        hosted_tools: &[String],
        body: Bytes,
    ) -> Option<Cleared> {
        let policy = self.authority.policy();
        let is_allowed = policy.allows_model(model)
            && hosted_tools.iter().all(|tool| policy.allows_hosted_tool(tool));
        (is_allowed && self.authority.halt().is_none()).then(|| Cleared::new(body))
    }

    pub(crate) fn named_models(&self) -> Vec<String> {
        self.authority.policy().named_models().map(String::from).collect()
    }
}
