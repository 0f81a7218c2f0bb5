//! A suite's trials, side by side, and their way into control.

use std::collections::{BTreeMap, HashMap};

use ferrule_api::{
    evals::{Eval, Harness, MAX_TRIALS, NewEval, Setting, Suggestion, Trial},
    runs::{Run, RunConfig},
};
use ferrule_engine::Digest;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use crate::{
    Model, Result, Runner, Suite,
    drive::Stage,
    recording::{self, Provider, Turn},
    said,
    suggest::Observed,
    suite::Task,
    workspace::Workspace,
};

const MAX_PARALLEL: u32 = 64;

pub struct Finished {
    pub eval: Eval,
    pub suggestions: Vec<Suggestion>,
}

struct Tried {
    trial: Trial,
    turns: Vec<Turn>,
    observed: Observed,
}

impl Suite {
    /// Whether its runs need what only this machine has.
    pub fn needs_own_worker(&self) -> bool {
        self.servers.is_some() || self.workspace.is_some()
    }
}

impl Runner<'_> {
    pub fn trial_count(&self) -> usize {
        self.tasks().count().saturating_mul(self.suite.settings.repeats.get() as usize)
    }

    /// `progress` hears of each trial's end. Whatever stops it, no run is left behind.
    pub async fn run(&self, progress: impl Fn()) -> Result<Finished> {
        let interrupted = ferrule_api::os::shutdown().map_err(said)?;
        let finished = tokio::select! {
            finished = self.run_all(progress) => finished,
            () = interrupted => Err("the eval was interrupted, and nothing of it is stored".into()),
        };
        let open = std::mem::take(&mut *self.open_runs.lock());
        for id in open {
            let _ = self.client.post::<Run>(&format!("/v1/runs/{id}/cancel"), &()).await;
        }
        finished
    }

    fn tasks(&self) -> impl Iterator<Item = &Task> {
        self.suite.tasks.iter().take(self.max_tasks)
    }

    async fn run_all(&self, progress: impl Fn()) -> Result<Finished> {
        let (suite, settings) = (self.suite, &self.suite.settings);
        if self.trial_count() > MAX_TRIALS || settings.max_parallel.get() > MAX_PARALLEL {
            return Err(format!(
                "an eval has at most {MAX_TRIALS} trials, and {MAX_PARALLEL} at once"
            ));
        }
        let recorded =
            (self.model == Model::Mock).then(|| recording::read(&suite.recording)).transpose()?;
        if let Some(task) = self
            .tasks()
            .find(|task| recorded.as_ref().is_some_and(|turns| !turns.contains_key(&task.task_id)))
        {
            return Err(format!(
                "{} has no turns for the task `{}`; --record adds them",
                suite.recording.display(),
                task.task_id
            ));
        }
        let trials = self
            .tasks()
            .flat_map(|task| std::iter::repeat_n(task, settings.repeats.get() as usize));
        let attempt =
            async |task| self.try_task(task, recorded.as_ref()).await.inspect(|_| progress());
        let mut tried: Vec<Tried> = stream::iter(trials)
            .map(attempt)
            .buffer_unordered(settings.max_parallel.get() as usize)
            .try_collect()
            .await?;
        tried.sort_by(|a, b| a.trial.task_id.cmp(&b.trial.task_id));

        let setting = Setting {
            suite: suite.name.clone(),
            suite_hash: suite.hash(),
            mock: self.model == Model::Mock,
            partial: self.max_tasks < suite.tasks.len(),
            min_pass_rate: settings.min_pass_rate.0,
        };
        let trials = tried.iter().map(|tried| tried.trial.clone()).collect();
        let new = NewEval {
            agent_version_id: self.version_id.into(),
            setting,
            harness: self.harness(),
            trials,
        };
        let eval: Eval = self.client.post("/v1/evals", &new).await.map_err(said)?;
        if self.model == Model::Recorded {
            self.record(&eval, &tried)?;
        }
        let mut suggestions = Vec::new();
        let observed: Vec<Observed> = tried.into_iter().map(|tried| tried.observed).collect();
        for proposal in crate::suggest::from(&eval, &observed) {
            suggestions
                .push(self.client.post("/v1/harness-suggestions", &proposal).await.map_err(said)?);
        }
        Ok(Finished { eval, suggestions })
    }

    async fn try_task(
        &self,
        task: &Task,
        recorded: Option<&HashMap<String, Vec<Turn>>>,
    ) -> Result<Tried> {
        let mut stage = Stage { runner: self, workspace: None, provider: None };
        if let Some(source) = &self.suite.workspace {
            stage.workspace = Some(Workspace::copy_of(source).await?);
        }
        if let Some(turns) = recorded.and_then(|recorded| recorded.get(&task.task_id)) {
            stage.provider = Some(Provider::saying(turns.clone()).await?);
        }
        let config = RunConfig { model: self.model_name.clone(), ..RunConfig::default() };
        let trace = stage.drive(&self.agent.id, self.version_id, &task.input, config).await?;
        let (mut scores, mut turns) =
            (Vec::new(), trace.steps.iter().filter_map(Turn::of).collect::<Vec<_>>());
        for scorer in self.suite.scorers_of(task) {
            scores.push(scorer.score(&stage, task, &trace, &mut turns).await);
        }
        turns.retain(|_| self.model == Model::Recorded);
        let trial = Trial {
            task_id: task.task_id.clone(),
            run_id: trace.run.id.clone(),
            scores,
            passed: false,
            score: 0.0,
            problem: None,
            cost_cents: 0.0,
            overhead_cents: 0.0,
        };
        Ok(Tried { trial, turns, observed: Observed::in_trace(&trace) })
    }

    /// A trial that passed comes before one that did not. Tasks with no completed run keep their turns.
    fn record(&self, eval: &Eval, tried: &[Tried]) -> Result<()> {
        let path = &self.suite.recording;
        let mut tasks: BTreeMap<_, _> = path
            .exists()
            .then(|| recording::read(path))
            .transpose()?
            .into_iter()
            .flatten()
            .collect();
        let mut trials: Vec<_> =
            eval.trials.iter().zip(tried).filter(|(judged, _)| judged.problem.is_none()).collect();
        trials.sort_by_key(|(judged, _)| judged.passed);
        tasks.extend(
            trials.into_iter().map(|(_, tried)| (tried.trial.task_id.clone(), tried.turns.clone())),
        );
        recording::write(path, tasks.into_iter())
    }

    fn harness(&self) -> Harness {
        let servers = self.suite.servers.as_ref().and_then(|path| std::fs::read(path).ok());
        let is_traced = std::env::vars_os().any(|(name, _)| {
            name.to_str().is_some_and(|name| {
                name.starts_with("OTEL_EXPORTER_OTLP") && name.ends_with("ENDPOINT")
            })
        });
        let own = [
            ("worker", json!(if self.worker_key.is_some() { "own" } else { "fleet" })),
            (
                "servers",
                json!(servers.map(|bytes| format!("{:.12}", Digest::of(&[&bytes]).to_string()))),
            ),
            ("approved_by_suite", json!(*self.suite.approve)),
            ("tracing", json!(self.worker_key.map(|_| is_traced))),
            ("recorded_turns", json!(self.model == Model::Mock)),
        ];
        own.into_iter().map(|(dimension, value)| (dimension.into(), value)).collect()
    }
}
