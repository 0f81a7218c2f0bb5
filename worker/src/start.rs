//! Taking jobs, keeping their leases, and ending in good order.

use std::{
    cell::{Cell, RefCell},
    path::PathBuf,
    process::ExitCode,
    rc::Rc,
    time::Duration,
};

use ferrule_api::{
    Client,
    jobs::{Heartbeat, Holds, JobRequest},
    runs::Run,
    telemetry::Tracing,
};
use ferrule_proxy::{driven::Host, log};
use tokio::{
    sync::oneshot,
    task::{JoinSet, LocalSet},
    time::{sleep, timeout},
};

use crate::{WorkArgs, WorkerArgs, job, observe, worker::Worker};

/// For the steps that are under way when the worker is told to stop. Kubernetes allows 30 s.
const STEP_GRACE: Duration = Duration::from_secs(20);
const CLOSE_GRACE: Duration = Duration::from_secs(5);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);

pub fn run(args: WorkerArgs) -> ExitCode {
    let worked = async {
        let _tracing = Tracing::start("ferrule-worker");
        let client = Client::new(&args.control, args.key_file.as_deref())?;
        let shutdown = ferrule_api::os::shutdown().map_err(|error| error.to_string())?;
        let (watcher, only_run) = (client.clone(), args.only_run.clone());
        let shutdown = async {
            tokio::select! {
                () = shutdown => {}
                Some(()) = async { until_ended(&watcher, &only_run?).await } => {}
            }
        };
        work(args.work, client, args.key_file, args.only_run, shutdown).await
    };
    // One thread: a run is mostly waiting, and its gate counts on nothing coming between two steps.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(|error| error.to_string()).and_then(|runtime| runtime.block_on(worked)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            log::block(&format!("ferrule: {message}"));
            ExitCode::from(2)
        }
    }
}

/// Also if control will not tell of the run.
async fn until_ended(client: &Client, run_id: &str) -> Option<()> {
    let path = format!("/v1/runs/{}", Client::segment(run_id));
    while client
        .get::<Run>(&path, &())
        .await
        .map_or_else(|error| error.is_passing(), |run| run.completed_at.is_none())
    {
        sleep(PAUSE_AFTER_FAILURE).await;
    }
    Some(())
}

/// Until `shutdown`, on a runtime of one thread. With `only_run`, just that run and its descendants.
pub async fn work(
    args: WorkArgs,
    client: Client,
    key_file: Option<PathBuf>,
    only_run: Option<String>,
    shutdown: impl Future<Output = ()>,
) -> Result<(), String> {
    ferrule_proxy::allow_many_files();
    let worker = Rc::new(Worker {
        host: Host::new(args.host, client.clone(), key_file)?,
        client,
        max_retries: args.max_retries,
        retry_delay: Duration::from_millis(args.retry_delay_ms.into()),
        is_stopping: Cell::new(false),
        name: ferrule_api::id::new(&ferrule_proxy::host_name())?,
        lease_ms: args.lease_ms,
        held: RefCell::default(),
    });
    observe::CAPACITY.set([], args.concurrency.into());
    worker.count_runs();
    worker
        .host
        .status_address()
        .map(|address| ferrule_proxy::status::serve(address, || None))
        .transpose()?;
    if only_run.is_none() {
        log::line(
            "ferrule: ",
            &format!("worker {} takes up to {} runs at once", worker.name, args.concurrency),
        );
    }
    let working = async {
        let mut runs = JoinSet::new();
        let ended = tokio::select! {
            refused = worker.take_jobs(args.concurrency, only_run, &mut runs) => Err(refused),
            () = shutdown => Ok(()),
        };
        worker.is_stopping.set(true);
        for grace in [STEP_GRACE, CLOSE_GRACE] {
            let _ = timeout(grace, async { while runs.join_next().await.is_some() {} }).await;
            worker.held.borrow_mut().clear();
        }
        ended
    };
    let local = LocalSet::new();
    let ended = tokio::select! {
        ended = local.run_until(working) => ended,
        _ = async { tokio::join!(worker.keep_leases(), worker.host.keep_house()) } => Ok(()),
    };
    worker.host.stop().await;
    ended
}

impl Worker {
    fn count_runs(&self) {
        observe::RUNS.set([], self.held.borrow().len() as f64);
    }

    /// Returns only if control refuses this worker.
    async fn take_jobs(
        self: &Rc<Self>,
        concurrency: u32,
        only_run: Option<String>,
        runs: &mut JoinSet<()>,
    ) -> String {
        let mut trouble = None;
        loop {
            while runs.try_join_next().is_some() {}
            let capacity = concurrency.saturating_sub(runs.len().try_into().unwrap_or(u32::MAX));
            if capacity == 0 {
                runs.join_next().await;
                continue;
            }
            let request = JobRequest {
                worker: self.name.clone(),
                capacity,
                lease_ms: self.lease_ms,
                only_run: only_run.clone(),
            };
            let claimed = self.client.post::<Holds>("/v1/jobs/claim", &request).await;
            let news = claimed.as_ref().err().map(ToString::to_string);
            if std::mem::replace(&mut trouble, news).is_some() != trouble.is_some()
                && claimed.as_ref().err().is_none_or(|error| error.is_passing())
            {
                log::line(
                    "ferrule: ",
                    &trouble
                        .as_ref()
                        .map_or("control is back".into(), |why| format!("{why}; trying again")),
                );
            }
            match claimed {
                Ok(Holds { jobs }) => {
                    for hold in jobs {
                        let (worker, (keep, lost)) = (self.clone(), oneshot::channel());
                        self.held.borrow_mut().insert(hold.lease_id.clone(), keep);
                        self.count_runs();
                        runs.spawn_local(async move {
                            job::carry_out(&worker, &hold, lost).await;
                            worker.held.borrow_mut().remove(&hold.lease_id);
                            worker.count_runs();
                        });
                    }
                }
                Err(error) if error.is_passing() => sleep(PAUSE_AFTER_FAILURE).await,
                Err(error) if error.status() == Some(http::StatusCode::CONFLICT) => {
                    return error.to_string();
                }
                Err(error) => {
                    return format!(
                        "control refuses this worker: {error}; `ferrule key create --role worker` makes a key for it"
                    );
                }
            }
        }
    }

    /// A worker that cannot reach control need not stop by itself: it gets no budget and no checkpoint.
    async fn keep_leases(&self) {
        let lease = Duration::from_millis(self.lease_ms.into());
        loop {
            sleep(lease / 4).await;
            let beat = Heartbeat {
                worker: self.name.clone(),
                lease_ms: self.lease_ms,
                lease_ids: self.held.borrow().keys().cloned().collect(),
            };
            if beat.lease_ids.is_empty() {
                continue;
            }
            if let Ok(Ok(Holds { jobs })) =
                timeout(lease, self.client.post("/v1/jobs/heartbeat", &beat)).await
            {
                let lost = beat
                    .lease_ids
                    .iter()
                    .filter(|id| !jobs.iter().any(|hold| hold.lease_id == **id));
                lost.for_each(|id| drop(self.held.borrow_mut().remove(id)));
            }
        }
    }
}
