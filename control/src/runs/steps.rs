//! A run's steps are its calls in the audit. There is no second store of them.

use ferrule_api::{Page, Raw, runs::Step};
use ferrule_engine::Method;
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
    method: String,
    tool: String,
    arguments: Raw,
    decision: Raw,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct OutcomeRecord {
    outcome: Option<String>,
    duration_us: Option<u64>,
}

pub(super) async fn list(ctx: Ctx, List((), paging): List) -> Result<Json<Page<Step>>> {
    let rows = sql!("FROM audit WHERE run_id = ? AND step_number IS NOT NULL", ctx.id());
    let page = audit::page(&ctx.app.db, rows, Order::Lowest("seq"), paging, true).await?;
    let pending = sql!(
        "SELECT id AS value FROM approvals WHERE tenant_id = ? AND status = 'pending' AND run_id = ?",
        ctx.tenant_id(),
        ctx.id()
    );
    let pending: Vec<String> = pending.values(&ctx.app.db).await?;
    let step = |audit::Found { entry, step_number }| {
        let call: CallRecord = serde_json::from_str(entry.details.get()).unwrap_or_default();
        let ended: OutcomeRecord = entry
            .outcome
            .and_then(|outcome| serde_json::from_str(outcome.get()).ok())
            .unwrap_or_default();
        let step_type = match Method::named(&call.method) {
            Some(Method::ReadResource | Method::GetPrompt) => "retrieval",
            Some(Method::Sample) => "llm",
            Some(Method::Elicit) => "human",
            Some(Method::CallTool) | None => "tool",
        };
        let status = match (entry.action.as_str(), ended.outcome.as_deref()) {
            (audit::TOOL_HELD, _) if pending.iter().any(|id| call.decision.get().contains(id)) => {
                "waiting_approval"
            }
            (audit::TOOL_DENIED | audit::TOOL_HELD, _) => "skipped",
            (_, None) => "running",
            (_, Some("ok" | "passed" | "input_required")) => "completed",
            (_, Some(_)) => "failed",
        };
        Result::Ok(Step {
            id: entry.step_id.unwrap_or_default(),
            run_id: ctx.id().into(),
            step_number: step_number.unwrap_or_default(),
            step_type: step_type.into(),
            status: status.into(),
            tool_name: call.tool,
            input: call.arguments,
            decision: call.decision,
            outcome: ended.outcome,
            duration_us: ended.duration_us,
            created_at: entry.occurred_at,
        })
    };
    page.try_map(step).map(Json)
}
