//! Finds sources.

use std::collections::HashSet;

use rmcp::schemars;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    endpoint::Endpoint,
    folder::Folder,
    source::{Location, MAX_TITLE_CHARS},
    text,
};

const MAX_SNIPPET_CHARS: usize = 500;

pub(super) enum Engine {
    Searxng(Endpoint),
    Tavily(Endpoint),
    Folder(Folder),
}

#[derive(Serialize, schemars::JsonSchema)]
pub(super) struct Results {
    pub(super) results: Vec<Hit>,
    /// Why the results may be incomplete
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) warning: Option<String>,
}

#[derive(Serialize, schemars::JsonSchema)]
#[schemars(inline)]
pub(super) struct Hit {
    url: String,
    title: String,
    snippet: String,
}

impl Hit {
    pub(super) fn new(url: String, title: &str, snippet: &str) -> Self {
        let title = text::line(title, MAX_TITLE_CHARS);
        Self { url, title, snippet: text::line(snippet, MAX_SNIPPET_CHARS) }
    }
}

/// SearXNG and Tavily agree on these names.
#[derive(Deserialize)]
struct Listing {
    results: Vec<Listed>,
}

#[derive(Deserialize)]
struct Listed {
    url: Option<String>,
    title: Option<String>,
    content: Option<String>,
}

impl Engine {
    pub(super) async fn search(&self, query: &str, limit: usize) -> Result<Results, String> {
        let listing: Listing = match self {
            Self::Folder(folder) => return folder.search(query, limit).await,
            Self::Searxng(endpoint) => {
                endpoint.get(&[("q", query), ("format", "json")]).await.map_err(|cause| {
                    format!(
                        "SearXNG failed: {cause}; try again, or check --searxng and that \
                         `search.formats` in its settings.yml has `json`"
                    )
                })?
            }
            Self::Tavily(endpoint) => endpoint
                .post(json!({"query": query, "max_results": limit}))
                .await
                .map_err(|cause| {
                    format!(
                        "Tavily failed: {cause}; try again, or check TAVILY_API_KEY and its credit"
                    )
                })?,
        };
        let mut seen = HashSet::new();
        let hits = listing.results.into_iter().filter_map(|listed| {
            let Ok(Location::Web(url)) = Location::parse(&listed.url?) else { return None };
            let (title, snippet) = (listed.title.unwrap_or_default(), listed.content);
            seen.insert(url.clone())
                .then(|| Hit::new(url.into(), &title, &snippet.unwrap_or_default()))
        });
        Ok(Results { results: hits.take(limit).collect(), warning: None })
    }
}
