//! What a request to a model is charged: the reported usage, or else an estimate.

use std::sync::Arc;

use ferrule_engine::{Price, Tokens, Turn, Usage};
use serde_json::{Value, json};

use super::{
    Api, Models, Reply, estimate,
    reply::{self, text_at},
    stream::{Assembly, StreamError},
    turns,
};
use crate::gate::{Gate, ModelTicket, Outcome};

/// Reasoning is billed and not streamed, so a broken stream is charged at least this.
const UNSEEN_TOKENS_A_SECOND: u64 = 50;

/// Settles its call once, at the latest when it is dropped.
pub(super) struct Meter {
    pub(super) models: Arc<Models>,
    pub(super) gate: Arc<Gate>,
    pub(super) api: Api,
    pub(super) ticket: Option<ModelTicket>,
    pub(super) price: Option<Price>,
    pub(super) estimated_input: Tokens,
    pub(super) turns: Vec<Turn>,
    pub(super) hides_usage: bool,
    pub(super) was_limited: bool,
    pub(super) seq: u64,
    pub(super) used: Usage,
    pub(super) reply: Option<Reply>,
    pub(super) error: Option<StreamError>,
}

impl Meter {
    pub(super) fn settle_stream(&mut self, assembly: &mut Assembly, if_broken: Outcome) {
        if self.ticket.is_some() {
            self.error = assembly.error.clone();
            let is_whole = assembly.is_whole && self.error.is_none();
            let unseen = self.ticket.as_ref().filter(|_| !is_whole).map_or(0, |ticket| {
                ticket
                    .reserved()
                    .output_tokens
                    .min(ticket.started.elapsed().as_secs() * UNSEEN_TOKENS_A_SECOND)
            });
            self.settle_on(
                &assembly.body(),
                is_whole,
                Some((assembly.output_tokens.max(unseen), if_broken)),
            );
        }
    }

    /// `streamed` has an estimate of the output, and the outcome if the stream is not whole.
    pub(super) fn settle_on(
        &mut self,
        body: &Value,
        is_whole: bool,
        streamed: Option<(u64, Outcome)>,
    ) {
        let reported = body
            .get("usage")
            .and_then(|usage| reply::tokens(self.api, usage))
            .filter(|tokens| tokens.all_input() > 0);
        self.reply = Reply::read(self.api, body).filter(|_| is_whole);
        let written = streamed.map_or_else(
            || estimate::of_text(&json!(self.reply).to_string()),
            |(tokens, _)| tokens,
        );
        let tokens = match reported {
            Some(tokens) if is_whole => tokens,
            partly => Tokens {
                output: partly.map_or(0, |tokens| tokens.output).max(written),
                ..partly.unwrap_or(self.estimated_input)
            },
        };
        if self.api == Api::Responses && is_whole {
            self.models
                .remember(text_at(body, "/id"), tokens.all_input().saturating_add(tokens.output));
        }
        let outcome = match streamed {
            _ if self.reply.is_some() => Outcome::Ok,
            Some((_, if_broken)) if self.error.is_none() && !is_whole => if_broken,
            _ => Outcome::Error,
        };
        if let Some(ticket) = &mut self.ticket {
            ticket.span.describe(|it| {
                let named = |at: &str| ferrule_engine::text::prefix(text_at(body, at), 128);
                it.text("gen_ai.response.id", named("/id"))
                    .text("gen_ai.response.model", named("/model"))
                    .count("gen_ai.usage.cache_read.input_tokens", tokens.cache_read);
            });
        }
        self.settle(outcome, tokens.usage(self.price), reported.is_none() || !is_whole);
    }

    pub(super) fn settle(&mut self, outcome: Outcome, used: Usage, is_estimate: bool) {
        let Some(ticket) = self.ticket.take() else { return };
        let turns: Vec<Turn> = self
            .reply
            .as_ref()
            .map(|reply| self.turns.drain(..).chain(turns::of(reply)).collect())
            .unwrap_or_default();
        self.used = used;
        let calls_tools = self.reply.as_ref().map(|reply| !reply.calls.is_empty());
        self.gate.settle_model(ticket, outcome, used, is_estimate, &turns, calls_tools);
    }
}

impl Drop for Meter {
    /// With no word of the answer, the provider may have written all that it was allowed to.
    fn drop(&mut self) {
        let reserved = self.ticket.as_ref().map(ModelTicket::reserved).unwrap_or_default();
        self.settle(Outcome::Unknown, reserved, true);
    }
}
