//! `ferrule policy check`.

use std::{
    error::Error,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use ferrule_engine::{Policy, text::visible};
use ferrule_proxy::authority::policy_file;
use serde_json::json;

use crate::output;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Exit 1 on warnings too
    #[arg(long)]
    strict: bool,
    /// Print one JSON object for each file
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<ExitCode, Box<dyn Error>> {
    let mut passes = true;
    for path in &args.files {
        let (document, name) = (policy_file::read(path)?, path.to_string_lossy());
        let policy = Policy::compile(&document);
        let problems = policy.as_ref().map_or_else(std::slice::from_ref, Policy::warnings);
        let hash = policy.as_ref().ok().map(Policy::hash);
        passes &= hash.is_some() && (problems.is_empty() || !args.strict);
        output::to_stdout(|out| {
            if args.json {
                let problems = problems.iter().map(|problem| {
                    let (line, column) = document.place(problem);
                    let severity = if problem.is_error { "error" } else { "warning" };
                    json!({"severity": severity, "line": line, "column": column, "message": problem.message, "help": problem.help})
                });
                let report = json!({"file": name, "valid": hash.is_some(), "policy_hash": hash, "problems": problems.collect::<Vec<_>>()});
                return Ok(output::json_line(out, &report)?);
            }
            for problem in problems {
                let _ = writeln!(io::stderr(), "{}\n", document.render(&name, problem));
            }
            Ok(hash.map_or(Ok(()), |hash| {
                writeln!(out, "{} is valid ({hash:.12}).", visible(&name))
            })?)
        })?;
    }
    Ok(if passes { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
