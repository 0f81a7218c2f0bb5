//! The chart under both major versions of Helm.

use std::process::Command;

use super::validate;
use crate::support::{Home, Ran, run, tools};

fn helm(major: u8, words: &[&str]) -> Ran {
    let home = Home::new();
    run(Command::new(tools::path(&format!("helm/helm{major}")))
        .env("HOME", home.path(""))
        .env_remove("KUBECONFIG")
        .args(words)
        .arg(tools::in_repository("charts/ferrule")))
}

#[test]
#[ignore = "needs Helm: run scripts/test"]
fn every_documented_set_of_values_lints_renders_and_validates() {
    let sets: Vec<_> = std::fs::read_dir(tools::in_repository("charts/ferrule/ci"))
        .unwrap()
        .map(|entry| entry.unwrap().path().display().to_string())
        .collect();
    let mut rendered = String::new();
    for (major, values) in
        [3, 4].into_iter().flat_map(|major| sets.iter().map(move |values| (major, values)))
    {
        helm(major, &["lint", "--strict", "--values", values]).ok();
        rendered +=
            &helm(major, &["template", "ferrule", "--namespace", "ferrule", "--values", values])
                .ok();
    }
    for kind in [
        "MutatingWebhookConfiguration",
        "PodDisruptionBudget",
        "HorizontalPodAutoscaler",
        "NetworkPolicy",
        "Ingress",
        "ServiceMonitor",
        "Certificate",
    ] {
        assert!(rendered.contains(&format!("kind: {kind}\n")), "{kind}");
    }
    validate(&rendered);
    // Each flag that a template passes is one that the program has.
    let home = Home::new();
    let help =
        home.run(&["control", "serve", "--help"]).ok() + &home.run(&["worker", "--help"]).ok();
    for flag in rendered.lines().filter_map(|line| {
        line.trim()
            .trim_start_matches(['-', ' ', '"'])
            .split('=')
            .next()
            .filter(|_| line.contains(" --") || line.contains("\"--"))
    }) {
        assert!(help.contains(&format!("--{flag}")), "{flag}");
    }
}

#[test]
#[ignore = "needs Helm: run scripts/test"]
fn values_that_cannot_work_are_refused() {
    for (value, reason) in [
        ("control.replicas=2", "need PostgreSQL"),
        ("control.replica=2", "replica"),
        ("tls.source=secret", "tls."),
        ("ingress.enabled=true", "ingress.host"),
    ] {
        let ran = helm(4, &["template", "ferrule", "--set", value]);
        assert!(ran.code != Some(0) && ran.stderr.contains(reason), "{value}: {ran:?}");
    }
}
