//! A real llama.cpp server, the providers' own SDKs, and real MCP servers of both eras.

use std::process::Command;

use serde_json::{Value, json};

use super::{Site, column};
use crate::support::{
    Db, Front, Home, Process, Proxy, message,
    model::{self, Model, Say, point_at},
    run, text, tools,
};

const FREE: &str = "models: {smollm2: {input: 1, output: 2}}";

fn python(fixture: &str) -> Command {
    let mut command = Command::new(tools::path("models/bin/python"));
    command.arg(tools::fixture(fixture));
    command
}

fn llama() -> (Process, String) {
    let server = Process::start(&mut python("llama_server.py"));
    let url = format!("http://{}", server.address_after("listening on"));
    (server, url)
}

#[test]
#[ignore = "needs the test tools; run scripts/test"]
fn the_loop_completes_against_llama_cpp_on_both_apis() {
    let (home, (_server, url)) = (Home::new(), llama());
    std::fs::create_dir(home.path("work")).unwrap();
    home.write("work/notes.txt", "The launch is on Friday.");
    home.write("prices.yaml", FREE);
    let files = json!({"command": env!("CARGO_BIN_EXE_ferrule"), "args": ["toolbox", "files", "--workspace", "work"]});
    home.write("servers.json", &json!({"mcpServers": {"files": files}}).to_string());
    for (provider, stream) in
        [("anthropic", false), ("anthropic", true), ("openai", false), ("openai", true)]
    {
        let agent = "name: reader\ndefault_model: smollm2\nsystem_prompt: You are a helpful assistant.\nallowed_tools: [read_file]";
        home.write("agent.yaml", &format!("{agent}\nprovider: {provider}\nmodel_params: {{temperature: 0, max_tokens: 64, stream: {stream}}}"));
        let words = "run create --local --agent agent.yaml --servers servers.json --prices prices.yaml --json --task".split(' ');
        let ended = message::parse(
            &run(point_at(&url, &mut home.ferrule()).args(words).arg("Read the file notes.txt"))
                .ok(),
        );
        assert!(
            text(&ended["output"]).contains("Friday") && ended["tool_calls"] == 1,
            "{provider} {stream}: {ended}"
        );
        let tokens = |key: &str| ended[key].as_f64().unwrap();
        assert!(
            (tokens("cost_cents") * 1e4 - tokens("input_tokens") - 2.0 * tokens("output_tokens"))
                .abs()
                < 0.01
                && tokens("output_tokens") > 10.0,
            "{ended}"
        );
    }
}

#[test]
#[ignore = "needs the test tools; run scripts/test"]
fn the_official_sdks_work_through_the_model_route() {
    let (home, (_server, url)) = (Home::new(), llama());
    let mut command = home.proxy("models: [smollm2]\nbudget: {max_cost_cents: 1}", Front::Http);
    let proxy = Proxy::start(
        point_at(&url, &mut command)
            .env("FERRULE_CLIENT_TOKEN", "agent")
            .env("FERRULE_PRICES", home.write("prices.yaml", FREE)),
    );
    let client = |model: &str| -> Vec<Value> {
        run(python("model_client.py").args([
            &format!("http://{}", proxy.address()),
            model,
            "agent",
        ]))
        .ok()
        .lines()
        .map(message::parse)
        .collect()
    };
    let answers = client("smollm2");
    assert!(
        answers.len() == 6 && answers.iter().all(|answer| text(&answer["text"]).contains("Paris")),
        "{answers:?}"
    );
    let records: Vec<Value> = home
        .run(&["audit", "export"])
        .ok()
        .lines()
        .map(message::parse)
        .filter(|record| record["kind"] == "outcome")
        .collect();
    assert_eq!(column(&records, "estimated"), json!([false; 6].to_vec()));
    for (answer, record) in
        answers.iter().zip(&records).filter(|(answer, _)| answer["input_tokens"].is_u64())
    {
        assert_eq!(
            [&answer["input_tokens"], &answer["output_tokens"]],
            [&record["charged"]["input_tokens"], &record["charged"]["output_tokens"]]
        );
    }
    assert_eq!(column(&client("other"), "error"), json!(["PermissionDeniedError"; 6].to_vec()));
}

#[test]
#[ignore = "needs the test tools; run scripts/test"]
fn real_servers_give_images_resources_and_their_own_errors() {
    let model = Model::start(|asked| match asked.turn {
        0 => Say::Calls(vec![
            ("get-tiny-image", json!({})),
            ("git_status", json!({"repo_path": "."})),
            ("get-env", json!({})),
            ("get-sum", json!({"a": "x"})),
        ]),
        _ => model::text("Done."),
    });
    let site = Site::new(Db::Sqlite, "default_model: claude-sonnet-4\nallowed_tools: ['*']", model);
    run(Command::new("git").args(["init", "-q"]).current_dir(site.control.home.path(""))).ok();
    let everything = tools::npm_program("mcp-server-everything");
    let servers = json!({"everything": {"command": everything[0], "args": [everything[1]]}, "git": {"command": tools::python(2), "args": ["-m", "mcp_server_git"]}});
    site.control.home.write("servers.json", &json!({"mcpServers": servers}).to_string());
    let (_worker, id) = (site.worker(), site.start("go"));
    site.ends(&id, "completed");
    let last = site.model.asked().pop().unwrap();
    assert!(
        last.text.contains(r#""media_type":"image/png""#)
            && last.results()[1].contains("No commits yet"),
        "{:?}",
        last.results()
    );
    assert!(
        last.results()[2].contains("PATH")
            && !last.text.contains(model::PROVIDER_KEY)
            && !last.text.contains(&site.key)
    );
    let step =
        |tool: &str| site.steps(&id).into_iter().find(|step| step["tool_name"] == tool).unwrap();
    assert_eq!(
        [&step("get-tiny-image")["artifacts"][0]["media_type"], &step("get-sum")["status"]],
        ["image/png", "failed"]
    );

    site.apply("name: bot\nsteps: [{id: read, type: retrieval, config: {server: everything, uri: 'demo://resource/dynamic/text/1'}}]");
    assert!(site.control.run("run create --workflow bot --wait").ok().contains("Resource 1"));
}
