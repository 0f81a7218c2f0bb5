//! Scorers that look at what a run left behind, and do not take the model's word.

use std::process::Stdio;

use rmcp::{ServiceExt, model::CallToolRequestParams};
use serde_json::Value;

use super::Finding;
use crate::{
    Result,
    drive::{Stage, Trace},
    program, said,
    suite::Task,
    workspace::Workspace,
};

const RUNNERS: [(&str, &str); 2] = [("Cargo.toml", "run_cargo_test"), ("package.json", "run_jest")];
const PULL_REQUEST_TOOLS: [&str; 3] = ["create_pull_request", "create_merge_request", "create_pr"];

fn workspace<'a>(stage: &'a Stage<'_>) -> Result<&'a Workspace> {
    stage.workspace.as_ref().ok_or("it needs a `workspace` in the suite".into())
}

/// A task expects some (`true`), none (`false`), or exactly those of a list.
pub(super) async fn files_changed(stage: &Stage<'_>, task: &Task) -> Result<Finding> {
    let changed = workspace(stage)?.changed_files().await?;
    let reason = if changed.is_empty() {
        "no file changed".into()
    } else {
        format!("{} changed", changed.join(", "))
    };
    let expected: Vec<String> =
        match task.expected.get("files_changed").unwrap_or(&Value::Bool(true)) {
            Value::Bool(some) => return Ok(Finding::of(*some != changed.is_empty(), reason)),
            list => serde_json::from_value(list.clone())
                .map_err(|_| "`expected.files_changed` must be true, false or a list of paths")?,
        };
    let shared = changed.iter().filter(|path| expected.contains(path)).count();
    let either = changed.len() + expected.len() - shared;
    Ok(Finding {
        passed: shared == either,
        score: if either == 0 { 1.0 } else { shared as f64 / either as f64 },
        reason,
    })
}

/// A new branch at the workspace's origin counts, as does a call to a forge that succeeded.
pub(super) async fn pr_created(stage: &Stage<'_>, task: &Task, trace: &Trace) -> Result<Finding> {
    let expected = task
        .expected
        .get("pr_created")
        .map_or(Some(true), Value::as_bool)
        .ok_or("`expected.pr_created` must be true or false")?;
    let opened = trace
        .steps
        .iter()
        .find(|step| step.status == "completed" && PULL_REQUEST_TOOLS.contains(&&*step.tool_name));
    let pushed = match &stage.workspace {
        Some(workspace) => workspace.pushed_branches().await?,
        None => Vec::new(),
    };
    let made = opened
        .map(|step| format!("{} succeeded", step.tool_name))
        .or(pushed.first().map(|branch| format!("{branch} was pushed")));
    Ok(Finding::of(
        made.is_some() == expected,
        made.unwrap_or("no branch was pushed, and no request opened".into()),
    ))
}

/// Through the toolbox's server, since the code is the agent's and belongs in its sandbox.
pub(super) async fn tests(stage: &Stage<'_>, tool: Option<&str>) -> Result<Finding> {
    let folder = workspace(stage)?.path();
    let usual = RUNNERS
        .into_iter()
        .find(|(file, _)| folder.join(file).exists())
        .map_or("run_pytest", |(_, tool)| tool);
    let mut server = program::ferrule(&folder)?;
    let mut server = server
        .args(["toolbox", "tests", "--workspace", "."])
        .stderr(Stdio::null())
        .spawn()
        .map_err(said)?;
    let streams =
        server.stdout.take().zip(server.stdin.take()).ok_or("the tests' server has no streams")?;
    let call = async {
        let client =
            ().serve(streams)
                .await
                .map_err(|why| format!("`ferrule toolbox tests` does not start: {why}"))?;
        let result = client
            .call_tool(
                CallToolRequestParams::new(tool.unwrap_or(usual).to_owned())
                    .with_arguments(Default::default()),
            )
            .await
            .map_err(said);
        let _ = client.cancel().await;
        result
    };
    let result = tokio::time::timeout(stage.runner.timeout(), call)
        .await
        .map_err(|_| "it took over the suite's `timeout_ms`")??;
    let text: String =
        result.content.iter().filter_map(|part| Some(part.as_text()?.text.as_str())).collect();
    let (first, last) = (
        text.lines().next().unwrap_or_default(),
        text.lines().rfind(|line| !line.trim().is_empty()).unwrap_or_default(),
    );
    match result.is_error == Some(true) {
        true if !first.contains("ended with exit code") && !first.contains("time limit") => {
            Err(text)
        }
        has_failed => Ok(Finding::of(
            !has_failed,
            if first == last { first.into() } else { format!("{first} {last}") },
        )),
    }
}
