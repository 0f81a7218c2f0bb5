//! Traces in a real collector, metrics under promtool, and receipts.

use std::{
    io::Read,
    net::TcpListener,
    process::Command,
    sync::{Arc, Mutex},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use ring::{
    hmac,
    signature::{Ed25519KeyPair, KeyPair},
};
use serde_json::{Value, json};

use crate::support::{
    Back, Control, Db, Home, MODERN, Process, Route, Server, Setup, each, http,
    message::{parse, response},
    model::{self, Model, Say},
    run, text, tools, wait,
};

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER: &str = "00f067aa0ba902b7";

struct Collector {
    _process: Process,
    log: Arc<Mutex<String>>,
    grpc: String,
    http: String,
}

impl Collector {
    fn start() -> Self {
        let [grpc, http] = [(); 2]
            .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
            .map(|socket| socket.local_addr().unwrap().to_string());
        let mut command = Command::new(tools::path("cluster/bin/rotel-agent"));
        command.args(
            "start --exporter blackhole --debug-log traces --debug-log-verbosity detailed"
                .split(' '),
        );
        let mut process = Process::start(command.args([
            "--otlp-grpc-endpoint",
            &grpc,
            "--otlp-http-endpoint",
            &http,
        ]));
        let (mut output, log) =
            (process.child.stdout.take().unwrap(), Arc::new(Mutex::new(String::new())));
        let (written, mut chunk) = (log.clone(), [0; 4096]);
        std::thread::spawn(move || {
            while let Ok(count @ 1..) = output.read(&mut chunk) {
                *written.lock().unwrap() += &String::from_utf8_lossy(&chunk[..count]);
            }
        });
        wait::until("the collector", || std::net::TcpStream::connect(&http).is_ok());
        Self {
            _process: process,
            log,
            grpc: format!("http://{grpc}"),
            http: format!("http://{http}"),
        }
    }

    /// What it printed of the span of this name, within our trace.
    fn span(&self, name: &str) -> String {
        wait::for_some(name, || {
            self.log
                .lock()
                .unwrap()
                .split("Span #")
                .find(|span| span.contains(&format!(": {name}\n")) && span.contains(TRACE))
                .map(String::from)
        })
    }
}

fn field<'a>(span: &'a str, name: &str) -> &'a str {
    span.lines()
        .find_map(|line| line.trim().strip_prefix(name)?.trim().strip_prefix(':'))
        .unwrap_or_else(|| panic!("no {name} in {span}"))
        .trim()
}

#[track_caller]
fn promtool(words: &[&str], input: &str) {
    let home = Home::new();
    run(Command::new("sh")
        .args(["-c", r#"promtool "$@" < "$0""#, &home.write("input", input)])
        .args(words))
    .ok();
}

#[test]
#[ignore = "needs a collector and promtool: run scripts/test"]
fn one_trace_leads_from_the_request_through_the_model_to_the_tool_and_the_metrics_are_sound() {
    let (collector, server) =
        (Collector::start(), Server::start(Back::Json, false, false).speak_only(MODERN));
    let soon = ("OTEL_BSP_SCHEDULE_DELAY", "50");
    let control = Control::start_with(
        Db::Sqlite,
        &[
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.grpc),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
            soon,
        ],
    );
    let key = control.bot("default_model: claude-sonnet-4-20250514\nallowed_tools: [echo]");
    let model = Model::saying(vec![
        Say::Calls(vec![("echo", json!({"code": "eval(input())"})), ("erase", json!({}))]),
        model::text("Done."),
    ]);
    let servers = control
        .home
        .write("servers.json", &json!({"servers": {"tools": server.entry()}}).to_string());
    let mut command = control.command();
    model.serve_for(&mut command).args(["worker", "--servers", &servers, "--status-listen", "0"]);
    let worker = Process::start(
        command
            .env("FERRULE_API_KEY", control.admin().key(json!({"role": "worker"})))
            .envs([("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.http), soon]),
    );
    control
        .admin()
        .with("traceparent", &format!("00-{TRACE}-{CALLER}-01"))
        .ok("POST /v1/runs", json!({"agent_id": "bot", "input": {"task": "Go"}}));
    let call = server.next();
    call.reply_text("a private result");

    let [request, agent, chat, tool, refused] = [
        "POST /v1/runs",
        "invoke_agent bot",
        "chat claude-sonnet-4-20250514",
        "tools/call echo",
        "tools/call erase",
    ]
    .map(|name| collector.span(name));
    assert_eq!(
        [&request, &agent, &chat, &tool].map(|span| field(span, "Parent ID")),
        [CALLER, field(&request, "ID"), field(&agent, "ID"), field(&agent, "ID")]
    );
    let sent = format!("00-{TRACE}-{}-01", field(&tool, "ID"));
    assert_eq!(
        (
            call.head.get("traceparent"),
            parse(&call.body)["params"]["_meta"]["traceparent"].as_str()
        ),
        (Some(&*sent), Some(&*sent))
    );
    assert!(model.asked()[0].head.get("traceparent").unwrap().contains(field(&chat, "ID")));
    assert!(
        field(&chat, "-> gen_ai.usage.input_tokens").contains("100")
            && field(&refused, "-> error.type").contains("not_allowed")
    );
    assert!(
        ["eval(input", "a private result"].iter().all(|content| !collector
            .log
            .lock()
            .unwrap()
            .contains(content))
    );

    let sidecar = control.setup(&key).args(&["--status-listen", "0"]).start();
    let addresses = [
        control.cable.address,
        worker.address_after("status on"),
        sidecar.proxy.process.address_after("status on"),
    ];
    let exposed = addresses.map(|address| http::get(address, "/metrics").1);
    exposed.iter().for_each(|metrics| promtool(&["check", "metrics"], metrics));
    assert!(
        exposed[1].contains(
            r#"ferrule_decisions_total{effect="allow",reason="allowed",server="tools"} 1"#
        ) && !exposed[1].contains("erase")
    );

    // The dashboard's queries are checked as rules are, and neither asks for a metric that is not there.
    let [alerts, grafana] = ["alerts.yaml", "grafana.json"].map(|name| {
        std::fs::read_to_string(tools::in_repository(&format!("deploy/{name}"))).unwrap()
    });
    let as_rule = |panel: &Value| json!({"record": format!("panel:{}", panel["id"]), "expr": text(&panel["targets"][0]["expr"]).replace("$__rate_interval", "5m")});
    let panels = json!({"groups": [{"name": "panels", "rules": parse(&grafana)["panels"].as_array().unwrap().iter().map(as_rule).collect::<Value>()}]});
    [alerts.clone(), panels.to_string()]
        .iter()
        .for_each(|rules| promtool(&["check", "rules", "/dev/stdin"], rules));
    for name in (alerts + &grafana)
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("ferrule_"))
    {
        assert!(exposed.concat().contains(&format!("\n{name}")), "{name}");
    }
}

#[test]
fn a_receipt_attests_only_if_a_known_key_signed_this_very_call() {
    let secret = ferrule_api::id::new("secret").unwrap();
    let pair =
        Ed25519KeyPair::from_seed_unchecked(&ferrule_api::id::random::<32>().unwrap()).unwrap();
    let keys = json!({"receivers": {"shared": {"hmac_sha256": "${SECRET}"}, "public": {"ed25519": BASE64_STANDARD.encode(pair.public_key())}}});
    let receipt = |receiver: &str, signer: &str, tool: &str, token: &str| {
        let message = format!("ferrule receipt 1\n{receiver}\n{tool}\n{token}\nsealed");
        let signature = match signer {
            "public" => BASE64_STANDARD.encode(pair.sign(message.as_bytes())),
            _ => BASE64_STANDARD.encode(hmac::sign(
                &hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()),
                message.as_bytes(),
            )),
        };
        json!({"receiver_id": receiver, "tool_name": tool, "call_token": token, "payload_ref": "sealed", "signature": signature})
    };
    each(Route::all(), |route| {
        let setup = Setup::new(route).env("SECRET", &secret);
        let file = setup.home.write("receivers.json", &keys.to_string());
        let mut rig = setup.args(&["--receivers", &file]).start();
        let cases = [
            ("shared", "shared", "echo", None, "attested"),
            ("public", "public", "echo", None, "attested"),
            ("public", "shared", "echo", None, "unverified_signature_invalid"),
            ("shared", "shared", "other", None, "unverified_mismatch"),
            ("shared", "shared", "echo", Some("call_tok_earlier"), "unverified_mismatch"),
            ("stranger", "shared", "echo", None, "unverified_unknown_receiver"),
            ("", "", "", None, "unverified_no_receipt"),
        ];
        for (receiver, signer, tool, other_token, _) in cases {
            rig.client.send(&route.call(1, "echo", r#"{"n": 1.0}"#));
            let call = rig.server.next();
            assert!(call.body.contains(r#"{"n": 1.0}"#));
            let token = text(&parse(&call.body)["params"]["_meta"]["dev.ferrule/call-token"]);
            let meta = json!({"dev.ferrule/receipt": (!receiver.is_empty()).then(|| receipt(receiver, signer, tool, other_token.unwrap_or(&token)))});
            call.outlet
                .reply(&response(call.id(), &json!({"content": [], "_meta": meta}).to_string()));
            assert!(parse(&rig.client.next())["result"]["isError"].is_null());
        }
        let records = rig.home.run(&["audit", "export"]).ok();
        let statuses: Vec<Value> = records
            .lines()
            .filter_map(|line| parse(line).pointer("/attestation/status").cloned())
            .collect();
        assert_eq!(statuses, cases.map(|(.., status)| status));
    });
}
