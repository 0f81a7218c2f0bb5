//! From unguarded servers to an enforced policy, and real clients on real servers merged.

use std::{fs, process::Command};

use serde_json::{Value, json};

use super::clients::new_repository;
use crate::support::{Front, Home, Proxy, Route, each, message::parse, run, tools};
use crate::{install::launch, policy::ready};

fn servers(repo: &str) -> Value {
    let [node, filesystem] = &tools::npm_program("mcp-server-filesystem")[..] else { panic!() };
    json!({"files": {"command": node, "args": [filesystem, repo]}, "git": {"command": tools::python(2), "args": ["-m", "mcp_server_git"]}})
}

/// Starts a server as its entry now says, and returns each call's reason for refusal, or `ran`.
fn work(home: &Home, server: &str, calls: &[(&str, Value)]) -> Vec<String> {
    let (mut client, _proxy) =
        launch(&parse(&fs::read_to_string(home.path(".mcp.json")).unwrap())["mcpServers"][server]);
    client.ask(&Route::PLAIN.request(0, "tools/list", ""));
    let call = |(tool, arguments): &(&str, Value)| {
        let result =
            parse(&client.ask(&Route::PLAIN.call(1, tool, &arguments.to_string())))["result"]
                .take();
        let reason = result["_meta"]["dev.ferrule/decision"]["reason_code"].as_str();
        assert!(
            result["content"].is_array() && (result["isError"] == true) == reason.is_some(),
            "{result}"
        );
        reason.unwrap_or("ran").to_owned()
    };
    calls.iter().map(call).collect()
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn install_work_learn_replay_enforce_and_uninstall() {
    let home = Home::new();
    let (repo, _) = new_repository(&home);
    let (note, original) = (
        home.write("repo/note.txt", "text"),
        format!("{:#}\n", json!({"mcpServers": servers(&repo)})),
    );
    home.write(".mcp.json", &original);
    let ferrule = |words: &str| home.run(&words.split(' ').collect::<Vec<_>>());
    assert!(ferrule("install --config .mcp.json --yes").ok().contains("BLOCKS NOTHING"));
    ferrule("doctor --config .mcp.json").ok();

    let (read, status) =
        (("read_text_file", json!({"path": note})), ("git_status", json!({"repo_path": repo})));
    assert_eq!(
        work(&home, "files", &[("list_directory", json!({"path": repo})), read.clone()]),
        ["ran"; 2]
    );
    assert_eq!(work(&home, "git", std::slice::from_ref(&status)), ["ran"]);
    home.write("policy.yaml", &ferrule("policy learn").ok());
    assert_eq!(
        ferrule("policy replay --policy policy.yaml --check").ok(),
        "No change in 3 calls.\n"
    );

    let write = ("write_file", json!({"path": note, "content": "new"}));
    assert_eq!(work(&home, "files", std::slice::from_ref(&write)), ["ran"]);
    home.write("policy.yaml", &(ferrule("policy learn").ok() + "approvals: {hold_seconds: 0}\n"));
    assert!(
        ferrule("policy replay --policy policy.yaml")
            .ok()
            .starts_with("allow -> approve, 1 call: approval_required: files/write_file")
    );
    home.write("lenient.yaml", &ferrule("policy learn --allow-writes").ok());
    ferrule("policy replay --policy lenient.yaml --check").ok();
    ferrule("policy check --strict policy.yaml").ok();

    ferrule("install --config .mcp.json --policy policy.yaml --yes").ok();
    let (moved, outside) = (
        ("move_file", json!({"source": note, "destination": format!("{note}.old")})),
        ("read_text_file", json!({"path": "/srv/other"})),
    );
    assert_eq!(
        work(&home, "files", &[read, write, moved, outside]),
        ["ran", "approval_required", "not_allowed", "rule_denied"]
    );
    assert_eq!(
        work(&home, "git", &[status, ("git_reset", json!({"repo_path": repo}))]),
        ["ran", "not_allowed"]
    );

    ferrule("uninstall --config .mcp.json --yes").ok();
    assert_eq!(
        (fs::read_to_string(home.path(".mcp.json")).unwrap(), fs::read_to_string(note).unwrap()),
        (original, "new".into())
    );
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn the_official_clients_use_real_servers_merged() {
    for clients in [
        [("client.cjs", 1, Front::Stdio), ("client.py", 2, Front::Http)],
        [("client.cjs", 2, Front::Stdio), ("client.py", 1, Front::Http)],
    ] {
        each(clients, |(script, major, front)| {
            let home = Home::new();
            let (repo, _) = new_repository(&home);
            let mut all = servers(&repo);
            all["more"] = all["files"].clone();
            let mut proxy = home.proxy("allowed_tools: [read_text_file, git_status]", front);
            proxy.args([
                "--servers",
                &home.write("servers.json", &json!({"mcpServers": all}).to_string()),
            ]);
            let listener = (front == Front::Http).then(|| Proxy::start(&mut proxy));
            let calls = json!([{"name": "more__read_text_file", "arguments": {"path": home.write("repo/note.txt", "héllo")}}, {"name": "git_status", "arguments": {"repo_path": repo}}]);
            let arguments: Vec<_> = proxy.get_args().map(|word| word.to_str()).collect();
            let plan = json!({"url": listener.as_ref().map(Proxy::url), "command": proxy.get_program().to_str(), "args": arguments, "env": {"FERRULE_HOME": home.state()}, "calls": calls, "answers": null});
            let mut client = if script == "client.cjs" {
                tools::node()
            } else {
                Command::new(tools::python(major))
            };
            let seen = parse(
                &run(client.args([tools::fixture(script), major.to_string(), plan.to_string()]))
                    .ok(),
            );
            assert_eq!(
                seen["tools"],
                json!(["files__read_text_file", "git_status", "more__read_text_file"])
            );
            assert_eq!(seen["results"][0]["content"][0]["text"], "héllo");
            assert!(seen["results"][1].to_string().contains("note.txt"), "{seen}");
        });
    }
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn resources_and_prompts_of_merged_servers_reach_their_owner() {
    let (home, words) = (Home::new(), tools::npm_program("mcp-server-everything"));
    let everything = json!({"command": words[0], "args": [words[1], "stdio"]});
    home.write(
        "servers.json",
        &json!({"mcpServers": {"a": everything, "b": everything}}).to_string(),
    );
    let (mut client, _proxy) = launch(
        &json!({"command": env!("CARGO_BIN_EXE_ferrule"), "args": ["proxy", "--observe", "--home", home.state(), "--servers", home.path("servers.json")]}),
    );
    let mut ask = |method: &str, params: Value| {
        client.send(&crate::support::message::request(1, method, &params.to_string()));
        std::iter::repeat_with(|| parse(&client.next()))
            .find(|message| message["id"] == 1 && message["method"].is_null())
            .unwrap()
    };
    let listed = ask("resources/list", json!({}))["result"]["resources"][0]["uri"].take();
    let template =
        ask("resources/templates/list", json!({}))["result"]["resourceTemplates"][0]["uriTemplate"]
            .take();
    for uri in
        [listed, json!(format!("{}1", template.as_str().unwrap().split('{').next().unwrap()))]
    {
        assert_eq!(ask("resources/read", json!({"uri": uri}))["result"]["contents"][0]["uri"], uri);
    }
    assert_eq!(ask("resources/read", json!({"uri": "none://x"}))["error"]["code"], -32002);
    assert!(
        ask("prompts/get", json!({"name": "b__simple-prompt"}))["result"]["messages"].is_array()
    );
    let completion = json!({"ref": {"type": "ref/prompt", "name": "b__completable-prompt"}, "argument": {"name": "department", "value": "E"}});
    assert_eq!(
        ask("completion/complete", completion)["result"]["completion"]["values"],
        json!(["Engineering"])
    );
    let recorded: Vec<Value> = home
        .journal()
        .iter()
        .filter(|record| record["kind"] == "call")
        .map(|record| json!([record["server"], record["method"]]))
        .collect();
    assert_eq!(
        json!(recorded),
        json!([["a", "resources/read"], ["a", "resources/read"], ["b", "prompts/get"]])
    );
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn a_name_in_a_policy_that_no_real_server_has_fails_its_test() {
    let home = Home::new();
    home.write(
        "servers.json",
        &json!({"mcpServers": servers(&home.path("").display().to_string())}).to_string(),
    );
    home.run(&[
        "policy",
        "test",
        &ready::path("filesystem"),
        &ready::path("git"),
        "--servers",
        "servers.json",
    ])
    .ok();
    home.write("p.yaml", "allowed_tools: [git_status, git/read_file, git_stash]");
    home.write("p.test.jsonl", r#"{"tool": "git_status", "expect": "allow"}"#);
    let failures = parse(
        &home.run(&["policy", "test", "p.yaml", "--servers", "servers.json", "--json"]).stdout,
    )["failures"]
        .take();
    assert_eq!(
        [&failures[0]["case"], &failures[1]["case"], &failures[2]],
        [&json!("tool git/read_file"), &json!("tool git_stash"), &Value::Null]
    );
}
