//! `ferrule inject`.

use serde_json::{Value, json};

use super::{example, inject, injected, named, validate};
use crate::support::message;

fn names(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|item| item["name"].as_str().unwrap()).collect()
}

fn workloads() -> Vec<Value> {
    let (pod, selector) = (example(), json!({"matchLabels": {"ferrule.dev/inject": "enabled"}}));
    let template = json!({"metadata": pod["metadata"], "spec": pod["spec"]});
    let mut once = template.clone();
    once["spec"]["restartPolicy"] = json!("Never");
    let object = |version: &str, kind: &str, spec: Value| json!({"apiVersion": version, "kind": kind, "metadata": {"name": "a"}, "spec": spec});
    vec![
        object("apps/v1", "Deployment", json!({"selector": selector, "template": template})),
        object(
            "apps/v1",
            "StatefulSet",
            json!({"selector": selector, "serviceName": "a", "template": template}),
        ),
        object("batch/v1", "Job", json!({"template": once})),
        object(
            "batch/v1",
            "CronJob",
            json!({"schedule": "@daily", "jobTemplate": {"spec": {"template": once}}}),
        ),
        pod,
    ]
}

#[test]
fn the_agent_gets_addresses_and_only_the_sidecar_gets_secrets_and_sockets() {
    let spec = &injected(&example(), &[])["spec"];
    assert_eq!(
        names(&spec["initContainers"]),
        ["ferrule-egress", "ferrule-bridge", "ferrule-proxy"]
    );
    let (agent, sidecar) =
        (named(&spec["containers"], "agent"), named(&spec["initContainers"], "ferrule-proxy"));
    assert_eq!(named(&agent["env"], "OPENAI_BASE_URL")["value"], "http://127.0.0.1:8931/v1");
    assert!(agent["volumeMounts"].is_null() && agent["envFrom"].is_null());
    assert_eq!(
        names(&sidecar["volumeMounts"]),
        ["ferrule-journal", "ferrule-identity", "ferrule-socket-0", "ferrule-secret-0"]
    );
    assert_eq!(sidecar["restartPolicy"], "Always");
    assert_eq!(
        names(&injected(&example(), &["--plain-sidecar"])["spec"]["containers"]),
        ["agent", "notes", "ferrule-proxy"]
    );
    // In a Job the server must not be what the pod waits for.
    assert_eq!(
        names(&injected(&workloads()[2], &[])["spec"]["template"]["spec"]["containers"]),
        ["agent"]
    );
}

#[test]
fn twice_is_as_once_and_a_look_alike_is_replaced() {
    for (workload, flags) in workloads()
        .iter()
        .flat_map(|workload| [(workload, &[][..]), (workload, &["--plain-sidecar"][..])])
    {
        let once = injected(workload, flags);
        assert!(once.to_string().contains("--service-account-token"));
        assert_eq!(injected(&once, flags), once);
    }
    let mut pod = example();
    pod["spec"]["containers"]
        .as_array_mut()
        .unwrap()
        .push(json!({"name": "ferrule-proxy", "image": "does-nothing"}));
    assert_eq!(injected(&pod, &[]), injected(&example(), &[]));
}

#[test]
fn what_has_not_opted_in_is_printed_as_it_was_written() {
    let pod = |namespace: &str| {
        format!(
            "kind: Pod\nmetadata:\n  namespace: {namespace}  # a comment\n  annotations: {{ferrule.dev/agent: bot, a: 'yes', b: '0644', c: '1e3', d: 'on'}}\n\
        spec:\n  containers: [{{name: a, env: null, future: 1}}]\n  volumes: [{{name: v, secret: {{defaultMode: 0644}}}}]\n"
        )
    };
    let untouched = format!(
        "# A head\n---\nkind: Namespace\nmetadata: {{name: in, labels: {{ferrule.dev/inject: enabled}}}}\n---\n{}---\n",
        pod("out")
    );
    let printed = inject(&format!("{untouched}{}", pod("in")), &[]).ok();
    assert!(printed.starts_with(&untouched), "{printed}");
    assert_eq!(inject(&printed, &[]).ok(), printed);
    let again = message::parse(inject(&printed, &["--json"]).ok().lines().last().unwrap());
    let kept = &again["metadata"]["annotations"];
    assert_eq!(
        json!([kept["a"], kept["b"], kept["c"], kept["d"]]),
        json!(["yes", "0644", "1e3", "on"])
    );
    assert_eq!(
        json!([
            again["spec"]["volumes"][0]["secret"]["defaultMode"],
            again["spec"]["containers"][0]["future"]
        ]),
        json!([0o644, 1])
    );
}

#[test]
fn a_pod_that_cannot_be_held_is_refused_with_the_reason() {
    let annotation = |name: &str, value: Value| json!({"metadata": {"annotations": {format!("ferrule.dev/{name}"): value}}});
    let agent = |change: Value| {
        let mut containers = example()["spec"]["containers"].clone();
        json_patch::merge(&mut containers[0], &change);
        let token = json!({"name": "own", "projected": {"sources": [{"serviceAccountToken": {"audience": "ferrule", "path": "t"}}]}});
        json!({"spec": {"containers": containers, "volumes": [token]}})
    };
    for (change, reason) in [
        (
            json!({"metadata": {"labels": {"ferrule.dev/inject": "true"}}}),
            "`enabled` or `disabled`",
        ),
        (annotation("agent", Value::Null), "needs the annotation ferrule.dev/agent"),
        (annotation("agent", json!("$(TOKEN)")), "a name is"),
        (annotation("agnet", json!("bot")), "there is no annotation"),
        (annotation("port", json!(9000)), "put it in quotes"),
        (annotation("egress", json!("lock")), "`locked` or `open`"),
        (annotation("servers", json!("x: {command: sh}")), "a command goes into a container"),
        (annotation("stdio-servers", json!("other")), "no container `other`"),
        (annotation("stdio-servers", json!("agent")), "needs a `command`"),
        (json!({"spec": {"shareProcessNamespace": true}}), "could read the sidecar's memory"),
        (json!({"spec": {"hostNetwork": true}}), "the whole node"),
        (agent(json!({"ports": [{"containerPort": 8931}]})), "port 8931 is taken"),
        (
            agent(json!({"volumeMounts": [{"name": "ferrule-socket-0", "mountPath": "/s"}]})),
            "is the sidecar's",
        ),
        (agent(json!({"volumeMounts": [{"name": "own", "mountPath": "/s"}]})), "the sidecar's key"),
        (agent(json!({"envFrom": [{"secretRef": {"name": "upstream"}}]})), "for the sidecar alone"),
        (agent(json!({"securityContext": {"runAsUser": 0}})), "neither 0 nor"),
        (
            agent(json!({"securityContext": {"capabilities": {"add": ["CAP_NET_RAW"]}}})),
            "capabilities",
        ),
    ] {
        let mut pod = example();
        json_patch::merge(&mut pod, &change);
        let ran = inject(&pod.to_string(), &[]);
        assert!(
            ran.code == Some(2) && ran.stdout.is_empty() && ran.stderr.contains(reason),
            "{change}: {ran:?}"
        );
    }
}

#[test]
#[ignore = "needs the validator: run scripts/test"]
fn every_injected_kind_validates_strictly() {
    let all: String = workloads().iter().map(|workload| format!("---\n{workload}\n")).collect();
    validate(&(inject(&all, &[]).ok() + &inject(&all, &["--plain-sidecar"]).ok()));
}
