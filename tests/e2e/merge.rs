//! `--servers`: each server at a path of its own, and all of them as one.

use serde_json::{Value, json};

use crate::support::message::{
    cancellation, error_for, notification, parse, progress, raw, refusal_of, request, response,
    text_response,
};
use crate::support::{Back, Client, Front, Home, LEGACY, MODERN, Proxy, Route, Server, each, wait};

const POLICY: &str = "allowed_tools: [echo, only_*]\ndenied_tools: [new/only_denied]\napproval_required: [only_asked]\napprovals: {hold_seconds: 30}";

struct Several {
    route: Route,
    client: Client,
    proxy: Proxy,
    old: Server,
    new: Server,
    home: Home,
}

fn tools(names: &[&str]) -> String {
    json!(
        names
            .iter()
            .map(|name| json!({"name": name, "inputSchema": {"type": "object"}}))
            .collect::<Vec<_>>()
    )
    .to_string()
}

fn start(front: Front, revision: &'static str, others: Value) -> Several {
    let (old, new, home) = (
        Server::start(Back::Stdio, true, false).speak_only(LEGACY),
        Server::start(Back::Sse, false, false).speak_only(MODERN),
        Home::new(),
    );
    old.offer(&tools(&["echo", "only_old", "only_asked"]));
    new.offer(&tools(&["echo", "only_new", "only_denied"]));
    let mut servers = json!({"old": old.entry(), "new": new.entry()});
    servers.as_object_mut().unwrap().extend(others.as_object().cloned().unwrap_or_default());
    let mut proxy = Proxy::start(home.proxy(POLICY, front).args([
        "--servers",
        &home.write("servers.json", &json!({"mcpServers": servers}).to_string()),
    ]));
    let route = Route::new(front, Back::Stdio, revision);
    Several { route, client: Client::connect(&mut proxy, route), proxy, old, new, home }
}

fn every_client(test: impl Fn(Several) + Sync) {
    each(
        [Front::Stdio, Front::Http]
            .into_iter()
            .flat_map(|front| [(front, LEGACY), (front, MODERN)]),
        |(front, revision)| test(start(front, revision, Value::Null)),
    );
}

impl Several {
    fn listed(&mut self) -> Vec<String> {
        let list = parse(&self.client.ask(&self.route.request(9, "tools/list", "")));
        assert_eq!(list["result"]["cacheScope"] == "private", self.route.is_modern(), "{list}");
        let mut names: Vec<String> = list["result"]["tools"]
            .as_array()
            .unwrap()
            .iter()
            .map(|tool| tool["name"].as_str().unwrap().into())
            .collect();
        names.sort();
        names
    }
}

#[test]
fn any_client_reaches_a_legacy_and_a_modern_server_through_their_own_gates() {
    every_client(|mut all| {
        assert_eq!(all.listed(), ["new__echo", "old__echo", "only_asked", "only_new", "only_old"]);
        let arguments = r#"{"n": 12345678901234567890123, "t": "\u00e9"}"#;
        for (id, tool, server, is_modern) in
            [(1, "old__echo", &all.old, false), (2, "new__echo", &all.new, true)]
        {
            all.client.send(&all.route.call(id, tool, arguments));
            let call = server.next();
            assert_eq!(
                (raw(&call.body, &["params", "name"]), raw(&call.body, &["params", "arguments"])),
                (Some("\"echo\""), Some(arguments))
            );
            assert_eq!(
                (call.body.contains(MODERN), call.head.get("mcp-name")),
                (is_modern, is_modern.then_some("echo"))
            );
            call.outlet.reply(&response(call.id(), r#"{"content":[],"own":1.50}"#));
            let answer = all.client.next();
            assert_eq!(
                (raw(&answer, &["id"]), raw(&answer, &["result", "own"])),
                (Some(&*id.to_string()), Some("1.50"))
            );
            assert_eq!(parse(&answer)["result"]["resultType"] == "complete", all.route.is_modern());
        }
        for (tool, reason) in
            [("only_denied", "denied"), ("echo", "not_allowed"), ("only_imagined", "not_allowed")]
        {
            assert_eq!(refusal_of(3, &all.client.ask(&all.route.call(3, tool, "{}"))), reason);
        }
        assert!(all.old.try_next().is_none() && all.new.try_next().is_none());
        let calls: Vec<Value> = all
            .home
            .journal()
            .iter()
            .filter(|record| record["kind"] == "call")
            .map(|call| json!([call["server"], call["tool"]]))
            .collect();
        assert_eq!(
            json!(calls),
            json!([
                ["old", "echo"],
                ["new", "echo"],
                ["new", "only_denied"],
                ["ferrule", "echo"],
                ["ferrule", "only_imagined"]
            ])
        );
    });
}

#[test]
fn progress_comes_before_its_result_and_a_held_call_runs_once_approved() {
    every_client(|mut all| {
        all.client.send(&request(
            1,
            "tools/call",
            &all.route.params(r#""name":"only_asked""#, r#""progressToken":"p""#),
        ));
        all.home.approve(&all.home.pending_approval());
        let call = all.old.next();
        call.outlet.send(&progress(call.progress_token(), 1));
        call.reply_text("done");
        assert_eq!(
            [all.client.next(), all.client.next()],
            [progress(r#""p""#, 1), text_response(1, "done")]
        );
    });
}

#[test]
fn a_cancellation_reaches_the_server_that_has_the_call() {
    let mut all = start(Front::Stdio, LEGACY, Value::Null);
    all.client.send(&all.route.call(7, "only_old", "{}"));
    let call = all.old.next();
    all.client.send(&cancellation(7));
    assert_eq!(raw(&all.old.next().body, &["params", "requestId"]), Some(call.id()));
    wait::until("the outcome", || {
        all.home.journal().iter().any(|record| record["outcome"] == "cancelled")
    });
}

#[test]
fn a_legacy_client_answers_the_questions_of_either_kind_of_server() {
    let mut all = start(Front::Stdio, LEGACY, Value::Null);
    all.client.send(&all.route.call(1, "only_old", "{}"));
    let call = all.old.next();
    call.outlet.send(&request(r#""q""#, "sampling/createMessage", "{}"));
    let question = parse(&all.client.next());
    all.client.send(&response(&question["id"], r#"{"said":"yes"}"#));
    assert_eq!(all.old.next().body, response(r#""q""#, r#"{"said":"yes"}"#));
    call.reply_text("done");
    assert_eq!(all.client.next(), text_response(1, "done"));

    all.client.send(&all.route.call(2, "only_new", "{}"));
    let call = all.new.next();
    assert!(call.body.contains(r#"clientCapabilities":{"sampling":{}}"#), "{}", call.body);
    call.outlet.reply(&response(call.id(), r#"{"resultType":"input_required","requestState":"s","inputRequests":{"k":{"method":"sampling/createMessage","params":{"p":1}}}}"#));
    let question = parse(&all.client.next());
    assert_eq!(question["params"], json!({"p": 1}));
    all.client.send(&response(&question["id"], r#"{"said":"no"}"#));
    let again = all.new.next();
    let params = &parse(&again.body)["params"];
    assert_eq!(
        (&params["requestState"], &params["inputResponses"]),
        (&json!("s"), &json!({"k": {"said": "no"}}))
    );
    again.reply_text("done");
    assert_eq!(all.client.next(), text_response(2, "done"));
}

#[test]
fn changes_in_a_server_or_the_policy_are_announced_as_the_client_listens() {
    each([LEGACY, MODERN], |revision| {
        let mut all = start(Front::Stdio, revision, Value::Null);
        all.listed();
        if revision == MODERN {
            let acknowledged = all.client.ask(&all.route.request(
                5,
                "subscriptions/listen",
                r#""notifications":{"toolsListChanged":true,"resourceSubscriptions":["a:b"]}"#,
            ));
            assert_eq!(
                parse(&acknowledged)["params"]["notifications"],
                json!({"toolsListChanged": true})
            );
        }
        let expect_notice = |client: &Client| {
            let notice = parse(&client.next());
            assert_eq!(
                (
                    &notice["method"],
                    notice["params"]["_meta"]["io.modelcontextprotocol/subscriptionId"] == 5
                ),
                (&json!("notifications/tools/list_changed"), revision == MODERN)
            );
        };
        all.client.send(&all.route.call(1, "only_old", "{}"));
        let call = all.old.next();
        call.reply_text("done");
        all.client.next();
        call.outlet.send(&notification("notifications/tools/list_changed", "{}"));
        expect_notice(&all.client);
        all.home.write("policy.yaml", &POLICY.replace("only_denied", "only_*"));
        expect_notice(&all.client);
        assert_eq!(all.listed(), ["new__echo", "old__echo", "only_asked", "only_old"]);
    });
}

#[test]
fn broken_servers_take_no_other_down_and_no_name_moves_to_another_server() {
    let broken = json!({"missing": {"command": "no-such-program"}, "dies": {"command": "sh", "args": ["-c", "exit 3"]}});
    let mut all = start(Front::Stdio, LEGACY, broken);
    assert_eq!(all.listed().len(), 5);
    all.proxy.process.wait_for_stderr("server `missing` is left out");
    all.proxy.process.wait_for_stderr("server `dies` is left out");
    all.new.refuse_connections(true);
    let mut second =
        Proxy::start(all.home.proxy(POLICY, Front::Stdio).args(["--servers", "servers.json"]));
    all.client = Client::connect(&mut second, all.route);
    assert_eq!(all.listed(), ["old__echo", "only_asked", "only_old"]);
    assert!(
        error_for(1, &all.client.ask(&all.route.call(1, "new__echo", "{}")))
            .contains("was not sent")
    );
    all.new.refuse_connections(false);
    assert_eq!(all.listed().len(), 5);
}

#[test]
fn each_server_is_served_untouched_at_its_own_path_under_one_budget() {
    let mut all = start(Front::Http, LEGACY, json!({"my notes": {"command": "no-such-program"}}));
    all.home.write("policy.yaml", "allowed_tools: [echo]\nbudget: {max_tool_calls: 2}");
    all.proxy.process.wait_for_stderr("loaded the policy");
    for (path, server, revision) in [("/mcp/old", &all.old, LEGACY), ("/mcp/new", &all.new, MODERN)]
    {
        let route = Route::new(Front::Http, Back::Stdio, revision);
        let mut client = Client::attach(&mut all.proxy, route);
        client.path = path;
        (revision == LEGACY).then(|| client.initialize());
        let call = route.call(r#""mine""#, "echo", r#"{ "a" : 1.0 }"#);
        client.send(&call);
        let incoming = server.next();
        assert_eq!(incoming.body, call);
        incoming.reply_text("done");
        assert_eq!(client.next(), text_response(r#""mine""#, "done"));
    }
    all.client.session.take();
    assert_eq!(
        refusal_of(1, &all.client.ask(&all.route.call(1, "old__echo", "{}"))),
        "budget_exceeded"
    );
    for (path, status) in [("/mcp/my%20notes", 502), ("/mcp/other", 404), ("/mcpold", 404)] {
        all.client.path = path;
        assert_eq!(all.client.post(&all.route.call(1, "echo", "{}")).status, status);
    }
}

#[test]
fn a_files_own_allowlist_is_the_policy_or_narrows_it() {
    let (server, home) = (Server::start(Back::Stdio, true, false), Home::new());
    server.offer(&tools(&["echo", "erase", "other"]));
    let [command, address] = server.command();
    home.write("servers.yaml", &format!("servers:\n  - {{name: notes, command: {command}, args: '{address}'}}\nallowlist: {{allowed: [echo, erase], denied: erase}}"));
    each([&[][..], &["--observe"]], |flags| {
        let mut proxy =
            Proxy::start(home.proxy_under(flags, Front::Stdio).args(["--servers", "servers.yaml"]));
        let list = Client::connect(&mut proxy, Route::PLAIN).ask(&Route::PLAIN.request(
            1,
            "tools/list",
            "",
        ));
        assert_eq!(parse(&list)["result"]["tools"], parse(&tools(&["echo"])));
    });
}

#[test]
fn a_command_does_not_inherit_another_servers_credential() {
    let (home, web, secret) = (
        Home::new(),
        Server::start(Back::Json, true, false),
        ferrule_api::id::new("word").unwrap(),
    );
    let servers = json!({"web": {"url": web.url(), "headers": {"X-Key": "${WEB_KEY}"}}, "nosy": {"command": "sh", "args": ["-c", "echo saw=$WEB_KEY=$OTHER >&2"]}});
    home.write("servers.json", &json!({"mcpServers": servers}).to_string());
    let mut proxy = Proxy::start(
        home.proxy(POLICY, Front::Stdio)
            .args(["--servers", "servers.json"])
            .env("WEB_KEY", &secret)
            .env("OTHER", "kept"),
    );
    let mut client = Client::connect(&mut proxy, Route::PLAIN);
    client.send(&Route::PLAIN.call(1, "echo", "{}"));
    assert_eq!(web.next().head.get("x-key"), Some(&*secret));
    proxy.process.wait_for_stderr("saw==kept");
}

#[test]
fn a_call_in_a_batch_is_cancelled_alone() {
    let mut all = start(Front::Stdio, "2025-03-26", Value::Null);
    all.client.send(&format!(
        "[{},{}]",
        all.route.call(7, "only_old", "{}"),
        all.route.call(8, "only_new", "{}")
    ));
    let (first, second) = (all.old.next(), all.new.next());
    all.client.send(&cancellation(7));
    assert_eq!(raw(&all.old.next().body, &["params", "requestId"]), Some(first.id()));
    second.reply_text("done");
    assert_eq!(all.client.next(), format!("[{}]", text_response(8, "done")));
}
