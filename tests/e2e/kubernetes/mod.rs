//! Injection, the chart, and an injected pod at work.

mod chart;
mod injection;
mod kubelet;
mod operations;
mod pod;

use serde_json::{Value, json};

use crate::support::{Home, Ran, message, run, tools};

/// An agent and a stdio server, with every annotation that changes the outcome.
fn example() -> Value {
    let user = |id: u32| json!({"runAsUser": id, "allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}});
    json!({
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {
            "name": "helper",
            "labels": {"ferrule.dev/inject": "enabled"},
            "annotations": {
                "ferrule.dev/agent": "bot", "ferrule.dev/stdio-servers": "notes", "ferrule.dev/secrets": "upstream", "ferrule.dev/egress": "locked",
                "ferrule.dev/servers": "tickets: {url: 'https://mcp.example.com/mcp', headers: {Authorization: 'Bearer ${TOKEN}'}}",
            },
        },
        "spec": {"containers": [
            {"name": "agent", "image": "agent", "securityContext": user(1000), "env": [{"name": "OPENAI_BASE_URL", "value": "https://elsewhere.test"}]},
            {"name": "notes", "image": "notes", "securityContext": user(1001), "command": ["notes"], "args": ["--all"]},
        ]},
    })
}

fn inject(manifest: &str, flags: &[&str]) -> Ran {
    let home = Home::new();
    home.run(&[&["inject", "-f", &home.write("manifest.yaml", manifest)], flags].concat())
}

#[track_caller]
fn injected(manifest: &Value, flags: &[&str]) -> Value {
    message::parse(&inject(&manifest.to_string(), &[flags, &["--json"]].concat()).ok())
}

#[track_caller]
fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    list.as_array()
        .unwrap()
        .iter()
        .find(|item| item["name"] == name)
        .unwrap_or_else(|| panic!("no {name} in {list}"))
}

/// Against the schemas of Kubernetes, with unknown fields refused.
#[track_caller]
fn validate(manifests: &str) {
    let home = Home::new();
    let ran = run(std::process::Command::new(tools::path("cluster/bin/kubernetes-validate"))
        .args(["--strict", &home.write("all.yaml", manifests)]));
    assert!(
        ran.code == Some(0)
            && ran.stdout.contains("passed for resource")
            && !ran.stdout.contains("ERROR"),
        "{ran:?}"
    );
}
