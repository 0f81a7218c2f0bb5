//! The tour's scenes with the control service.

use std::fs;

use serde_json::json;

use super::{
    Fallible,
    stage::{Stage, say, show},
};

const AGENT: &str = "name: scribe\nallowed_tools: [read_note]\n";

pub(super) async fn run(stage: &Stage) -> Fallible<()> {
    say("\nFor a fleet, the policy comes from the control service\n");
    show(AGENT);
    fs::write(stage.path("scribe.yaml"), AGENT)?;
    let mut control = stage.start_control().await?;
    stage.ferrule(&["apply", "-f", "scribe.yaml"]).await?;
    stage
        .ferrule_into(&["key", "create", "--role", "sidecar", "--agent", "scribe"], "scribe.key")
        .await?;
    let agent = stage.start_agent(&["--agent", "scribe", "--key-file", "scribe.key"]).await?;

    say("\nControl is killed, and the proxy goes on deciding");
    control.kill().await?;
    let read = agent.call("read_note", json!({"name": "minutes"})).await?;
    let delete = agent.call("delete_note", json!({"name": "minutes"})).await?;
    stage.check(
        read.decision.is_null() && delete.refused_for("not_allowed"),
        "the read ran and the deletion did not",
    );

    say("\nControl comes back, and its audit catches up");
    let _control = stage.start_control().await?;
    agent.leave().await?;
    let listed =
        String::from_utf8(stage.ferrule(&["audit", "list", "--tool", "read_note"]).await?.stdout)?;
    stage
        .check(listed.matches("read_note").count() == 1, "the call made in between is there, once");
    stage.check(
        stage.ferrule(&["audit", "verify"]).await?.status.success(),
        "the signed chain holds",
    );
    Ok(())
}
