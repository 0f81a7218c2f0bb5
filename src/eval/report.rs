//! A result for a terminal, and as files.

use std::{
    fs,
    io::{Read, Write},
    path::{Path, PathBuf},
};

use ferrule_api::evals::{Comparison, Eval, Trial};
use ferrule_engine::text::visible;
use serde::Serialize;

use super::Reports;
use crate::{
    input,
    junit::{self, Case, Suite},
    output::{self, Table},
    remote::{Format, Outcome},
};

const MAX_REPORT_BYTES: u64 = 64 << 20;

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    eval: &'a Eval,
    comparison: Option<&'a Comparison>,
}

pub(super) fn checked_path(given: &str) -> Result<PathBuf, &'static str> {
    let is_known = [".json", ".xml", ".html"].iter().any(|end| given.ends_with(end));
    is_known.then(|| given.into()).ok_or("its name must end in .json, .xml or .html")
}

pub(super) fn read(path: &Path) -> Outcome<Eval> {
    let mut text = String::new();
    fs::File::open(path)
        .and_then(input::as_utf8)
        .and_then(|file| file.take(MAX_REPORT_BYTES).read_to_string(&mut text))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let eval: Eval =
        serde_json::from_str(&ferrule_engine::document::plain_json(&text)).map_err(|why| {
            format!("{} is not a JSON report of `ferrule eval`: {why}", path.display())
        })?;
    if eval.format == Eval::FORMAT {
        Ok(eval)
    } else {
        Err(format!("{} is of a later format; upgrade Ferrule", path.display()).into())
    }
}

pub(super) fn deliver(eval: &Eval, comparison: Option<&Comparison>, reports: &Reports) -> Outcome {
    let report = Report { eval, comparison };
    for path in &reports.output {
        let text = match path.extension().and_then(|extension| extension.to_str()) {
            Some("html") => ferrule_evals::html(eval, comparison),
            Some("xml") => as_junit(eval, comparison),
            _ => serde_json::to_string_pretty(&report)? + "\n",
        };
        path.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| fs::write(path, text))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    if reports.format.json {
        return reports.format.print(&report, "");
    }
    let mut table =
        Table::new([("TASK", 24), ("RESULT", 6), ("SCORE", 5), ("CENTS", 7), ("WHY", 0)]);
    output::to_stdout(|out| {
        for trial in &eval.trials {
            let result = if trial.passed {
                "passed"
            } else if trial.has_error() {
                "ERROR"
            } else {
                "FAILED"
            };
            table.row(
                out,
                [
                    &trial.task_id,
                    result,
                    &format!("{:.2}", trial.score),
                    &format!("{:.2}", trial.cost_cents),
                    &trial.why_not_passed(),
                ],
            )?;
        }
        let chance = eval.certainty();
        let errors = if eval.errors > 0 {
            format!(
                " A scorer could not run in {}.",
                ferrule_engine::text::several(eval.errors, "trial")
            )
        } else {
            String::new()
        };
        let summary = format!(
            "{} version {} passed {:.0}% of {} ({chance}), and the floor is {}%.{errors} The result is {}.",
            eval.agent,
            eval.agent_version,
            eval.pass_rate,
            eval.setting.suite,
            eval.setting.min_pass_rate,
            eval.id
        );
        Ok(writeln!(out, "\n{}", visible(&summary))?)
    })?;
    comparison.map_or(Ok(()), |comparison| print_comparison(comparison, &reports.format))
}

pub(super) fn print_comparison(it: &Comparison, format: &Format) -> Outcome {
    format.print(it, &it.summary())?;
    let tasks = [("Worse", &it.worse_tasks), ("Better", &it.better_tasks)]
        .into_iter()
        .filter(|(_, tasks)| !tasks.is_empty());
    let changes = it
        .differences
        .iter()
        .map(|change| format!("  {}: {} -> {}", change.dimension, change.before, change.after));
    let mut lines = tasks
        .map(|(how, tasks)| format!("  {how}: {}", tasks.join(", ")))
        .chain(changes)
        .filter(|_| !format.json);
    lines.try_for_each(|line| format.print(&(), &line))
}

fn as_junit(eval: &Eval, comparison: Option<&Comparison>) -> String {
    let case = |(place, trial): (usize, &Trial)| {
        let earlier =
            eval.trials.iter().take(place).filter(|other| other.task_id == trial.task_id).count();
        let name = if eval.total_trials > eval.tasks {
            format!("{} #{}", trial.task_id, earlier + 1)
        } else {
            trial.task_id.clone()
        };
        Case {
            name,
            failure: (!trial.passed).then(|| trial.why_not_passed()),
            is_error: trial.has_error(),
        }
    };
    let against = comparison.map(|it| Case {
        name: "no regression".into(),
        failure: it.regression.then(|| it.summary()),
        is_error: false,
    });
    junit::report(&[Suite {
        name: eval.setting.suite.clone(),
        cases: eval.trials.iter().enumerate().map(case).chain(against).collect(),
    }])
}
