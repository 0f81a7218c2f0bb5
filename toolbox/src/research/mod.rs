//! The `research` server.

mod download;
mod embeddings;
mod endpoint;
mod extract;
mod fetch;
mod folder;
pub(crate) mod guard;
mod html;
mod lock;
mod report;
mod retrieve;
mod search;
mod settings;
mod source;
mod store;
mod text;

use rmcp::{
    Json, ServerHandler, handler::server::wrapper::Parameters, schemars, tool, tool_handler,
    tool_router,
};
use serde::Deserialize;

use crate::child::Environment;
use embeddings::Embeddings;
use fetch::Fetcher;
use search::Engine;
pub(crate) use settings::Args;
use settings::Settings;
use store::Store;

const DEFAULT_RESULTS: usize = 8;
const MAX_RESULTS: usize = 20;
const MAX_QUERY_CHARS: usize = 400;
const MAX_COLLECTION_BYTES: usize = 128;

pub(crate) struct Server {
    store: Store,
    engine: Option<Engine>,
    fetcher: Fetcher,
    embeddings: Option<Embeddings>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Search {
    /// What to look for, in up to 400 characters
    query: String,
    /// How many results; 8 by default, 20 at most
    limit: Option<usize>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Fetch {
    /// An http, https or doc: URL, as search gives it
    url: String,
    /// The collection to keep the source in; "default" by default
    collection: Option<String>,
    /// The character to start at: the `next_offset` of the call before
    offset: Option<usize>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct SearchChunks {
    /// Plain words, in up to 400 characters
    query: String,
    /// The collection to search; "default" by default
    collection: Option<String>,
    /// How many chunks; 8 by default, 20 at most
    limit: Option<usize>,
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Render {
    /// The collection that the sources were fetched in; "default" by default
    collection: Option<String>,
    format: report::Format,
    report: report::Report,
}

#[tool_handler(name = "ferrule-research")]
impl ServerHandler for Server {}

#[tool_router]
impl Server {
    pub(crate) async fn new(args: Args, host: &Environment) -> Result<Self, String> {
        let Settings { store, engine, fetcher, embeddings } = args.settle(host)?;
        Ok(Self { store: Store::open(&store).await?, engine, fetcher, embeddings })
    }

    #[tool(
        description = "Search for sources. Fetch a result to read it and to be able to cite it.",
        annotations(read_only_hint = true, idempotent_hint = true, open_world_hint = true)
    )]
    async fn search(
        &self,
        Parameters(call): Parameters<Search>,
    ) -> Result<Json<search::Results>, String> {
        let engine = self.engine.as_ref().ok_or(
            "no search is set up; start the server with --searxng, TAVILY_API_KEY or --folder",
        )?;
        engine.search(query(&call.query)?, limit(call.limit)?).await.map(Json)
    }

    #[tool(
        description = "Read a page or document, 12000 characters a call, and keep all of it in a \
                       collection for search_chunks and render_report.",
        annotations(
            read_only_hint = false,
            destructive_hint = false,
            idempotent_hint = true,
            open_world_hint = true
        )
    )]
    async fn fetch(
        &self,
        Parameters(call): Parameters<Fetch>,
    ) -> Result<Json<fetch::Excerpt>, String> {
        let source = self.fetcher.fetch(&self.store, collection(&call.collection)?, &call.url);
        fetch::excerpt(source.await?, call.offset.unwrap_or(0)).map(Json)
    }

    #[tool(
        description = "Find the passages of the fetched sources that best fit a query.",
        annotations(read_only_hint = true, idempotent_hint = true, open_world_hint = false)
    )]
    async fn search_chunks(
        &self,
        Parameters(call): Parameters<SearchChunks>,
    ) -> Result<Json<retrieve::Chunks>, String> {
        let (collection, query) = (collection(&call.collection)?, query(&call.query)?);
        let embeddings = self.embeddings.as_ref();
        retrieve::search(&self.store, embeddings, collection, query, limit(call.limit)?)
            .await
            .map(Json)
    }

    #[tool(
        description = "Check that each citation quotes a fetched source word for word, then \
                       render the report. Fails with a list of what to mend.",
        annotations(read_only_hint = true, idempotent_hint = true, open_world_hint = false)
    )]
    async fn render_report(
        &self,
        Parameters(call): Parameters<Render>,
    ) -> Result<Json<report::Rendered>, String> {
        let collection = collection(&call.collection)?;
        report::render(&self.store, collection, &call.report, call.format).await.map(Json)
    }
}

fn query(given: &str) -> Result<&str, String> {
    if given.trim().is_empty() || given.chars().count() > MAX_QUERY_CHARS {
        return Err(format!(
            "`query` is empty or too long; give 1 to {MAX_QUERY_CHARS} characters"
        ));
    }
    Ok(given.trim())
}

fn limit(given: Option<usize>) -> Result<usize, String> {
    match given.unwrap_or(DEFAULT_RESULTS) {
        0 => Err(format!("`limit` is 0; give 1 to {MAX_RESULTS}")),
        limit => Ok(limit.min(MAX_RESULTS)),
    }
}

fn collection(given: &Option<String>) -> Result<&str, String> {
    match given.as_deref() {
        None | Some("") => Ok("default"),
        Some(name) if name.len() <= MAX_COLLECTION_BYTES => Ok(name),
        Some(_) => {
            Err(format!("`collection` is too long; give up to {MAX_COLLECTION_BYTES} bytes"))
        }
    }
}

/// Keeps slow work off the one thread that serves all calls.
async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    tokio::task::spawn_blocking(work).await.map_err(|error| format!("the work stopped: {error}"))?
}
