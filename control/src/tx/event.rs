//! One thing that happened, on its way into the chain.

use std::borrow::Cow;

use ferrule_engine::chain::{Envelope, Link};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::Tx;
use crate::{
    error::{Error, Result},
    store::{Sql, sql},
};

#[derive(Clone, Copy)]
pub(crate) struct Actor<'a> {
    pub(crate) kind: &'a str,
    pub(crate) id: &'a str,
}

impl Actor<'_> {
    pub(crate) const SYSTEM: Self = Self { kind: "system", id: "control" };
}

pub(crate) struct Event<'a> {
    actor: Actor<'a>,
    action: &'a str,
    resource_id: &'a str,
    details: Cow<'a, RawValue>,
    occurred_at: Option<Timestamp>,
    agent_and_run: Option<(&'a str, &'a str)>,
    step: Option<(u64, &'a str)>,
}

#[derive(Serialize)]
struct Body<'a> {
    actor_type: &'a str,
    actor_id: &'a str,
    resource_type: &'a str,
    resource_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    agent: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    run_id: Option<&'a str>,
    occurred_at: Timestamp,
    details: &'a RawValue,
}

pub(crate) fn record(
    tx: &mut Tx,
    actor: Actor<'_>,
    action: &str,
    resource_id: &str,
    details: &impl Serialize,
) -> Result<()> {
    tx.audit(&Event::new(actor, action, resource_id, details)?)
}

impl<'a> Event<'a> {
    pub(crate) const INSERT: &'static str = "INSERT INTO audit (tenant_id, seq, recorded_at, action, resource_id, agent, run_id, tool, step_number, line) VALUES";

    /// `action` is `resource_type.what_happened`.
    pub(crate) fn new(
        actor: Actor<'a>,
        action: &'a str,
        resource_id: &'a str,
        details: &impl Serialize,
    ) -> Result<Self> {
        let details = Cow::Owned(to_raw_value(details)?);
        Ok(Self {
            actor,
            action,
            resource_id,
            details,
            occurred_at: None,
            agent_and_run: None,
            step: None,
        })
    }

    pub(crate) fn of_record(
        actor: Actor<'a>,
        action: &'a str,
        resource_id: &'a str,
        record: &'a RawValue,
        at: Timestamp,
    ) -> Self {
        Self {
            actor,
            action,
            resource_id,
            details: Cow::Borrowed(record),
            occurred_at: Some(at),
            agent_and_run: None,
            step: None,
        }
    }

    pub(crate) fn in_run(self, agent: &'a str, run_id: &'a str) -> Self {
        Self { agent_and_run: Some((agent, run_id)), ..self }
    }

    pub(crate) fn for_step(self, number: u64, tool: &'a str) -> Self {
        Self { step: Some((number, tool)), ..self }
    }

    /// Its values for [`Event::INSERT`], and the chain's new head.
    pub(crate) fn row_after(
        &self,
        head: Link,
        tenant_id: &str,
        now: Timestamp,
    ) -> Result<(Sql, Link)> {
        let ((agent, run_id), (step_number, tool)) =
            (self.agent_and_run.unzip(), self.step.unzip());
        let resource_type = match self.action.split('.').next().unwrap_or_default() {
            _ if self.resource_id.starts_with("stp_") => "step",
            "budget" => "run",
            subject => subject,
        };
        let body = Body {
            actor_type: self.actor.kind,
            actor_id: self.actor.id,
            resource_type,
            resource_id: self.resource_id,
            agent,
            run_id,
            occurred_at: self.occurred_at.unwrap_or(now),
            details: &self.details,
        };
        let mut line = Vec::with_capacity(self.details.get().len() + 512);
        let envelope = Envelope { stream: tenant_id, time: &now.to_string(), kind: self.action };
        let head = head
            .write_next(envelope, &body, &mut line)
            .map_err(|why| Error::bad_request(format!("this cannot be put on record: {why}")))?;
        let line = str::from_utf8(line.trim_ascii_end()).map_err(Error::internal)?;
        Ok((
            sql!(
                "(?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                tenant_id,
                head.seq,
                now,
                self.action,
                self.resource_id,
                agent,
                run_id,
                tool,
                step_number,
                line
            ),
            head,
        ))
    }
}
