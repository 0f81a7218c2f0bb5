//! Reads and searches the operator's documents.

use std::{path::Path, sync::Arc};

use sqlx::{Connection, SqliteConnection};

use super::{
    aside, extract,
    search::{Hit, Results},
    source::{Location, Source},
    text,
};
use crate::files::{
    tree::Tree,
    walk::{Kind, walk},
};

const MAX_ENTRIES: usize = 5000;
const MAX_BYTES: usize = 32 << 20;

#[derive(Clone)]
pub(super) struct Folder(Arc<Tree>);

impl Folder {
    pub(super) fn open(path: &str) -> Result<Self, String> {
        let tree = Tree::open(Path::new(path))
            .map_err(|error| format!("cannot open {path}: {error}; give --folder a folder"))?;
        Ok(Self(Arc::new(tree)))
    }

    pub(super) fn read(&self, path: &str) -> Result<Source, String> {
        let (content, is_html) = self.content(path)?;
        extract::source(format!("doc:{path}"), &content, is_html)
    }

    fn content(&self, path: &str) -> Result<(String, bool), String> {
        let extension = Path::new(path).extension().unwrap_or_default().to_ascii_lowercase();
        let is_html = match extension.to_str() {
            Some("html" | "htm") => true,
            Some("txt" | "text" | "md" | "markdown") => false,
            _ => return Err("it is not a .txt, .md or .html file; use a URL from search".into()),
        };
        let content = self.0.read(Path::new(path)).map_err(|error| {
            format!("{error}; name a file in the folder, by a path with no symlink")
        })?;
        Ok((content, is_html))
    }

    /// The documents, and whether they are all of them.
    fn read_all(&self) -> Result<(Vec<Source>, bool), String> {
        let found = walk(&self.0, Path::new(""), MAX_ENTRIES)
            .map_err(|error| format!("cannot list the folder: {error}; check --folder"))?;
        let (mut sources, mut bytes) = (Vec::new(), 0);
        for (path, _) in found.entries.iter().filter(|(_, kind)| *kind == Kind::File) {
            let Ok(Location::Document(path)) = Location::document(path) else { continue };
            let Ok((content, is_html)) = self.content(&path) else { continue };
            bytes += content.len();
            if bytes > MAX_BYTES {
                return Ok((sources, false));
            }
            sources.extend(extract::source(format!("doc:{path}"), &content, is_html));
        }
        Ok((sources, found.complete))
    }

    /// Indexes the folder anew each time, so that the results are never stale.
    pub(super) async fn search(&self, query: &str, limit: usize) -> Result<Results, String> {
        let Some(words) = text::any_word(query) else {
            return Ok(Results { results: Vec::new(), warning: None });
        };
        let folder = self.clone();
        let (sources, complete) = aside(move || folder.read_all()).await?;
        let results = rank(sources, &words, limit)
            .await
            .map_err(|error| format!("cannot index the folder: {error}; try again"))?;
        let warning = (!complete).then(|| {
            format!("stopped at {MAX_ENTRIES} entries or 32 MiB; give --folder a smaller folder")
        });
        Ok(Results { results, warning })
    }
}

async fn rank(sources: Vec<Source>, words: &str, limit: usize) -> sqlx::Result<Vec<Hit>> {
    let mut memory = SqliteConnection::connect("sqlite::memory:").await?;
    let mut index = memory.begin().await?;
    sqlx::query(
        "CREATE VIRTUAL TABLE documents \
         USING fts5(url UNINDEXED, title, text, tokenize = 'porter unicode61')",
    )
    .execute(&mut *index)
    .await?;
    for source in sources {
        sqlx::query("INSERT INTO documents VALUES (?, ?, ?)")
            .bind(source.url)
            .bind(text::indexed(&source.title))
            .bind(text::indexed(&source.text))
            .execute(&mut *index)
            .await?;
    }
    let rows: Vec<(String, String, String)> = sqlx::query_as(
        "SELECT url, title, snippet(documents, 2, '', '', '…', 48) FROM documents \
         WHERE documents MATCH ? ORDER BY rank LIMIT ?",
    )
    .bind(words)
    .bind(limit as i64)
    .fetch_all(&mut *index)
    .await?;
    let plain = |text: String| text.replace(text::DIVIDER, "");
    Ok(rows
        .into_iter()
        .map(|(url, title, text)| Hit::new(url, &plain(title), &plain(text)))
        .collect())
}
