//! Brings a source into a collection, once.

use std::time::Duration;

use rmcp::schemars;
use serde::Serialize;
use tokio::{sync::Semaphore, time::timeout};

use super::{
    aside,
    download::Downloader,
    folder::Folder,
    source::{self, Location, Source},
    store::Store,
};

const EXCERPT_CHARS: usize = 12_000;
const MAX_AT_ONCE: usize = 8;

pub(super) struct Fetcher {
    downloader: Downloader,
    folder: Option<Folder>,
    turns: Semaphore,
    patience: Duration,
}

#[derive(Serialize, schemars::JsonSchema)]
pub(super) struct Excerpt {
    source_id: String,
    url: String,
    title: String,
    text: String,
    total_chars: usize,
    /// The offset of the text that follows; null at the end
    next_offset: Option<usize>,
}

impl Fetcher {
    pub(super) fn new(downloader: Downloader, folder: Option<Folder>, wait: Duration) -> Self {
        Self { downloader, folder, turns: Semaphore::new(MAX_AT_ONCE), patience: wait * 4 }
    }

    pub(super) async fn fetch(
        &self,
        store: &Store,
        collection: &str,
        url: &str,
    ) -> Result<Source, String> {
        let location = Location::parse(url).map_err(|cause| format!("cannot fetch: {cause}"))?;
        let url = location.to_string();
        if let Some(source) = store.source(collection, &url).await? {
            return Ok(source);
        }
        let turn = timeout(self.patience, async {
            (store.lock(&format!("{collection}\n{url}")).await, self.turns.acquire().await)
        });
        let (lock, _turn) = turn
            .await
            .map_err(|_| format!("other fetches took over {:?}; try again", self.patience))?;
        let _lock = lock?;
        // The call that held the lock may have been fetching this very URL.
        if let Some(source) = store.source(collection, &url).await? {
            return Ok(source);
        }
        let source =
            self.read(location).await.map_err(|cause| format!("cannot fetch {url}: {cause}"))?;
        store.add(collection, &source).await?;
        Ok(source)
    }

    async fn read(&self, location: Location) -> Result<Source, String> {
        match location {
            Location::Web(url) => {
                let (media, bytes) = self.downloader.get(&url).await?;
                aside(move || media.read(url.into(), &bytes)).await
            }
            Location::Document(path) => {
                let folder = self.folder.clone();
                let folder = folder.ok_or("there is no folder; start the server with --folder")?;
                aside(move || folder.read(&path)).await
            }
        }
    }
}

pub(super) fn excerpt(source: Source, offset: usize) -> Result<Excerpt, String> {
    let total_chars = source.text.chars().count();
    if offset > total_chars {
        return Err(format!("`offset` is past the end; give 0 to {total_chars}"));
    }
    Ok(Excerpt {
        source_id: source::id(&source.url),
        url: source.url,
        title: source.title,
        text: source.text.chars().skip(offset).take(EXCERPT_CHARS).collect(),
        total_chars,
        next_offset: Some(offset + EXCERPT_CHARS).filter(|next| *next < total_chars),
    })
}
