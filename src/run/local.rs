//! `ferrule run create --local`: a control and a worker for the length of one run.

use std::{io, path::PathBuf, process::ExitCode, sync::mpsc, thread, time::Duration};

use ferrule_api::{
    Client,
    approvals::{Approval, ApprovalFilter, Verdict},
    audit::{AuditEntry, AuditFilter},
    runs::Run,
};
use tokio::sync::oneshot;

use super::{RUNS, create, follow};
use crate::{
    apply, approval,
    local::{LocalControl, WorkerKey},
    output,
    remote::{Outcome, Remote, path_of},
};

const MAIN_THREADS_STACK: usize = 8 << 20;
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// Of all that the audit has, what a person who watches wants to see.
const SHOWN: [&str; 6] = [
    "model.invoked",
    "model.denied",
    "tool.invoked",
    "tool.denied",
    "threat.detected",
    "execution.updated",
];

pub(super) fn run(mut args: create::Args) -> Outcome<ExitCode> {
    if args.input.json().is_none() && args.workflow.is_none() {
        return Err("the run needs something to do; give --task or --input".into());
    }
    let paths = args
        .agent
        .iter()
        .chain(&args.workflow)
        .map(PathBuf::from)
        .chain(apply::with_folders_opened(&args.files)?);
    let files = paths.map(|path| apply::File::read_for_here(&path)).collect::<Outcome<Vec<_>>>()?;
    args.agent = Some(
        files
            .first()
            .and_then(apply::File::agent_name)
            .ok_or("the file of --agent has no `name`, so it is no agent")?
            .into(),
    );
    args.workflow = args.workflow.and(files.get(1).map(|workflow| workflow.name.clone()));

    let LocalControl { remote, control, key_file } = &LocalControl::start()?;
    apply::all(remote, files, None, |_, _| Ok(()))?;
    let run = create::start(remote, &args)?;
    let key = WorkerKey::new(remote, &run.id)?;
    let (work, client, only_run) =
        (args.work, Client::with_key(&control.url, &key.secret)?, run.id.clone());
    let ((stop, stopped), (interrupt, interrupted)) = (oneshot::channel::<()>(), mpsc::channel());
    let worker = thread::Builder::new().stack_size(MAIN_THREADS_STACK).spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(|error| error.to_string())?;
        runtime.block_on(async {
            let signal = ferrule_api::os::shutdown().map_err(|error| error.to_string())?;
            tokio::spawn(async move { (signal.await, interrupt.send(())) });
            ferrule_worker::work(work, client, None, Some(only_run), async { _ = stopped.await })
                .await
        })
    })?;
    let elsewhere = format!(
        "CONTROL_PLANE_URL={} ferrule approval --key-file {}",
        control.url,
        key_file.display()
    );
    let watched =
        watch(remote, &run, &elsewhere, || worker.is_finished() || interrupted.try_recv().is_ok());
    // Whatever stopped the watch, a later command's worker must not find the run.
    let _ = remote.post::<Run>(&format!("{}/cancel", path_of(RUNS, &run.id)), &());
    drop(stop);
    let worked = worker.join().map_err(|_| "the worker failed")?;

    watched.and(worked.map_err(Into::into))?;
    follow::print_end(remote, &remote.get(&path_of(RUNS, &run.id))?, &args.settings.format)
}

/// Shows what the run and its children do, and puts their requests for approval to the person here.
fn watch(
    remote: &Remote,
    run: &Run,
    elsewhere: &str,
    mut is_over: impl FnMut() -> bool,
) -> Outcome {
    if let Some(why) = &run.status_reason {
        return Err(why.replace("only a proxy can take this run", "the run cannot start").into());
    }
    let (mut family, mut cursor, mut asked, mut answers) =
        (vec![run.id.clone()], None, None::<String>, None);
    let filter = AuditFilter {
        since: Some(run.created_at),
        oldest_first: Some(true),
        ..AuditFilter::default()
    };
    loop {
        let has_ended = remote.get::<Run>(&path_of(RUNS, &run.id))?.completed_at.is_some();
        remote.for_each_after("/v1/audit", &filter, cursor.clone(), |entry: AuditEntry| {
            cursor = Some(entry.seq.to_string());
            if entry.action == "run.created"
                && family.iter().any(|parent| entry.details.get().contains(parent))
            {
                family.push(entry.resource_id.clone());
            }
            if SHOWN.contains(&&*entry.action)
                && entry.run_id.as_ref().is_some_and(|id| family.contains(id))
            {
                output::note(&follow::line(&entry));
            }
            Ok(())
        })?;
        if has_ended || is_over() {
            return Ok(());
        }
        let mut pending = Vec::new();
        remote.for_each(
            "/v1/approvals",
            &ApprovalFilter::default(),
            None,
            |approval: Approval| {
                pending.extend(family.contains(&approval.run_id).then_some(approval));
                Ok(())
            },
        )?;
        asked = asked.filter(|id| pending.iter().any(|approval| approval.id == *id));
        if let (None, Some(oldest)) = (&asked, pending.last()) {
            approval::describe(&mut io::stderr(), oldest)?;
            output::note(&format!(
                "Approve it? Answer y or n here, or run: {elsewhere} approve {}",
                oldest.id
            ));
            asked = Some(oldest.id.clone());
        }
        if let Some(id) = &asked
            && let Some(answer) = next_line(&mut answers)
        {
            let verdict = Verdict {
                approved: ["y", "yes"].contains(&&*answer.trim().to_lowercase()),
                note: None,
            };
            let _ = remote
                .put::<Approval>(&path_of("/v1/approvals", id), &verdict)
                .inspect_err(|late| output::note(&late.to_string()));
        }
        thread::sleep(LOOK_EVERY);
    }
}

/// Input is read only while a question is open, one line for each.
fn next_line(reading: &mut Option<mpsc::Receiver<String>>) -> Option<String> {
    let read = || {
        let (sender, line) = mpsc::channel();
        thread::spawn(move || {
            io::stdin().lines().next().and_then(Result::ok).map(|line| sender.send(line))
        });
        line
    };
    let line = reading.get_or_insert_with(read).try_recv().ok()?;
    *reading = None;
    Some(line)
}
