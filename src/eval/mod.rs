//! `ferrule eval`: run a suite, and compare and report results.

mod report;
mod run;

use std::{
    cell::OnceCell,
    path::{Path, PathBuf},
    process::ExitCode,
};

use ferrule_api::evals::{Comparison, Eval, EvalFilter};

use crate::{
    local::LocalControl,
    remote::{Connection, Format, Outcome, Remote, path_of},
};

const EVALS: &str = "/v1/evals";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run a suite; exits 1 on a regression, a scorer's error, or a pass rate below the floor
    #[command(after_help = "Examples:
  ferrule eval run --suite smoke --mock --output report.html
  ferrule eval run --dataset tasks.jsonl --agent helper --repeats 5 --parallel 4

Without $CONTROL_PLANE_URL, a control and workers run inside this command.")]
    Run(Box<run::Args>),
    /// Compare two results, each a JSON report or an id; exits 1 on a regression
    #[command(after_help = "Example:\n  ferrule eval compare baseline.json latest.json")]
    Compare {
        #[arg(
            value_name = "BASELINE",
            required_unless_present = "baseline",
            conflicts_with = "baseline"
        )]
        first: Option<String>,
        #[arg(
            value_name = "CURRENT",
            required_unless_present = "current",
            conflicts_with = "current"
        )]
        second: Option<String>,
        #[arg(long, value_name = "RESULT")]
        baseline: Option<String>,
        #[arg(long, value_name = "RESULT")]
        current: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Show a result, or write it as a report
    #[command(after_help = "Example:\n  ferrule eval report --output latest.html")]
    Report {
        /// A JSON report or an id [default: the latest]
        result: Option<String>,
        #[command(flatten)]
        reports: Reports,
    },
}

#[derive(clap::Args)]
pub(crate) struct Reports {
    /// A JSON report or an id to compare with
    #[arg(long, value_name = "RESULT")]
    baseline: Option<String>,
    /// Write a report: .json, .xml for JUnit, or .html; may be repeated
    #[arg(long, short, value_name = "FILE", value_parser = report::checked_path)]
    output: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

/// The control service that is named, or else the local one, which starts only if it is needed.
struct Control {
    named: Option<Remote>,
    local: OnceCell<Result<LocalControl, String>>,
}

impl Control {
    fn local(&self) -> Outcome<&LocalControl> {
        Ok(self
            .local
            .get_or_init(|| LocalControl::start().map_err(|error| error.to_string()))
            .as_ref()
            .map_err(String::clone)?)
    }

    fn remote(&self) -> Outcome<&Remote> {
        self.named.as_ref().map_or_else(|| Ok(&self.local()?.remote), Ok)
    }

    fn result(&self, given: &str) -> Outcome<Eval> {
        match ferrule_api::id::is_one_of("evl", given) {
            true => Ok(self.remote()?.get(&path_of(EVALS, given))?),
            false => report::read(Path::new(given)),
        }
    }

    fn latest(&self, filter: &EvalFilter, fits: impl Fn(&Eval) -> bool) -> Outcome<Option<Eval>> {
        let page: ferrule_api::Page<Eval> =
            self.remote()?.block_on(self.remote()?.client().get(EVALS, filter))?;
        page.items.into_iter().find(fits).map(|found| self.result(&found.id)).transpose()
    }
}

pub(crate) fn run(connection: &Connection, command: Command) -> Outcome<ExitCode> {
    let control = Control { named: connection.if_configured()?, local: OnceCell::new() };
    let is_good = match command {
        Command::Run(args) => run::run(&control, *args)?,
        Command::Compare { first, second, baseline, current, format } => {
            let [baseline, current] = [first.or(baseline), second.or(current)]
                .map(|given| control.result(&given.unwrap_or_default()));
            let comparison = Comparison::of(&baseline?, &current?);
            if comparison.shared_tasks == 0 {
                return Err("the two results have no task in common".into());
            }
            report::print_comparison(&comparison, &format)?;
            !comparison.regression
        }
        Command::Report { result, reports } => {
            let eval = match result {
                Some(given) => control.result(&given)?,
                None => control
                    .latest(&EvalFilter::default(), |_| true)?
                    .ok_or("there is no result yet; see `ferrule eval run --help`")?,
            };
            let baseline =
                reports.baseline.as_deref().map(|given| control.result(given)).transpose()?;
            report::deliver(
                &eval,
                baseline.map(|baseline| Comparison::of(&baseline, &eval)).as_ref(),
                &reports,
            )?;
            true
        }
    };
    Ok(if is_good { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
