//! A run's steps are its calls in the audit, with what a worker's checkpoints add to them.

use std::collections::HashMap;

use ferrule_api::{
    Page, Paging, Raw,
    runs::{Step, StepFilter, StepOutcome},
};
use ferrule_engine::{CENT, Method, OWN_SERVER, Usage};
use serde::Deserialize;

use crate::{
    audit,
    error::Result,
    store::{Order, sql},
    web::{Ctx, Json, List},
};

#[derive(Default, Deserialize)]
#[serde(default)]
struct CallRecord {
    step_type: Option<String>,
    server: String,
    method: String,
    tool: String,
    arguments: Raw,
    operation: Option<String>,
    context: Option<Raw>,
    decision: Raw,
    charged: Usage,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct OutcomeRecord {
    outcome: Option<String>,
    duration_us: Option<u64>,
    charged: Usage,
    refunded: Usage,
}

#[derive(Default, Deserialize)]
struct Checkpointed {
    step_id: String,
    place: Option<String>,
    outcome: StepOutcome,
}

pub(super) async fn list(
    ctx: Ctx,
    List(filter, paging): List<StepFilter>,
) -> Result<Json<Page<Step>>> {
    page(&ctx, ctx.id(), &filter, paging).await.map(Json)
}

pub(super) async fn page(
    ctx: &Ctx,
    run_id: &str,
    filter: &StepFilter,
    paging: Paging,
) -> Result<Page<Step>> {
    let (db, rows) =
        (&ctx.app.db, sql!("FROM audit WHERE run_id = ? AND step_number IS NOT NULL", run_id));
    let order = if filter.newest_first == Some(true) {
        Order::Highest("seq")
    } else {
        Order::Lowest("seq")
    };
    let page = audit::page(db, rows, order, paging, true).await?;
    let pending = sql!(
        "SELECT id AS value FROM approvals WHERE tenant_id = ? AND status = 'pending' AND run_id = ?",
        ctx.tenant_id(),
        run_id
    );
    let pending: Vec<String> = pending.values(db).await?;
    let [first, last] = [page.items.first(), page.items.last()]
        .map(|found| found.and_then(|found| found.step_number).unwrap_or(0));
    let checkpointed = sql!(
        "SELECT step_id, place, outcome_json FROM checkpoints WHERE run_id = ? AND step_number BETWEEN ? AND ?",
        run_id,
        first.min(last),
        first.max(last)
    );
    let mut checkpointed: HashMap<String, Checkpointed> = checkpointed
        .all(db)
        .await?
        .into_iter()
        .map(|row: Checkpointed| (row.step_id.clone(), row))
        .collect();
    let step = |audit::Found { entry, step_number }| {
        let id = entry.step_id.unwrap_or_default();
        let call: CallRecord = serde_json::from_str(entry.details.get()).unwrap_or_default();
        let ended: OutcomeRecord = entry
            .outcome
            .and_then(|outcome| serde_json::from_str(outcome.get()).ok())
            .unwrap_or_default();
        let Checkpointed { place, outcome: shown, .. } =
            checkpointed.remove(&id).unwrap_or_default();
        let step_type = call.step_type.as_deref().unwrap_or_else(|| step_type(&call)).to_owned();
        let status = match (entry.action.as_str(), ended.outcome.as_deref()) {
            (audit::TOOL_HELD, _) if pending.iter().any(|id| call.decision.get().contains(id)) => {
                "waiting_approval"
            }
            (audit::TOOL_DENIED | audit::TOOL_HELD | audit::MODEL_DENIED, _) => "skipped",
            _ if shown.error.is_some() => "failed",
            (audit::STEP_RECORDED, _) | (_, Some("ok" | "passed" | "input_required")) => {
                "completed"
            }
            (_, None) => "running",
            (_, Some(_)) => "failed",
        };
        let mut used = call.charged;
        used.combine(&ended.charged, u64::saturating_add);
        used.combine(&ended.refunded, u64::saturating_sub);
        Result::Ok(Step {
            id,
            run_id: run_id.into(),
            step_number: step_number.unwrap_or_default(),
            model: (step_type == "llm" && !call.tool.is_empty() && call.server != OWN_SERVER)
                .then(|| call.tool.clone()),
            step_type,
            status: status.into(),
            server: call.server,
            tool_name: call.tool,
            input: call.arguments,
            operation: call.operation,
            context: call.context,
            decision: call.decision,
            outcome: ended.outcome,
            duration_us: ended.duration_us,
            input_tokens: used.input_tokens,
            output_tokens: used.output_tokens,
            cost_cents: used.cost as f64 / CENT as f64,
            place,
            output: shown.output,
            error: shown.error,
            artifacts: shown.artifacts,
            created_at: entry.occurred_at,
        })
    };
    page.try_map(step)
}

fn step_type(call: &CallRecord) -> &'static str {
    match Method::named(&call.method) {
        Some(Method::ReadResource | Method::GetPrompt) => "retrieval",
        Some(Method::Sample) => "llm",
        Some(Method::Elicit) => "human",
        None if call.method == ferrule_api::MODEL_METHOD => "llm",
        Some(Method::CallTool) | None => "tool",
    }
}
