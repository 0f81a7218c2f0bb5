//! `ferrule policy test`.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use ferrule_engine::{
    Decision, Effect, Policy, Reason,
    document::Document,
    history::{Past, Simulation},
    redact,
};
use ferrule_proxy::{Home, Servers, authority::policy_file};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Value, json};

use crate::junit::{self, Case, Suite};
use crate::{
    input,
    output::{self, word},
    remote::{Format, Outcome},
};

const SERVER_WAIT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[arg(required = true, value_name = "POLICY")]
    policies: Vec<PathBuf>,
    /// The cases, if they are not beside the policy
    #[arg(long, value_name = "FILE")]
    cases: Option<PathBuf>,
    /// Start these servers, and fail on a name in the policy that none of their tools has
    #[arg(long, value_name = "FILE")]
    servers: Option<PathBuf>,
    /// Fail on a rule that no case reaches, too
    #[arg(long)]
    strict: bool,
    /// Also write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

/// A mistyped key must not leave something unchecked, so those of the call are named too.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Expectation {
    expect: Effect,
    name: Option<String>,
    reason_code: Option<Reason>,
    rule: Option<String>,
    #[serde(default, rename = "tool")]
    _tool: IgnoredAny,
    #[serde(default, rename = "arguments")]
    _arguments: IgnoredAny,
    #[serde(default, rename = "result")]
    _result: IgnoredAny,
    #[serde(default, rename = "run")]
    _run: IgnoredAny,
    #[serde(default, rename = "agent")]
    _agent: IgnoredAny,
    #[serde(default, rename = "server")]
    _server: IgnoredAny,
    #[serde(default, rename = "method")]
    _method: IgnoredAny,
    #[serde(default, rename = "time")]
    _time: IgnoredAny,
    #[serde(default, rename = "approved")]
    _approved: IgnoredAny,
}

pub(super) fn run(args: &Args) -> Outcome<ExitCode> {
    let tools = args.servers.as_deref().map(listed_tools).transpose()?;
    let mut suites = Vec::new();
    // `policies/*.yaml` also names the files of cases.
    for path in args
        .policies
        .iter()
        .filter(|path| args.policies.len() == 1 || !path.to_string_lossy().ends_with(".test.yaml"))
    {
        let (policy, name) = (policy_file::load(path)?, path.display().to_string());
        let (mut cases, unreached) = run_cases(path, &policy, args.cases.as_deref())?;
        let (count, failed) = (cases.len(), |name: String, why: &str| Case {
            name,
            failure: Some(why.into()),
            is_error: false,
        });
        cases.extend((count == 0).then(|| {
            failed(
                "cases".into(),
                &format!(
                    "there are none; write some in {}",
                    path.with_extension("test.jsonl").display()
                ),
            )
        }));
        cases.extend(
            unreached
                .iter()
                .filter(|_| args.strict)
                .map(|id| failed(format!("rule {id}"), "no case reaches it")),
        );
        let unknown = tools.iter().flat_map(|tools| policy.patterns_unmatched_by(tools));
        cases.extend(
            unknown.map(|pattern| failed(format!("tool {pattern}"), "no server has such a tool")),
        );
        let failures: Vec<(&str, &str)> =
            cases.iter().filter_map(|case| Some((&*case.name, case.failure.as_deref()?))).collect();
        if !args.format.json {
            failures.iter().try_for_each(|(case, why)| {
                args.format.print(&(), &format!("FAIL {name}: {case}: {why}"))
            })?;
            unreached.iter().filter(|_| !args.strict).try_for_each(|id| {
                args.format.print(&(), &format!("{name}: no case reaches the rule `{id}`"))
            })?;
        }
        let listed: Vec<Value> =
            failures.iter().map(|(case, why)| json!({"case": case, "message": why})).collect();
        let summary = json!({"policy": name, "passed": failures.is_empty(), "cases": count, "failures": listed, "unreached_rules": unreached});
        args.format
            .print(&summary, &format!("{name}: {count} cases, {} failed", failures.len()))?;
        suites.push(Suite { name, cases });
    }
    if let Some(path) = &args.junit {
        fs::write(path, junit::report(&suites))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    Ok(ExitCode::from(u8::from(
        suites.is_empty()
            || suites.iter().flat_map(|suite| &suite.cases).any(|case| case.failure.is_some()),
    )))
}

/// With the ids of the rules that no case reached. Cases follow one another as a run's calls do.
fn run_cases(
    path: &Path,
    policy: &Policy,
    named: Option<&Path>,
) -> Outcome<(Vec<Case>, BTreeSet<String>)> {
    let in_tests = path.with_file_name("tests").join(path.file_name().unwrap_or_default());
    let beside = [
        path.with_extension("test.jsonl"),
        path.with_extension("test.yaml"),
        in_tests.with_extension("jsonl"),
        in_tests.with_extension("yaml"),
    ];
    let files = named.map_or_else(
        || beside.into_iter().filter(|file| file.is_file()).collect(),
        |file| vec![file.to_owned()],
    );
    let (mut cases, mut unreached): (Vec<Case>, BTreeSet<String>) =
        (Vec::new(), policy.rule_ids().map(String::from).collect());
    for file in files {
        let mut simulation = super::simulation(path, Simulation::RUNS)?;
        let mut take = |place: String, text: &str, call: Past<'_>| -> Outcome {
            let expected: Expectation = serde_json::from_str(text).map_err(|why| {
                format!("{}, {place}: {}", file.display(), redact::text(&why.to_string()))
            })?;
            let decision = simulation.decide(policy, &call);
            decision.rules_reached().for_each(|id| _ = unreached.remove(id));
            let name = format!(
                "{place} ({})",
                redact::text(expected.name.as_deref().unwrap_or(&call.tool))
            );
            cases.push(Case { name, failure: expected.failure(&decision), is_error: false });
            Ok(())
        };
        if !file.extension().is_some_and(|extension| {
            ["yaml", "yml", "json"].iter().any(|known| extension.eq_ignore_ascii_case(known))
        }) {
            input::for_each_call(&file, |line, text, call| {
                take(format!("line {line}"), text, call)
            })?;
            continue;
        }
        let document = Document::decode(
            &ferrule_api::document_bytes(&file)
                .map_err(|error| format!("cannot read {}: {error}", file.display()))?,
        );
        let listed: Option<Vec<Value>> = document.parse().map_err(|problem| {
            format!(
                "the cases are not valid\n{}",
                document.render(&file.to_string_lossy(), &problem)
            )
        })?;
        for (text, number) in listed.iter().flatten().map(Value::to_string).zip(1..) {
            let call = Past::read(&text, None)
                .map_err(|why| format!("{}, case {number}: {why}", file.display()))?;
            take(
                format!("case {number}"),
                &text,
                call.ok_or_else(|| format!("{}, case {number}: it is no call", file.display()))?,
            )?;
        }
    }
    Ok((cases, unreached))
}

impl Expectation {
    fn failure(&self, decision: &Decision) -> Option<String> {
        let wanted = match (self.reason_code, &self.rule) {
            _ if self.expect != decision.effect => word(&self.expect),
            (Some(reason), _) if reason != decision.reason_code => word(&reason),
            (_, Some(rule)) if !decision.rules_reached().any(|id| id == rule) => {
                format!("the rule `{rule}` to match")
            }
            _ => return None,
        };
        Some(
            format!(
                "expected {wanted}, and got {} ({}). {}",
                word(&decision.effect),
                word(&decision.reason_code),
                decision.message
            )
            .trim_end()
            .into(),
        )
    }
}

fn listed_tools(path: &Path) -> Outcome<Vec<(String, String)>> {
    let (home, mut tools) = (Home::locate()?, Vec::new());
    for server in Servers::read(path, &home)?.all {
        let _progress = output::waiting(&format!("starting {}", server.name));
        let probed = server
            .probe(&home, SERVER_WAIT)
            .map_err(|why| format!("server `{}`: {why}", server.name))?;
        tools.extend(probed.tools.into_iter().map(|tool| (server.name.clone(), tool)));
    }
    Ok(tools)
}
