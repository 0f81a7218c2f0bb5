//! The webhook, a sidecar's token, and an injected pod at work.

use std::{
    fs,
    net::{Ipv4Addr, TcpListener},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    time::Duration,
};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use ferrule_api::http::{Http, read_whole};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{example, injected, kubelet::Kubelet, named};
use crate::support::{
    Back, Control, Db, Home, Process, Receiver, Server, http, message, on_each_database, run, text,
    tools, wait,
};

on_each_database!(a_token_counts_only_if_the_agent_lists_it_and_the_cluster_vouches);

const BOT: &str =
    "service_accounts: [team/helper*]\nallowed_tools: [read_note]\ndenied_tools: [delete_note]";
const ACCOUNT: &str = "system:serviceaccount:team:helper";

/// Control with its second listener, and a scripted API server that gives one of three answers.
struct Cluster {
    control: Control,
    files: Home,
    url: String,
    reviews: Receiver,
    answer: Arc<AtomicU8>,
}

impl Cluster {
    fn start(db: Db) -> Self {
        let (files, answer) = (Home::new(), Arc::new(AtomicU8::new(0)));
        let chosen = answer.clone();
        let reviews = Receiver::start(move |_| {
            let audience =
                ["ferrule", "https://kubernetes.default.svc", ""][usize::from(chosen.load(SeqCst))];
            let status = json!({"status": {"authenticated": true, "audiences": [audience], "user": {"username": ACCOUNT}}});
            (if audience.is_empty() { 500 } else { 201 }, status.to_string())
        });
        certify(&files);
        files.write("token", "controls-own");
        let [folder, cert, key] =
            ["", "tls.crt", "tls.key"].map(|name| files.path(name).display().to_string());
        let flags = [
            ("--cluster-listen", "0"),
            ("--cluster-cert", &cert),
            ("--cluster-key", &key),
            ("--sidecar-ca", &cert),
            ("--kubernetes-url", &reviews.url),
            ("--kubernetes-credentials", &folder),
        ];
        let control = Control::start_with(db, &flags);
        control.apply(BOT);
        let url = wait::for_some("the second listener", || {
            Some(
                control
                    .process
                    .lock()
                    .unwrap()
                    .as_ref()?
                    .stderr()
                    .split_once("served on ")?
                    .1
                    .lines()
                    .next()?
                    .to_owned(),
            )
        });
        Self { control, files, url, reviews, answer }
    }

    fn ca(&self) -> String {
        self.files.path("tls.crt").display().to_string()
    }

    fn review(&self, path: &str, pod: &Value) -> Result<Value, String> {
        let request = json!({"uid": "1", "kind": {"group": "", "version": "v1", "kind": "Pod"}, "resource": {"group": "", "version": "v1", "resource": "pods"},
            "namespace": "team", "operation": "CREATE", "userInfo": {}, "object": pod});
        let review = json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request}).to_string();
        let (client, wait) =
            (Http::trusting(false, Some(self.ca().as_ref()))?, Duration::from_secs(30));
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(
            async {
                let answer = client
                    .open(
                        ::http::Request::post(format!("{}{path}", self.url))
                            .body(review.into())
                            .unwrap(),
                        wait,
                    )
                    .await?;
                Ok(serde_json::from_slice::<Value>(
                    &read_whole(answer.into_body(), 1 << 20, wait).await?,
                )
                .unwrap()["response"]
                    .take())
            },
        )
    }
}

fn certify(files: &Home) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    files.write("tls.key", &made.signing_key.serialize_pem());
    files.write("tls.crt", &made.cert.pem());
}

fn token(account: &str) -> String {
    let claims = json!({"sub": account, "jti": ferrule_api::id::new("id").unwrap()});
    [json!({"alg": "RS256"}), claims, json!("signature")]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".")
}

#[test]
fn the_webhook_does_as_the_command_does_and_follows_its_certificate() {
    let cluster = Cluster::start(Db::Sqlite);
    let (mut pod, answer) = (example(), cluster.review("/inject", &example()).unwrap());
    let patch = base64::prelude::BASE64_STANDARD.decode(text(&answer["patch"])).unwrap();
    json_patch::patch(&mut pod, &serde_json::from_slice::<json_patch::Patch>(&patch).unwrap())
        .unwrap();
    assert_eq!(
        (&answer["uid"], pod),
        (&json!("1"), injected(&example(), &["--sidecar-ca", &cluster.ca()]))
    );

    let plain = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"generateName": "a-"}, "spec": {"containers": [{"name": "a"}]}});
    let [passed, refused] =
        ["/inject", "/inject/namespace"].map(|path| cluster.review(path, &plain).unwrap());
    assert_eq!(
        json!([passed["allowed"], passed["patch"], refused["allowed"]]),
        json!([true, null, false])
    );
    assert!(text(&refused["status"]["message"]).contains("ferrule.dev/agent"));

    certify(&cluster.files);
    wait::until("the new certificate", || cluster.review("/inject", &plain).is_ok());
}

fn a_token_counts_only_if_the_agent_lists_it_and_the_cluster_vouches(db: Db) {
    let cluster = Cluster::start(db);
    cluster
        .control
        .admin()
        .ok("POST /v1/registry/agents", json!({"name": "other", "allowed_tools": ["*"]}));
    let attach = |account: &str, agent: &str| {
        let introduction =
            json!({"sidecar_id": "0123456789abcdef", "agent": agent, "host": "h", "version": "0"});
        cluster
            .control
            .with_key(&token(account))
            .with("x-ferrule-agent", agent)
            .ask("POST /v1/sidecars", introduction)
            .0
    };
    assert_eq!(
        [
            attach(ACCOUNT, "other"),
            attach("system:serviceaccount:stranger:helper", "bot"),
            attach(ACCOUNT, "bot")
        ],
        [401, 401, 200]
    );
    let (head, review) = cluster.reviews.next();
    assert_eq!(
        (head.get("authorization"), &message::parse(&review)["spec"]["audiences"]),
        (Some("Bearer controls-own"), &json!(["ferrule"]))
    );
    // It claims a listed account, and the API server knows it as another.
    assert_eq!(attach("system:serviceaccount:team:helper-two", "bot"), 401);
    assert_eq!(
        [1, 2].map(|answer| {
            cluster.answer.store(answer, SeqCst);
            attach(ACCOUNT, "bot")
        }),
        [401, 503]
    );
}

#[test]
#[ignore = "needs namespaces and the real clients: run scripts/test"]
fn an_injected_pod_passes_an_allowed_call_stops_a_denied_one_and_leaves_no_record_behind() {
    let (cluster, tickets) = (
        Cluster::start(Db::Sqlite),
        Server::start(Back::Json, false, false).speak_only(crate::support::MODERN),
    );
    let [port, status_port] = [(); 2]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|socket| socket.local_addr().unwrap().port());
    let mut pod = example();
    let notes = json!({"name": "notes", "command": ["ferrule", "demo"], "args": ["--notes-server", "/run/notes"], "volumeMounts": [{"name": "notes", "mountPath": "/run/notes"}]});
    let agent =
        json!({"name": "agent", "command": [tools::python(2), tools::fixture("pod_agent.py")]});
    let annotations = json!({"ferrule.dev/port": port.to_string(), "ferrule.dev/status-port": status_port.to_string(), "ferrule.dev/egress": null,
        "ferrule.dev/servers": json!({"tickets": {"url": tickets.url(), "headers": {"x-key": "${TOKEN}"}}}).to_string()});
    json_patch::merge(
        &mut pod,
        &json!({"metadata": {"annotations": annotations}, "spec": {"containers": [agent, notes], "volumes": [{"name": "notes", "emptyDir": {}}]}}),
    );
    let pod =
        injected(&pod, &["--sidecar-control-url", &cluster.url, "--sidecar-ca", &cluster.ca()]);
    let kubelet = Kubelet::admit(pod, &token(ACCOUNT), vec![("TOKEN", "for-the-sidecar".into())]);
    kubelet.node.write("notes/plan", "Launch on Friday.");
    run(&mut kubelet.container("ferrule-bridge")).ok();

    cluster.answer.store(2, SeqCst);
    let mut sidecar = Process::start(&mut kubelet.container("ferrule-proxy"));
    sidecar.wait_for_stderr("listening on");
    let probe =
        &named(&kubelet.pod["spec"]["initContainers"], "ferrule-proxy")["startupProbe"]["httpGet"];
    let is_started = || {
        http::get(
            (Ipv4Addr::LOCALHOST, probe["port"].as_u64().unwrap() as u16).into(),
            &text(&probe["path"]),
        )
        .0 == 200
    };
    assert!(!is_started());
    cluster.answer.store(0, SeqCst);
    wait::until("the startup probe", is_started);

    let _server = Process::start(&mut kubelet.container("notes"));
    let seen = message::parse(&run(&mut kubelet.container("agent")).ok());
    assert_eq!(
        seen,
        json!({"read_note": "Launch on Friday.", "delete_note": "denied", "sees_the_sidecars_files": false, "has_the_secret": false})
    );
    assert!(kubelet.node.path("notes/plan").exists());

    sidecar.signal(Signal::TERM);
    assert!(sidecar.wait_for_exit().success());
    let admin = cluster.control.admin();
    assert_eq!(
        json!([
            admin.get("/v1/audit?action=tool.denied")["total"],
            admin.get("/v1/sidecars")["sidecars"][0]["state"]
        ]),
        json!([1, "closed"])
    );
    assert!(sidecar.stderr().lines().all(|line| message::parse(line)["message"].is_string()));
    assert!(fs::exists(kubelet.node.path("ferrule-journal/home/journal")).unwrap());
}

#[test]
#[ignore = "needs root, for network namespaces with several users: run scripts/test"]
fn under_the_egress_lock_only_the_sidecar_and_the_server_get_out() {
    let pod = injected(&example(), &[]);
    let [lock, sidecar] =
        ["ferrule-egress", "ferrule-proxy"].map(|name| named(&pod["spec"]["initContainers"], name));
    let as_root: &[&str] =
        if rustix::process::geteuid().is_root() { &[] } else { &["sudo", "--non-interactive"] };
    let mut command = Command::new("env");
    command.args(as_root).args([
        "unshare",
        "--net",
        &tools::python(2),
        &tools::fixture("egress.py"),
        &lock["command"].to_string(),
    ]);
    let seen = message::parse(
        &run(command.args(["1000", "1001", &sidecar["securityContext"]["runAsUser"].to_string()]))
            .ok(),
    );
    let (all, inside) = (json!(["loopback", "tcp4", "udp4", "tcp6", "udp6"]), json!(["loopback"]));
    assert_eq!(
        seen,
        json!({"before": [all, all, all], "after": [inside, all, all], "still_answers": true})
    );
}
