//! Flags and their variables. These are not left to clap, for which an empty value is a value.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
    time::Duration,
};

use super::{
    download::Downloader, embeddings::Embeddings, endpoint::Endpoint, fetch::Fetcher,
    folder::Folder, guard::Guard, search::Engine,
};
use crate::child::Environment;

const TAVILY: &str = "https://api.tavily.com";

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Where fetched sources are kept; required [env: RESEARCH_STORE]
    #[arg(long, value_name = "DIR")]
    store: Option<String>,
    /// Text, Markdown and HTML files to search and fetch [env: RESEARCH_FOLDER]
    #[arg(long, value_name = "DIR")]
    folder: Option<String>,
    /// Search with this SearXNG, not with Tavily or in the folder [env: SEARXNG_URL]
    #[arg(long, value_name = "URL")]
    searxng: Option<String>,
    /// Where Tavily is, which is used when TAVILY_API_KEY is set [env: TAVILY_URL]
    #[arg(long, value_name = "URL")]
    tavily_url: Option<String>,
    /// Let fetch reach this host at a private address; repeatable [env: RESEARCH_ALLOW_PRIVATE]
    #[arg(long, value_name = "HOST[:PORT]")]
    allow_private: Vec<String>,
    /// An endpoint like OpenAI's /v1/embeddings, with EMBEDDINGS_API_KEY [env: EMBEDDINGS_URL]
    #[arg(long, value_name = "URL")]
    embeddings_url: Option<String>,
    /// The model to ask that endpoint for [env: EMBEDDINGS_MODEL]
    #[arg(long, value_name = "NAME")]
    embeddings_model: Option<String>,
    /// For each download or request to a service [default: 30] [env: RESEARCH_TIMEOUT]
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<String>,
}

pub(super) struct Settings {
    pub(super) store: PathBuf,
    pub(super) engine: Option<Engine>,
    pub(super) fetcher: Fetcher,
    pub(super) embeddings: Option<Embeddings>,
}

impl Args {
    pub(super) fn settle(self, host: &Environment) -> Result<Settings, String> {
        let is_set = |value: &String| !value.trim().is_empty();
        let variable = |name: &str| {
            host.get(OsStr::new(name)).map(|it| it.to_string_lossy().into_owned()).filter(is_set)
        };
        let either = |flag: Option<String>, name| flag.filter(is_set).or_else(|| variable(name));

        let store = either(self.store, "RESEARCH_STORE")
            .ok_or("there is no store; give --store or RESEARCH_STORE a folder")?;
        let wait = match either(self.timeout, "RESEARCH_TIMEOUT").map_or(Ok(30), |it| it.parse()) {
            Ok(seconds @ 1..=300) => Duration::from_secs(seconds),
            _ => return Err("the timeout cannot be used; give --timeout 1 to 300 seconds".into()),
        };
        let ca_file = variable("FERRULE_CA_FILE");
        let ca_file = ca_file.as_deref().map(Path::new);
        let endpoint = |flag, url: &str, key| Endpoint::new(flag, url, key, wait, ca_file);

        let folder = either(self.folder, "RESEARCH_FOLDER");
        let folder = folder.as_deref().map(Folder::open).transpose()?;
        let engine = if let Some(url) = either(self.searxng, "SEARXNG_URL") {
            Some(Engine::Searxng(endpoint("--searxng", &url, None)?.at(&["search"])))
        } else if let Some(key) = variable("TAVILY_API_KEY") {
            let url = either(self.tavily_url, "TAVILY_URL");
            let url = url.as_deref().unwrap_or(TAVILY);
            Some(Engine::Tavily(endpoint("--tavily-url", url, Some(key))?.at(&["search"])))
        } else {
            folder.clone().map(Engine::Folder)
        };

        let embeddings = match (
            either(self.embeddings_url, "EMBEDDINGS_URL"),
            either(self.embeddings_model, "EMBEDDINGS_MODEL"),
        ) {
            (Some(url), Some(model)) => {
                let base = endpoint("--embeddings-url", &url, variable("EMBEDDINGS_API_KEY"))?;
                Some(Embeddings { endpoint: base.at(&["v1", "embeddings"]), model })
            }
            (None, None) => None,
            _ => return Err("give both --embeddings-url and --embeddings-model, or neither".into()),
        };

        let allowed = self.allow_private.into_iter().filter(is_set).reduce(|a, b| a + "," + &b);
        let guard = Guard::new(&either(allowed, "RESEARCH_ALLOW_PRIVATE").unwrap_or_default())?;
        let fetcher = Fetcher::new(Downloader::new(guard, wait, ca_file)?, folder, wait);
        Ok(Settings { store: store.into(), engine, fetcher, embeddings })
    }
}
