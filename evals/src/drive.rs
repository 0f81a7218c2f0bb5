//! One run from its creation to its end, on a worker of its own or on the fleet's.

use std::time::Duration;

use ferrule_api::{
    Client, Listed,
    approvals::{Approval, ApprovalFilter, Verdict},
    runs::{EvalRun, NewRun, Run, RunConfig, RunFilter, Step},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, value::to_raw_value};
use tokio::time::{Instant, sleep};

use crate::{Result, Runner, program, recording::Provider, said, workspace::Workspace};

const LOOK_EVERY: Duration = Duration::from_millis(200);
const WORKERS_GRACE: Duration = Duration::from_secs(30);

/// What the runs of one trial share.
pub(crate) struct Stage<'a> {
    pub(crate) runner: &'a Runner<'a>,
    pub(crate) workspace: Option<Workspace>,
    pub(crate) provider: Option<Provider>,
}

pub(crate) struct Trace {
    pub(crate) run: Run,
    pub(crate) output: Value,
    /// Of the run and its descendants, in the order of their time.
    pub(crate) steps: Vec<Step>,
}

pub(crate) async fn all<T: DeserializeOwned + Listed>(
    client: &Client,
    path: &str,
    filter: &impl Serialize,
) -> Result<Vec<T>> {
    let mut items = Vec::new();
    let take = |item| {
        items.push(item);
        Ok::<_, ferrule_api::Error>(())
    };
    client.for_each(path, filter, None, usize::MAX, take).await.map_err(said)?;
    Ok(items)
}

impl Stage<'_> {
    pub(crate) async fn drive(
        &self,
        agent: &str,
        version_id: &str,
        input: &Value,
        config: RunConfig,
    ) -> Result<Trace> {
        let Runner { client, worker_key, .. } = self.runner;
        let eval =
            Some(EvalRun { agent_version_id: version_id.into(), reserved: worker_key.is_some() });
        let new = NewRun {
            agent_id: agent.into(),
            input: Some(to_raw_value(input).map_err(said)?),
            config,
            parent_run_id: None,
            eval,
        };
        let Run { id, status_reason, .. } = client.post("/v1/runs", &new).await.map_err(said)?;
        self.runner.open_runs.lock().insert(id.clone());
        if let Some(why) = status_reason {
            return Err(why.replace("only a proxy can take this run", "the run cannot start"));
        }
        let worker = async {
            let Some(key) = worker_key else { return Ok(()) };
            self.work(&id, key).await.map_err(|why| format!("the worker of {id} failed: {why}"))
        };
        let (run, ()) = tokio::try_join!(self.watch(&id), worker)?;
        self.runner.open_runs.lock().remove(&id);
        let mut steps: Vec<Step> = Vec::new();
        for member in self.family(&id).await? {
            steps.extend(all(client, &format!("/v1/runs/{member}/steps"), &()).await?);
        }
        steps.sort_by_key(|step| step.created_at);
        let output = run
            .output
            .as_ref()
            .and_then(|output| serde_json::from_str(output.get()).ok())
            .unwrap_or_default();
        Ok(Trace { run, output, steps })
    }

    async fn work(&self, run_id: &str, key: &str) -> Result<()> {
        let (suite, servers) = (self.runner.suite, self.runner.suite.servers.as_deref());
        let mut worker = program::ferrule(
            servers.and_then(|servers| servers.parent()).unwrap_or(&suite.folder),
        )?;
        worker
            .args(["worker", "--only-run", run_id, "--control", self.runner.control_url])
            .env("FERRULE_API_KEY", key);
        worker
            .envs(servers.map(|servers| ("MCP_CONFIG_PATH", servers)))
            .envs(self.workspace.as_ref().map(|it| ("WORKSPACE", it.path())));
        if let Some(Provider { url, .. }) = &self.provider {
            worker
                .env("ANTHROPIC_BASE_URL", url)
                .env("OPENAI_BASE_URL", url)
                .env_remove("ANTHROPIC_API_KEY")
                .env_remove("OPENAI_API_KEY");
        }
        program::output(&mut worker, &[], self.runner.timeout().saturating_add(WORKERS_GRACE))
            .await
            .map(drop)
    }

    /// Answers its requests for approval, and cancels it when its time is over.
    async fn watch(&self, id: &str) -> Result<Run> {
        let (client, path, began) = (self.runner.client, format!("/v1/runs/{id}"), Instant::now());
        loop {
            sleep(LOOK_EVERY).await;
            match client.get::<Run>(&path, &()).await {
                Ok(run) if run.completed_at.is_some() => return Ok(run),
                Ok(_) if began.elapsed() > self.runner.timeout() => {
                    // It may have ended meanwhile.
                    let _ = client.post::<Run>(&format!("{path}/cancel"), &()).await;
                }
                Ok(_) => self.answer_approvals(id).await?,
                Err(error) if error.is_passing() && began.elapsed() < self.runner.timeout() => {}
                Err(error) => return Err(said(error)),
            }
        }
    }

    /// With a key that may not approve, they are left to a person.
    async fn answer_approvals(&self, id: &str) -> Result<()> {
        let client = self.runner.client;
        let pending: Vec<Approval> = all(
            client,
            "/v1/approvals",
            &ApprovalFilter { brief: Some(true), ..ApprovalFilter::default() },
        )
        .await
        .unwrap_or_default();
        let family = if pending.is_empty() { Vec::new() } else { self.family(id).await? };
        for asked in pending.iter().filter(|asked| family.contains(&asked.run_id)) {
            let approved = self.runner.suite.approve.contains(&asked.tool);
            let verdict = Verdict {
                approved,
                note: Some(format!("By the eval suite {}", self.runner.suite.name)),
            };
            let _ = client
                .send::<Approval>(
                    http::Method::PUT,
                    &format!("/v1/approvals/{}", asked.id),
                    &verdict,
                )
                .await;
        }
        Ok(())
    }

    async fn family(&self, id: &str) -> Result<Vec<String>> {
        let (mut family, mut next) = (vec![id.to_owned()], 0);
        while let Some(parent) = family.get(next).cloned() {
            let children: Vec<Run> = all(
                self.runner.client,
                "/v1/runs",
                &RunFilter { parent_run_id: Some(parent), ..RunFilter::default() },
            )
            .await?;
            family.extend(children.into_iter().map(|child| child.id));
            next += 1;
        }
        Ok(family)
    }
}
