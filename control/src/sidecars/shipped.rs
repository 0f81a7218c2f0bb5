//! What each journal record means: an audit entry, and maybe a step, usage, labels or threats.

use std::collections::HashMap;

use ferrule_api::{
    actions::{Action, Noted},
    id,
    registry::{Prompts, Servers, Tools},
};
use ferrule_engine::{
    Effect, Label, Lease, Level, Method, OWN_SERVER, SpanRole, Usage, chain::Record, text,
};
use serde::{Deserialize, Serialize};
use serde_json::{json, value::RawValue};

use crate::{
    action_rows, audit,
    definitions::{self, Review, Sighting},
    error::{Error, Result},
    registry::{self, Tally},
    runs::{Progress, Source},
    store::{Sql, Stored, Word, sql},
    tx::{Actor, Event, Tx},
};

pub(crate) const THREAT_DETECTED: &str = "threat.detected";
pub(crate) const BUDGET_EXCEEDED: &str = "budget.exceeded";
const INSERT_THREATS: &str = "INSERT INTO threats (id, tenant_id, run_id, agent_id, step_id, tool_name, risk_score, risk_level, violation_type,
    violation_details, blocked_payload_json, location, trigger_pattern, action, shadow_mode_flag, created_at) VALUES";
const MAX_NAME_BYTES: usize = 1024;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Body<'a> {
    server: String,
    method: String,
    tool: String,
    #[serde(borrow)]
    arguments: Option<&'a RawValue>,
    decision: Option<Decision>,
    call: Option<u64>,
    findings: Vec<Finding>,
    charged: Usage,
    refunded: Usage,
    labels: Vec<Label>,
    review: Option<Review>,
    span_role: SpanRole,
    calls_tools: Option<bool>,
}

#[derive(Deserialize)]
struct Decision {
    effect: Effect,
    reason_code: String,
    message: String,
    findings: Vec<Finding>,
    matched: Vec<Matched>,
}

#[derive(Deserialize)]
struct Matched {
    id: String,
}

#[derive(Deserialize, Serialize)]
struct Finding {
    #[serde(rename = "type")]
    kind: String,
    risk_score: u8,
    risk_level: Level,
    action: String,
    at: String,
    pattern: String,
    detail: String,
}

pub(crate) struct Batch<'a> {
    sidecar: Source<'a>,
    run: Progress,
    agent: String,
    usage: Usage,
    threats: Vec<Sql>,
    /// By server, and by whether it is a prompt and its name.
    tallies: HashMap<(String, bool, String), Tally>,
    /// What models cost, and what was found in results and definitions.
    beside_calls: Tally,
    /// The tool of each call in this batch, by its record's number.
    tools: HashMap<u64, String>,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(sidecar: Source<'a>, usage: Usage, run: Progress) -> Self {
        Self {
            sidecar,
            agent: run.agent.clone(),
            run,
            usage,
            threats: Vec::new(),
            tallies: HashMap::new(),
            beside_calls: Tally::default(),
            tools: HashMap::new(),
        }
    }

    /// The agent and the run are those that the sidecar attached to, whatever a record says.
    pub(crate) async fn take(&mut self, tx: &mut Tx, record: &Record<'_>) -> Result<()> {
        let details: &RawValue = serde_json::from_str(record.text)
            .map_err(|_| Error::bad_request(format!("record {} is not JSON", record.link.seq)))?;
        // A record from a newer proxy is kept even if its fields are not understood.
        let mut body: Body<'_> = serde_json::from_str(record.text).unwrap_or_default();
        body.tool.truncate(body.tool.floor_char_boundary(MAX_NAME_BYTES));
        let (sidecar, agent, kind) = (self.sidecar, self.agent.clone(), record.envelope.kind);
        let (actor, at) = (
            Actor { kind: "agent", id: sidecar.run_id },
            record.envelope.time.parse().unwrap_or(tx.now),
        );
        if kind == "action"
            && let Ok(Noted { action }) = serde_json::from_str::<Noted<Action>>(record.text)
            && action_rows::note_shipped(
                tx,
                actor,
                sidecar,
                Action { agent_id: agent.clone(), ..action },
                details,
            )
            .await?
        {
            return Ok(());
        }
        let step_id = match kind {
            "call" => Some(record.link.seq),
            "outcome" => body.call,
            _ => None,
        };
        let step_id = step_id.map(|seq| id::of_step(sidecar.id, seq));
        let other = format!(
            "sidecar.{}",
            text::prefix(kind, 32).replace(|c: char| !c.is_ascii_alphanumeric(), "_")
        );
        let is_model = body.method == ferrule_api::MODEL_METHOD;
        let action = match (kind, body.decision.as_ref().map(|decision| decision.effect)) {
            ("call", Some(Effect::Allow)) if is_model => audit::MODEL_INVOKED,
            ("call", _) if is_model => audit::MODEL_DENIED,
            ("outcome", _) if is_model => audit::MODEL_COMPLETED,
            ("call", Some(Effect::Allow)) => audit::TOOL_INVOKED,
            ("call", Some(Effect::Approve)) => audit::TOOL_HELD,
            ("call", _) => audit::TOOL_DENIED,
            ("outcome", _) => audit::TOOL_COMPLETED,
            _ => &other,
        };
        let event =
            Event::of_record(actor, action, step_id.as_deref().unwrap_or(sidecar.id), details, at)
                .in_run(&agent, sidecar.run_id);
        tx.audit(&if kind == "call" {
            event.for_step(self.run.step(at), &body.tool)
        } else {
            event
        })?;

        if kind != "call" {
            let cost = if is_model { body.charged.cost } else { 0 };
            add(
                &mut self.beside_calls,
                Tally { threats: body.findings.len() as u64, cost, ..Tally::default() },
            );
        }
        self.run.count(&body.charged, &body.refunded, &body.labels);
        self.run.counts.take(
            body.span_role,
            [body.charged.cost, body.refunded.cost],
            body.calls_tools,
        );
        self.usage.combine(&body.charged, u64::saturating_add);
        self.usage.combine(&body.refunded, u64::saturating_sub);
        if let Some(decision) = body.decision.take().filter(|_| kind == "call") {
            let lacks_only_a_slice =
                decision.matched.first().is_some_and(|verdict| verdict.id == Lease::SHORTAGE);
            if !lacks_only_a_slice && self.run.decided(&decision.reason_code, &decision.message) {
                let details = json!({"tool": body.tool, "message": decision.message});
                tx.audit(
                    &Event::new(actor, BUDGET_EXCEEDED, sidecar.run_id, &details)?
                        .in_run(&agent, sidecar.run_id),
                )?;
            }
            // A held call is counted when it is decided again.
            let (calls, refused) = (
                u64::from(decision.effect != Effect::Approve),
                u64::from(decision.effect == Effect::Deny),
            );
            if !is_model {
                let name = (
                    body.server.clone(),
                    body.method == Method::GetPrompt.name(),
                    body.tool.clone(),
                );
                add(
                    self.tallies.entry(name).or_default(),
                    Tally {
                        calls,
                        refused,
                        threats: decision.findings.len() as u64,
                        cost: body.charged.cost,
                    },
                );
            }
            self.tools.insert(record.link.seq, body.tool.clone());
            body.findings = decision.findings;
        } else if let Some(call) = body.call.filter(|_| !body.findings.is_empty()) {
            let earlier = sql!(
                "SELECT tool AS value FROM audit WHERE resource_id = ? AND tool IS NOT NULL",
                step_id
            );
            body.tool = match self.tools.get(&call) {
                Some(tool) => tool.clone(),
                None => earlier.value(&mut *tx).await?.unwrap_or_default(),
            };
        }
        if let Some(review) = &body.review {
            let reason = body
                .findings
                .iter()
                .map(|finding| &*finding.detail)
                .collect::<Vec<_>>()
                .join(", and ");
            let is_held = body.findings.iter().any(|finding| finding.action != "logged");
            let seen = Sighting {
                agent_id: sidecar.agent_id,
                agent: &agent,
                server: &body.server,
                tool: &body.tool,
                reason,
                is_held,
            };
            definitions::note(tx, seen, review).await?;
        }
        for finding in &body.findings {
            let threat_id = id::new("thr")?;
            self.run.threat_count += 1;
            self.threats.push(sql!(
                "(?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                threat_id,
                tx.tenant_id,
                sidecar.run_id,
                sidecar.agent_id,
                step_id,
                body.tool,
                finding.risk_score,
                Word(finding.risk_level),
                finding.kind,
                finding.detail,
                body.arguments.map(Stored),
                finding.at,
                finding.pattern,
                finding.action,
                finding.action == "logged",
                at,
            ));
            if finding.risk_level >= Level::High {
                let details = json!({"tool": body.tool, "step_id": step_id, "finding": finding});
                tx.audit(
                    &Event::new(actor, THREAT_DETECTED, &threat_id, &details)?
                        .in_run(&agent, sidecar.run_id),
                )?;
            }
        }
        Ok(())
    }

    /// Returns all that the sidecar's journal has used, and its agent's name.
    pub(crate) async fn save(self, tx: &mut Tx) -> Result<(Usage, String)> {
        tx.insert_all(INSERT_THREATS, self.threats).await?;
        let (mut servers, mut total) = (HashMap::<&str, Tally>::new(), self.beside_calls);
        for ((server, is_prompt, name), &tally) in &self.tallies {
            if server == OWN_SERVER && self.sidecar.driven {
                add(&mut total, tally);
                continue;
            }
            add(servers.entry(server).or_default(), tally);
            add(&mut total, tally);
            match is_prompt {
                _ if name.is_empty() => {}
                true => registry::add_to_name::<Prompts>(tx, name, tally).await?,
                false => {
                    registry::add_to_name::<Tools>(tx, &format!("{server}/{name}"), tally).await?
                }
            }
        }
        for (server, tally) in servers {
            registry::add_to_name::<Servers>(tx, server, tally).await?;
        }
        if !self.tallies.is_empty() || total.cost + total.threats > 0 {
            registry::add_to_agent(tx, self.sidecar.agent_id, total).await?;
        }
        self.run.save(tx).await.map(|()| (self.usage, self.agent))
    }
}

fn add(sum: &mut Tally, more: Tally) {
    sum.calls += more.calls;
    sum.refused += more.refused;
    sum.threats += more.threats;
    sum.cost = sum.cost.saturating_add(more.cost);
}
