//! A run's steps as examples to learn from.

use ferrule_api::{
    Paging, Raw,
    runs::StepFilter,
    signals::{TrainingExport, TrainingSignal},
};
use ferrule_engine::{
    json::{Json, Strictness},
    redact,
};
use serde_json::{Value, json};

use super::steps;
use crate::{
    error::{Error, Result},
    web::{Ctx, Stream},
};

const MAX_FIELD_BYTES: usize = 128 << 10;

pub(super) async fn of_run(
    ctx: Ctx,
    TrainingExport { run_score }: TrainingExport,
) -> Result<Stream<false>> {
    if run_score.is_some_and(|score| !(0.0..=1.0).contains(&score)) {
        return Err(Error::bad_request("`run_score` is from 0 to 1"));
    }
    let runs = vec![(ctx.id().into(), run_score)];
    Ok(export(ctx, runs))
}

/// Each run comes with its score, if it has one.
pub(crate) fn export(ctx: Ctx, runs: Vec<(String, Option<f64>)>) -> Stream<false> {
    Stream::of(&ctx.app.clone(), |feed| async move {
        for (run_id, run_score) in &runs {
            let (input, mut before, mut cursor) =
                (super::run(&ctx.app.db, run_id).await?.input, Value::Null, None);
            loop {
                let page = steps::page(
                    &ctx,
                    run_id,
                    &StepFilter::default(),
                    Paging { cursor, ..Paging::default() },
                )
                .await?;
                for step in &page.items {
                    let observation =
                        json!({"status": step.status, "output": step.output, "error": step.error});
                    let signal = TrainingSignal {
                        run_id,
                        step_id: &step.id,
                        state: redacted(
                            &json!({"input": input, "step_number": step.step_number, "previous": before}),
                        ),
                        action: redacted(
                            &json!({"type": step.step_type, "name": step.tool_name, "arguments": step.input}),
                        ),
                        observation: redacted(&observation),
                        outcome_score: run_score
                            .unwrap_or(f64::from(u8::from(step.status == "completed"))),
                    };
                    feed.send(serde_json::to_string(&signal)? + "\n").await;
                    before = observation;
                }
                cursor = page.next_cursor;
                if cursor.is_none() {
                    break;
                }
            }
        }
        Ok(())
    })
}

/// Again, since what is stored was redacted by whichever worker or proxy sent it.
fn redacted(value: &Value) -> Raw {
    let text = value.to_string();
    redact::arguments(
        Json::parse(text.as_bytes(), Strictness::LENIENT).unwrap_or(Json::NULL),
        MAX_FIELD_BYTES,
    )
}
