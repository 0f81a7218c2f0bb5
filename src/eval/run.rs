//! `ferrule eval run`.

use std::{
    num::NonZeroU32,
    path::{Path, PathBuf},
};

use ferrule_api::{
    Client, Page,
    evals::{Comparison, EvalFilter},
    registry::{Agents, Entry, Kind, Version},
};
use ferrule_engine::{Bounded, Policy};
use ferrule_evals::{Finished, Model, Runner, Suite};
use ferrule_proxy::authority::policy_file;

use super::{Control, Reports, report};
use crate::{
    apply,
    local::WorkerKey,
    output,
    remote::{Outcome, Remote, path_of},
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("tasks").required(true).args(["suite", "dataset"]))]
pub(crate) struct Args {
    /// A file, or the name of one under evals/ or evals/suites/
    #[arg(long)]
    suite: Option<String>,
    /// Tasks as JSON Lines, scored by what they expect
    #[arg(long, value_name = "FILE")]
    dataset: Option<PathBuf>,
    /// A name or a file, in place of the suite's; its challenger runs, if it has one
    #[arg(long)]
    agent: Option<String>,
    /// Run the live version even so
    #[arg(long)]
    champion: bool,
    /// In place of the agent's; its policy must allow it
    #[arg(long, value_name = "NAME")]
    model: Option<String>,
    /// The MCP servers, in place of the suite's
    #[arg(long, value_name = "FILE")]
    servers: Option<PathBuf>,
    /// A folder of which each trial gets a copy, as $WORKSPACE
    #[arg(long, value_name = "FOLDER")]
    workspace: Option<PathBuf>,
    /// Say the model's recorded turns again; tools and policy still run
    #[arg(long, conflicts_with = "record")]
    mock: bool,
    /// Write the model's turns down for --mock
    #[arg(long)]
    record: bool,
    #[arg(long, value_name = "COUNT")]
    parallel: Option<NonZeroU32>,
    /// How often each task runs
    #[arg(long, value_name = "COUNT")]
    repeats: Option<NonZeroU32>,
    /// Only the first tasks; such a result does not count for promotion
    #[arg(long, value_name = "COUNT")]
    max_tasks: Option<NonZeroU32>,
    /// In percent [default: the suite's, or 80]
    #[arg(long, value_name = "PERCENT", value_parser = |text: &str| Bounded::<100>::try_from(text.parse().unwrap_or(f64::NAN)))]
    min_pass_rate: Option<Bounded<100>>,
    #[command(flatten)]
    reports: Reports,
}

/// Returns whether the result is good.
pub(super) fn run(control: &Control, args: Args) -> Outcome<bool> {
    let suite = suite_of(&args)?;
    let given_baseline =
        args.reports.baseline.as_deref().map(|given| control.result(given)).transpose()?;
    let (remote, agent) = (control.remote()?, agent_of(control, &suite)?);
    let version_id =
        agent.challenger_id.as_ref().filter(|_| !args.champion).unwrap_or(&agent.version_id);
    if let Some(file) = suite.agent_file().filter(|_| control.named.is_some() && !args.champion) {
        check_applied(remote, &agent, version_id, &file)?;
    }
    let needs_worker = args.mock || suite.needs_own_worker() || control.named.is_none();
    let given_key = std::env::var("FERRULE_WORKER_KEY")
        .ok()
        .filter(|key| needs_worker && !key.is_empty() && control.named.is_some());
    let made_key =
        (needs_worker && given_key.is_none()).then(|| WorkerKey::new(remote, "eval")).transpose();
    let made_key = made_key.map_err(|why| {
        format!(
            "this eval runs workers here, and cannot make them a key: {why}; set FERRULE_WORKER_KEY"
        )
    })?;
    let control_url = if control.named.is_some() {
        Client::configured_url().unwrap_or_default()
    } else {
        control.local()?.control.url.clone()
    };
    let runner = Runner {
        client: remote.client(),
        control_url: &control_url,
        worker_key: given_key.as_deref().or(made_key.as_ref().map(|key| &*key.secret)),
        suite: &suite,
        agent: &agent,
        version_id,
        model: if args.mock {
            Model::Mock
        } else if args.record {
            Model::Recorded
        } else {
            Model::Live
        },
        model_name: args.model,
        max_tasks: args.max_tasks.map_or(usize::MAX, |count| count.get() as usize),
        open_runs: Default::default(),
    };
    let bar = output::bar("trials", runner.trial_count() as u64);
    let Finished { eval, suggestions } = remote.block_on(runner.run(|| bar.inc(1)))?;
    drop(bar);

    let of_champion = EvalFilter {
        agent_version_id: Some(agent.version_id.clone()),
        suite: Some(suite.name.clone()),
        ..EvalFilter::default()
    };
    let baseline = match given_baseline {
        None if eval.agent_version_id != agent.version_id => {
            control.latest(&of_champion, |other| eval.is_comparable_to(other))?
        }
        given => given,
    };
    let comparison = baseline.map(|baseline| Comparison::of(&baseline, &eval));
    report::deliver(&eval, comparison.as_ref(), &args.reports)?;
    for it in suggestions.iter().filter(|_| !args.reports.format.json) {
        let patch = serde_json::to_string(&it.proposal.patch)?;
        output::note(&format!(
            "Suggestion: {}, with {patch}. That would change {} of {} past calls.",
            it.proposal.title, it.effect.changed, it.effect.calls
        ));
    }
    Ok(eval.meets_its_floor() && comparison.is_none_or(|comparison| !comparison.regression))
}

/// Or an edited file would seem to pass, on the strength of the version before it.
fn check_applied(remote: &Remote, agent: &Entry, version_id: &str, file: &Path) -> Outcome {
    let versions: Page<Version> =
        remote.get(&format!("{}/versions", path_of(Agents::PATH, &agent.id)))?;
    let written = Policy::data(&policy_file::read(file)?).map_err(|problem| problem.message)?;
    match versions.items.iter().find(|version| version.id == version_id) {
        Some(version) if version.spec != written => Err(format!(
            "{} is not version {}, which would run; use `ferrule apply -f` first, or give --agent {}",
            file.display(), version.version, agent.name
        ).into()),
        _ => Ok(()),
    }
}

fn suite_of(args: &Args) -> Outcome<Suite> {
    let mut suite = match &args.dataset {
        Some(path) => Suite::of_dataset(path)?,
        None => Suite::read(args.suite.as_deref().unwrap_or_default())?,
    };
    let absolute = |given: &Option<PathBuf>| given.as_ref().map(std::path::absolute).transpose();
    if let Some(agent) = &args.agent {
        let file = std::path::absolute(agent).ok().filter(|path| path.is_file());
        suite.agent =
            Some(file.map_or_else(|| agent.clone(), |path| path.to_string_lossy().into()));
    }
    suite.servers = absolute(&args.servers)?.or(suite.servers);
    suite.workspace = absolute(&args.workspace)?.or(suite.workspace);
    let settings = &mut suite.settings;
    settings.max_parallel = args.parallel.unwrap_or(settings.max_parallel);
    settings.repeats = args.repeats.unwrap_or(settings.repeats);
    settings.min_pass_rate = args.min_pass_rate.unwrap_or(settings.min_pass_rate);
    Ok(suite)
}

/// Files go only into the local control. A service's agents change by `ferrule apply` alone.
fn agent_of(control: &Control, suite: &Suite) -> Outcome<Entry> {
    let file = suite.agent_file().map(|path| apply::File::read_for_here(&path)).transpose()?;
    let name = file.as_ref().map(|file| file.name.clone()).or(suite.agent.clone());
    let name = name.ok_or("the eval needs an agent; give --agent, or `agent` in the suite")?;
    if control.named.is_none() {
        let others = suite.files.iter().map(|path| apply::File::read_for_here(path));
        apply::all(
            control.remote()?,
            file.map(Ok).into_iter().chain(others).collect::<Outcome<_>>()?,
            None,
            |_, _| Ok(()),
        )?;
    }
    Ok(control
        .remote()?
        .get(&path_of(Agents::PATH, &name))
        .map_err(|why| format!("the agent `{name}`: {why}"))?)
}
