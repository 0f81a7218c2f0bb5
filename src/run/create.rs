//! `ferrule run create`, and the settings that `resume` and `replay` share with it.

use std::{path::PathBuf, process::ExitCode};

use ferrule_api::{
    Raw,
    runs::{NewRun, Run, RunConfig},
    workflows::NewWorkflowRun,
};
use serde_json::{Value, value::to_raw_value};

use super::{RUNS, follow};
use crate::{
    output,
    remote::{Format, Outcome, Remote},
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).multiple(true).args(["agent", "workflow"]))]
pub(crate) struct Args {
    /// The agent; with --local, its file
    #[arg(long, value_name = "NAME")]
    pub(super) agent: Option<String>,
    /// The workflow; with --local, its file
    #[arg(long, value_name = "NAME", conflicts_with = "parent")]
    pub(super) workflow: Option<String>,
    #[command(flatten)]
    pub(super) input: Input,
    /// The run whose budget it draws on and whose labels it inherits
    #[arg(long, value_name = "ID", conflicts_with = "local")]
    parent: Option<String>,
    #[command(flatten)]
    pub(super) settings: Settings,
    /// Run files here, with a control and a worker inside this command
    #[arg(long, requires = "agent", help_heading = "Without a control service")]
    pub(super) local: bool,
    /// A further agent, policy or workflow file, such as a delegate's, or a folder of them
    #[arg(
        long = "file",
        short,
        value_name = "FILE",
        requires = "local",
        help_heading = "Without a control service"
    )]
    pub(super) files: Vec<PathBuf>,
    #[command(flatten, next_help_heading = "Without a control service")]
    pub(super) work: ferrule_worker::WorkArgs,
}

#[derive(clap::Args)]
pub(crate) struct Input {
    /// What the run is to do; its `task` is the model's prompt
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Raw>(text))]
    input: Option<Raw>,
    /// Short for --input '{"task": TEXT}'
    #[arg(long, value_name = "TEXT", conflicts_with = "input")]
    task: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct Settings {
    /// As `budget` in a policy; it binds beside the policy's own
    #[arg(long, value_name = "JSON", value_parser = |text: &str| serde_json::from_str::<Value>(text))]
    budget: Option<Value>,
    /// In place of the agent's; its policy must allow it
    #[arg(long, value_name = "NAME")]
    model: Option<String>,
    /// In place of the agent's
    #[arg(long, value_name = "TEXT")]
    system_prompt: Option<String>,
    /// How often the model is asked in one loop
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    max_iterations: Option<u32>,
    /// Show its events, and then its output; exits 1 unless it completes
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    pub(super) format: Format,
}

impl Input {
    pub(super) fn json(&self) -> Option<Raw> {
        self.input
            .clone()
            .or_else(|| to_raw_value(&serde_json::json!({"task": self.task.as_ref()?})).ok())
    }
}

impl Settings {
    pub(super) fn config(&self) -> RunConfig {
        RunConfig {
            budget: self.budget.clone(),
            model: self.model.clone(),
            system_prompt: self.system_prompt.clone(),
            max_iterations: self.max_iterations,
        }
    }

    /// Prints the id of a run that has just been queued, or with --wait its end.
    pub(super) fn report(&self, remote: &Remote, run: &Run) -> Outcome<ExitCode> {
        run.status_reason.iter().for_each(|reason| output::note(&format!("ferrule: {reason}")));
        if !self.wait {
            return self.format.print(run, &run.id).map(|()| ExitCode::SUCCESS);
        }
        let show = |entry: &_| {
            output::note(&follow::line(entry));
            Ok(())
        };
        follow::print_end(remote, &follow::events(remote, run, show)?, &self.format)
    }
}

pub(super) fn start(remote: &Remote, args: &Args) -> Outcome<Run> {
    let (input, config) = (args.input.json(), args.settings.config());
    Ok(match args.workflow.clone() {
        Some(workflow_id) => remote.post(
            "/v1/workflow-runs",
            &NewWorkflowRun { workflow_id, agent_id: args.agent.clone(), input, config },
        )?,
        None => remote.post(
            RUNS,
            &NewRun {
                agent_id: args.agent.clone().unwrap_or_default(),
                input,
                config,
                parent_run_id: args.parent.clone(),
                eval: None,
            },
        )?,
    })
}
