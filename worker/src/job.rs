//! One job, from its lease to its release.

use ferrule_api::{
    jobs::{Brief, Hold, Release},
    runs::Run,
    telemetry::Span,
};
use ferrule_engine::{document::Document, workflow::Workflow};
use ferrule_proxy::{
    driven::{Interruption, in_role},
    log,
};
use serde_json::Value;
use tokio::sync::oneshot;

use crate::{
    agent_loop::{Task, prompt_from},
    driver::{Driver, ask_control},
    observe::{note_release, note_signals, run_span},
    record::Record,
    stop::Stop,
    worker::Worker,
};

pub(crate) async fn carry_out(worker: &Worker, hold: &Hold, cut_short: oneshot::Receiver<()>) {
    let mut span = Span::default();
    let release = match drive(worker, hold, cut_short, &mut span).await {
        Stop::Lost => return,
        Stop::Failed(failure) => Release::Failed { error: failure.error },
        Stop::Release(release) => release,
    };
    note_release(&mut span, &release);
    let path = format!("/v1/jobs/{}/release", hold.run_id);
    let mut released = ask_control::<Run>(worker, hold, &path, &release).await;
    if let Some(Stop::Release(too_much @ Release::Failed { .. })) =
        released.as_ref().err().map(|error| error.clone().into())
    {
        released = ask_control(worker, hold, &path, &too_much).await;
    }
    if released.as_ref().is_ok_and(|run| run.completed_at.is_some()) {
        note_signals(worker, hold, &mut span).await;
    }
    match (released, release) {
        (Ok(_), Release::HandedBack { error: Some(why) }) => {
            log::line("ferrule: ", &format!("{} is handed back: {why}", hold.run_id))
        }
        (Err(error), _) if error.status() != Some(http::StatusCode::CONFLICT) => {
            log::line("ferrule: ", &format!("{} is left to its lease: {error}", hold.run_id))
        }
        _ => {}
    }
}

async fn drive(
    worker: &Worker,
    hold: &Hold,
    cut_short: oneshot::Receiver<()>,
    span: &mut Span,
) -> Stop {
    let mut brief: Brief =
        match ask_control(worker, hold, &format!("/v1/jobs/{}/brief", hold.run_id), &()).await {
            Ok(brief) => brief,
            Err(error) => return error.into(),
        };
    *span = run_span(worker, hold, &brief);
    let opened = match serde_json::from_value(brief.memory.take()) {
        Ok(memory) => worker.host.open(hold, &brief.agent, memory, span.traceparent()).await,
        Err(why) => {
            Err(format!("this worker cannot read the run's record, and may need an upgrade: {why}"))
        }
    };
    let gate = match opened {
        Ok(gate) => gate,
        Err(why) => return Stop::hand_back(Some(why)),
    };
    let record = Record::new(&mut brief);
    let driver = Driver {
        worker,
        hold,
        gate: &gate,
        record,
        settings: brief.settings,
        resumes: brief.resumes,
        note: Default::default(),
        evidence: Default::default(),
    };
    let work = in_role(driver.settings.span_role, driver.run(brief.workflow, &brief.input));
    let completed = |output| {
        let grounding = driver.evidence.borrow().ground(&output);
        Stop::Release(Release::Completed { output, note: driver.note.take(), grounding })
    };
    let stop = tokio::select! {
        biased;
        ended = Box::pin(work) => ended.map_or_else(|stop| stop, completed),
        _ = cut_short => if worker.is_stopping.get() { Stop::hand_back(None) } else { Stop::Lost },
        interruption = gate.interruption() => match interruption {
            Interruption::Ended => Stop::Lost,
            Interruption::OutOfTime(budget) => Stop::Release(Release::BudgetKilled { error: format!("The budget is spent: {budget}.") }),
        },
    };
    // Before the release, so that a run which has ended has all its usage and steps.
    drop(driver);
    gate.close().await;
    stop
}

impl Driver<'_> {
    async fn run(&self, workflow: Option<String>, input: &Value) -> Result<Value, Stop> {
        let Some(workflow) = workflow else {
            let task = Task {
                place: "",
                system_prompt: None,
                prompt: prompt_from(input),
                model: None,
                max_iterations: Some(None),
            };
            return self.converse(task).await;
        };
        let workflow = Workflow::compile(&Document::decode(workflow.as_bytes()));
        let unreadable = |problem: ferrule_engine::document::Problem| {
            format!(
                "this worker cannot read the workflow, and may need an upgrade: {}",
                problem.message
            )
        };
        self.follow(&workflow.map_err(|problem| Stop::hand_back(Some(unreadable(problem))))?, input)
            .await
    }
}
