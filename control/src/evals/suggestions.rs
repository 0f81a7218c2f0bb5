//! Proposed changes to a policy. A verdict on one is a record, and changes nothing.

use ferrule_api::{
    Page,
    evals::{NewSuggestion, Resolution, Suggestion, SuggestionFilter},
    id,
    replay::Draft,
};
use ferrule_engine::secrets;
use serde_json::json;

use super::{clean, hash_of};
use crate::{
    error::{Error, Result},
    registry, replay,
    store::{Listing, Order, Stored, sql},
    tx::{Actor, record},
    web::{Body, Created, Ctx, Json, List},
};

pub(super) async fn create(
    ctx: Ctx,
    Body(new): Body<NewSuggestion>,
) -> Result<Created<Suggestion>> {
    let agent_id = sql!(
        "SELECT agent_id AS value FROM evals WHERE id = ? AND tenant_id = ?",
        new.eval_id,
        ctx.tenant_id()
    );
    let agent_id: String = agent_id
        .value(&ctx.app.db)
        .await?
        .ok_or_else(|| Error::not_found("there is no such eval"))?;
    if new.patch.is_empty()
        || !secrets::find(&json!(new.patch).to_string(), secrets::Kinds::SURE_CREDENTIALS)
            .is_empty()
    {
        return Err(Error::bad_request("`patch` must change something, and hold no credential"));
    }
    let eval = super::eval(&ctx.app.db, &new.eval_id).await?;
    // The replay takes a while, so it is not part of the change.
    let (policy, _) =
        registry::policy_of(&mut ctx.begin().await?, &eval.agent_version_id, new.patch.clone())
            .await?;
    let effect =
        replay::compare_by(&ctx, &Draft::default(), std::slice::from_ref(&eval.agent), |_| {
            Some(&policy)
        })
        .await?;

    let proposal =
        NewSuggestion { title: clean(&new.title), evidence: clean(&new.evidence), ..new };
    let mut tx = ctx.begin().await?;
    let suggestion = Suggestion {
        id: id::new("hsg")?,
        agent: eval.agent,
        content_hash: hash_of(&(&proposal, &effect))?,
        proposal,
        effect,
        status: "pending".into(),
        created_at: tx.now,
        resolved_by: None,
        note: None,
    };
    sql!(
        "INSERT INTO suggestions (id, tenant_id, agent_id, eval_id, status, suggestion_json) VALUES (?, ?, ?, ?, 'pending', ?)",
        suggestion.id, tx.tenant_id, agent_id, eval.id, Stored(&suggestion),
    )
    .run(&mut tx)
    .await?;
    let details = json!({"agent": suggestion.agent, "proposal": suggestion.proposal, "content_hash": suggestion.content_hash});
    record(&mut tx, Actor::of(&ctx), "suggestion.created", &suggestion.id, &details)?;
    tx.commit().await.map(|()| Created(suggestion))
}

pub(super) async fn list(
    ctx: Ctx,
    List(filter, paging): List<SuggestionFilter>,
) -> Result<Json<Page<Suggestion>>> {
    let rows = sql!("FROM suggestions WHERE agent_id = ?", ctx.id())
        .and("eval_id = ?", filter.eval_id)
        .and("status = ?", filter.status);
    let listing = Listing {
        columns: sql!("suggestion_json AS value_json"),
        rows,
        order: Order::NewestId("id"),
    };
    listing
        .page_of_values(&ctx.app.db, paging, |suggestion: &Suggestion| suggestion.id.clone())
        .await
        .map(Json)
}

pub(super) async fn resolve(ctx: Ctx, Body(verdict): Body<Resolution>) -> Result<Json<Suggestion>> {
    let mut tx = ctx.begin().await?;
    let asked = sql!(
        "SELECT suggestion_json AS value_json FROM suggestions WHERE id = ? AND status = 'pending'",
        ctx.id()
    );
    let asked = asked
        .value::<Suggestion>(&mut tx)
        .await?
        .filter(|asked| verdict.content_hash.is_none_or(|read| read == asked.content_hash));
    let asked = asked.ok_or_else(|| {
        Error::conflict("this suggestion has its verdict already, or is not the one that was read")
    })?;
    let status = if verdict.approved { "approved" } else { "rejected" };
    let decided = Suggestion {
        status: status.into(),
        resolved_by: Some(ctx.caller.id.clone()),
        note: verdict.note.as_deref().map(clean),
        ..asked
    };
    sql!(
        "UPDATE suggestions SET status = ?, suggestion_json = ? WHERE id = ?",
        status,
        Stored(&decided),
        ctx.id()
    )
    .run(&mut tx)
    .await?;
    let details = json!({"content_hash": decided.content_hash, "note": decided.note});
    record(&mut tx, Actor::of(&ctx), &format!("suggestion.{status}"), ctx.id(), &details)?;
    tx.commit().await.map(|()| Json(decided))
}
