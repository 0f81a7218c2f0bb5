//! The four official clients drive real servers through the proxy.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::message::parse;
use crate::support::{Front, Home, MODERN, Process, Proxy, each, run, tools};

#[derive(Clone, Copy, Debug)]
enum Sdk {
    TypeScript(u8),
    Python(u8),
}

impl Sdk {
    fn major(self) -> u8 {
        let (Self::TypeScript(major) | Self::Python(major)) = self;
        major
    }

    /// Lists the tools and makes the calls, through a proxy with these arguments for its server.
    fn drive(
        self,
        front: Front,
        home: &Home,
        policy: &str,
        server: &[String],
        calls: Value,
    ) -> Value {
        self.drive_answering(front, home, policy, server, calls, Value::Null)
    }

    /// With `answers`, the client can show forms, and answers them with these in turn.
    fn drive_answering(
        self,
        front: Front,
        home: &Home,
        policy: &str,
        server: &[String],
        calls: Value,
        answers: Value,
    ) -> Value {
        let mut proxy = home.proxy(policy, front);
        proxy.args(server);
        let listener = (front == Front::Http).then(|| Proxy::start(&mut proxy));
        let plan = json!({
            "url": listener.as_ref().map(Proxy::url),
            "command": proxy.get_program().to_str(),
            "args": proxy.get_args().map(|word| word.to_str()).collect::<Vec<_>>(),
            "env": {"FERRULE_HOME": home.state()},
            "calls": calls,
        "answers": answers,
        });
        let (mut client, script) = match self {
            Self::TypeScript(_) => (tools::node(), "client.cjs"),
            Self::Python(major) => (Command::new(tools::python(major)), "client.py"),
        };
        client.args([tools::fixture(script), self.major().to_string(), plan.to_string()]);
        parse(&run(&mut client).ok())
    }
}

/// Two at a time: with more, start-up on a small machine outlasts the clients' probes.
fn each_client(test: impl Fn(Sdk, Front) + Sync) {
    for sdk in [Sdk::TypeScript(1), Sdk::TypeScript(2), Sdk::Python(1), Sdk::Python(2)] {
        each([(sdk, Front::Stdio), (sdk, Front::Http)], |(sdk, front)| test(sdk, front));
    }
}

#[track_caller]
fn text_of(result: &Value) -> &str {
    assert_ne!(result["isError"], true, "{result}");
    result["content"][0]["text"].as_str().unwrap()
}

#[track_caller]
fn reason_of(result: &Value) -> &Value {
    assert_eq!(result["isError"], true, "{result}");
    &result["_meta"]["dev.ferrule/decision"]["reason_code"]
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn the_filesystem_server_reads_but_a_denied_write_touches_nothing() {
    let policy = "allowed_tools: [read_text_file, create_directory, write_file]\n\
                  denied_tools: [write_file]\n";
    each_client(|sdk, front| {
        let home = Home::new();
        let folder = home.path("files");
        fs::create_dir(&folder).unwrap();
        let note = home.write("files/note.txt", "héllo 世界");
        let mut server = vec!["--".to_owned()];
        server.extend(tools::npm_program("mcp-server-filesystem"));
        server.push(folder.display().to_string());
        let calls = json!([
            {"name": "write_file", "arguments": {"path": note, "content": "overwritten"}},
            {"name": "move_file", "arguments": {"source": note, "destination": folder.join("moved")}},
            {"name": "create_directory", "arguments": {"path": folder.join("made")}},
            {"name": "read_text_file", "arguments": {"path": note}},
        ]);
        let seen = sdk.drive(front, &home, policy, &server, calls);

        assert_eq!(seen["tools"], json!(["read_text_file", "create_directory"]));
        assert_eq!(reason_of(&seen["results"][0]), "denied");
        assert_eq!(reason_of(&seen["results"][1]), "not_allowed");
        assert_eq!(text_of(&seen["results"][3]), "héllo 世界");
        assert_eq!(fs::read_to_string(note).unwrap(), "héllo 世界");
        assert!(folder.join("made").is_dir(), "the server can write when it is allowed to");
        assert_eq!(fs::read_dir(folder).unwrap().count(), 2);
        assert!(home.journal().iter().any(|record| record["tool"] == "write_file"));
        home.run(&["audit", "verify"]).ok();
    });
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn the_git_server_stages_but_a_denied_commit_touches_nothing() {
    let policy = "allowed_tools: [git_status, git_add]\ndenied_tools: [git_commit]\n";
    each_client(|sdk, front| {
        let home = Home::new();
        let (repo, git) = new_repository(&home);
        home.write("repo/new.txt", "text");
        let server = ["--", &tools::python(2), "-m", "mcp_server_git", "--repository", &repo];
        let calls = json!([
            {"name": "git_add", "arguments": {"repo_path": repo, "files": ["new.txt"]}},
            {"name": "git_commit", "arguments": {"repo_path": repo, "message": "Denied"}},
            {"name": "git_status", "arguments": {"repo_path": repo}},
        ]);
        let seen = sdk.drive(front, &home, policy, &server.map(str::to_owned), calls);

        assert_eq!(seen["revision"] == MODERN, sdk.major() == 2, "{seen}");
        assert_eq!(seen["tools"], json!(["git_status", "git_add"]));
        assert_eq!(reason_of(&seen["results"][1]), "denied");
        assert!(text_of(&seen["results"][2]).contains("new.txt"));
        assert_eq!(git(&["status", "--porcelain"]), "A  new.txt\n");
        assert_eq!(git(&["rev-list", "--all"]), "");
    });
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn a_server_on_the_old_sse_transport_serves_every_client() {
    let server =
        Process::start(Command::new(tools::python(1)).arg(tools::fixture("old_sse_server.py")));
    let upstream =
        ["--upstream".into(), format!("http://{}/sse", server.address_after("running on"))];
    each_client(|sdk, front| {
        let calls = json!([
            {"name": "erase", "arguments": {}},
            {"name": "echo", "arguments": {"text": "héllo\n世界"}},
        ]);
        let seen = sdk.drive(front, &Home::new(), "allowed_tools: [echo]", &upstream, calls);
        assert_eq!(seen["tools"], json!(["echo"]));
        assert_eq!(reason_of(&seen["results"][0]), "not_allowed");
        assert_eq!(text_of(&seen["results"][1]), "héllo\n世界");
    });
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn every_client_can_ask_its_user_for_approval() {
    let policy = "approval_required: [git_add]\napprovals: {via: elicitation}\n";
    each_client(|sdk, front| {
        let home = Home::new();
        let (repo, git) = new_repository(&home);
        let calls = ["yes.txt", "no.txt"].map(|file| {
            home.write(&format!("repo/{file}"), "text");
            json!({"name": "git_add", "arguments": {"repo_path": repo, "files": [file]}})
        });
        let answers =
            json!([{"action": "accept", "content": {"approve": true}}, {"action": "decline"}]);
        let server = ["--", &tools::python(2), "-m", "mcp_server_git", "--repository", &repo];
        let seen = sdk.drive_answering(
            front,
            &home,
            policy,
            &server.map(str::to_owned),
            json!(calls),
            answers,
        );

        assert!(seen["prompts"][0].as_str().unwrap().contains("yes.txt"), "{seen}");
        assert_eq!(reason_of(&seen["results"][1]), "approval_rejected");
        assert_eq!(git(&["status", "--porcelain"]), "A  yes.txt\n?? no.txt\n");
    });
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn the_ready_policies_name_exactly_the_tools_of_their_servers() {
    let folder = Home::new();
    let mut filesystem = tools::npm_program("mcp-server-filesystem");
    filesystem.push(folder.path("").display().to_string());
    let git = vec![tools::python(2), "-m".into(), "mcp_server_git".into()];
    each([("filesystem", filesystem), ("git", git)], |(name, server)| {
        let server = [vec!["--".to_owned()], server].concat();
        let policy = fs::read_to_string(crate::policy::ready::path(name)).unwrap();
        let listed = |policy: &str| {
            Sdk::TypeScript(1).drive(Front::Stdio, &Home::new(), policy, &server, json!([]))["tools"].take()
        };
        let all = listed("allowed_tools: ['*']");
        assert_eq!(listed(&policy), all);
        let lists = policy.split_once("allowed_tools:").unwrap().1.split_once("rules:").unwrap().0;
        let named = lists
            .split([' ', '\n', ',', '[', ']'])
            .filter(|word| word.contains('_') && !word.ends_with(':'));
        assert_eq!(named.count(), all.as_array().unwrap().len(), "{all}");
    });
}

/// Its path, and a way to run git in it.
pub(super) fn new_repository(home: &Home) -> (String, impl Fn(&[&str]) -> String) {
    let repo = home.path("repo");
    fs::create_dir(&repo).unwrap();
    let path = repo.display().to_string();
    let git = move |words: &[&str]| run(Command::new("git").current_dir(&repo).args(words)).ok();
    git(&["init", "--quiet"]);
    (path, git)
}
