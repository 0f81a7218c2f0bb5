//! The research server, against loopback servers that each test starts.

mod chunks;
mod fetch;
mod guard;
mod report;
mod search;
mod web;

use clap::Parser;
use rmcp::{ServiceExt, model::CallToolRequestParams};
use serde_json::{Value, json};

use super::{Cli, Client, Site};
use crate::{Command, research::Server};

/// Without the host's variables, which might name a real service.
fn site() -> Site {
    let mut site = Site::new();
    site.host.clear();
    site.set_env("RESEARCH_STORE", site.absolute("../store"));
    site.set_env("RESEARCH_FOLDER", site.workspace.clone());
    site
}

async fn start(site: &Site, flags: &[&str]) -> Result<Server, String> {
    let cli = Cli::try_parse_from([&["toolbox", "research"], flags].concat()).unwrap();
    let Command::Research(args) = cli.command else { panic!("another command") };
    Server::new(*args, &site.host).await
}

async fn serve(site: &Site, flags: &[&str]) -> Client {
    let (ours, theirs) = tokio::io::duplex(1 << 16);
    tokio::spawn(crate::serve(start(site, flags).await.unwrap(), tokio::io::split(theirs)));
    Client(().serve(ours).await.unwrap())
}

impl Client {
    async fn data(&self, tool: &'static str, arguments: Value) -> Value {
        let arguments = serde_json::from_value(arguments).unwrap();
        let call = CallToolRequestParams::new(tool).with_arguments(arguments);
        let result = self.0.call_tool(call).await.unwrap();
        let text = &result.content[0].as_text().unwrap().text;
        assert_eq!(&result.structured_content.as_ref().expect(text).to_string().len(), &text.len());
        serde_json::from_str(text).unwrap()
    }

    async fn fetch(&self, url: &str) -> Value {
        self.data("fetch", json!({"url": url})).await
    }
}

fn urls(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|it| it["url"].as_str().unwrap()).collect()
}

#[tokio::test]
async fn all_tools_may_be_repeated_and_only_fetch_writes() {
    let site = site();
    let tools = serve(&site, &[]).await.0.list_all_tools().await.unwrap();
    assert_eq!(tools.len(), 4);
    for tool in tools {
        let hints = tool.annotations.unwrap();
        assert_eq!(hints.idempotent_hint, Some(true));
        assert_eq!(hints.read_only_hint, Some(tool.name != "fetch"));
        assert!(tool.output_schema.is_some());
    }
}

#[tokio::test]
async fn empty_settings_are_unset_and_bad_ones_are_named() {
    let mut site = site();
    for name in ["SEARXNG_URL", "TAVILY_API_KEY", "EMBEDDINGS_URL", "RESEARCH_FOLDER"] {
        site.set_env(name, "");
    }
    let client = serve(&site, &["--searxng", "", "--allow-private", ""]).await;
    client.fails("search", json!({"query": "a"}), "no search is set up").await;
    client.fails("fetch", json!({"url": "doc:a.md"}), "--folder").await;
    for flag in ["--searxng", "--allow-private", "--embeddings-model", "--timeout", "--folder"] {
        super::assert_has(&start(&site, &[flag, "no/such"]).await.err().unwrap(), flag);
    }
    site.set_env("RESEARCH_STORE", "");
    super::assert_has(&start(&site, &[]).await.err().unwrap(), "--store");
}

#[tokio::test]
async fn a_store_of_another_format_is_refused() {
    let site = site();
    start(&site, &[]).await.unwrap();
    let url = format!("sqlite://{}", site.absolute("../store/research.db"));
    let pool = sqlx::SqlitePool::connect(&url).await.unwrap();
    sqlx::query("PRAGMA user_version = 2").execute(&pool).await.unwrap();
    super::assert_has(&start(&site, &[]).await.err().unwrap(), "format 2");
}
