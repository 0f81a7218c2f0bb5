//! Sources, their chunks and their vectors, in SQLite.

use std::{
    fs::File,
    path::{Path, PathBuf},
    time::Duration,
};

use futures_util::TryStreamExt;
use sqlx::{
    SqlitePool,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions},
};

use super::{
    lock,
    source::{self, Source},
    text,
};

/// The `user_version` that `store.sql` sets.
const FORMAT: i64 = 1;
const WAIT: Duration = Duration::from_secs(30);
/// Of 4 KiB each.
const MAX_PAGES: &str = "1048576";
const MAX_CHUNKS: usize = 20_000;
/// Lock files cannot be removed without a race, so keys share a fixed number of them.
const LOCKS: u32 = 4096;

pub(super) struct Store {
    pool: SqlitePool,
    locks: PathBuf,
}

fn failed(error: sqlx::Error) -> String {
    format!("the store failed: {error}; try again, or check --store and its free space")
}

impl Store {
    pub(super) async fn open(folder: &Path) -> Result<Self, String> {
        let locks = folder.join("locks");
        std::fs::create_dir_all(&locks).map_err(|error| {
            format!("cannot create {}: {error}; give --store a writable folder", folder.display())
        })?;
        // SQLite does not wait for others when it turns a new database to WAL.
        let _alone = tokio::time::timeout(WAIT, lock::take(&locks.join("open")))
            .await
            .map_err(|_| format!("another process kept the store for {WAIT:?}; try again"))??;
        let options = SqliteConnectOptions::new()
            .filename(folder.join("research.db"))
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .busy_timeout(WAIT)
            .pragma("max_page_count", MAX_PAGES);
        let pool = SqlitePoolOptions::new().max_connections(4).acquire_timeout(WAIT);
        let pool = pool.connect_with(options).await.map_err(failed)?;
        match set_up(&pool).await.map_err(failed)? {
            FORMAT => Ok(Self { pool, locks }),
            other => Err(format!(
                "the store has format {other}, and this Ferrule knows {FORMAT}; upgrade Ferrule or \
                 give --store another folder"
            )),
        }
    }

    pub(super) async fn lock(&self, key: &str) -> Result<File, String> {
        lock::take(&self.locks.join((source::hash(key) % LOCKS).to_string())).await
    }

    pub(super) async fn source(
        &self,
        collection: &str,
        url: &str,
    ) -> Result<Option<Source>, String> {
        let row =
            sqlx::query_as("SELECT title, text FROM sources WHERE collection = ? AND url = ?");
        let row =
            row.bind(collection).bind(url).fetch_optional(&self.pool).await.map_err(failed)?;
        Ok(row.map(|(title, text)| Source { url: url.to_owned(), title, text }))
    }

    /// One transaction, so that a crash leaves no source without its chunks.
    pub(super) async fn add(&self, collection: &str, source: &Source) -> Result<(), String> {
        let chunks = text::chunks(&source.text);
        let mut tx = self.pool.begin_with("BEGIN IMMEDIATE").await.map_err(failed)?;
        let held = sqlx::query_scalar(
            "SELECT COUNT(*) FROM sources JOIN chunks ON source = sources.id WHERE collection = ?",
        );
        let held: i64 = held.bind(collection).fetch_one(&mut *tx).await.map_err(failed)?;
        if held as usize + chunks.len() > MAX_CHUNKS {
            return Err(format!("the collection would pass {MAX_CHUNKS} chunks; use another one"));
        }
        let row = sqlx::query("INSERT INTO sources VALUES (NULL, ?, ?, ?, ?)").bind(collection);
        let row = row.bind(&source.url).bind(&source.title).bind(&source.text);
        let id = row.execute(&mut *tx).await.map_err(failed)?.last_insert_rowid();
        for chunk in chunks {
            let row = sqlx::query("INSERT INTO chunks VALUES (NULL, ?, ?)").bind(id).bind(chunk);
            let id = row.execute(&mut *tx).await.map_err(failed)?.last_insert_rowid();
            let row = sqlx::query("INSERT INTO words (rowid, text) VALUES (?, ?)").bind(id);
            row.bind(text::indexed(chunk)).execute(&mut *tx).await.map_err(failed)?;
        }
        tx.commit().await.map_err(failed)
    }

    /// A chunk's text, with the URL and title of its source.
    pub(super) async fn chunk(&self, id: i64) -> Result<Source, String> {
        let row = sqlx::query_as(
            "SELECT url, title, chunks.text FROM chunks JOIN sources ON source = sources.id \
             WHERE chunks.id = ?",
        );
        let (url, title, text) = row.bind(id).fetch_one(&self.pool).await.map_err(failed)?;
        Ok(Source { url, title, text })
    }

    /// Chunks and their scores, best first.
    pub(super) async fn matching(
        &self,
        collection: &str,
        query: &str,
        limit: usize,
    ) -> Result<Vec<(i64, f64)>, String> {
        let Some(words) = text::any_word(query) else { return Ok(Vec::new()) };
        // CROSS keeps the index outermost; the other way round it is searched once for each chunk.
        let rows = sqlx::query_as(
            "SELECT chunks.id, -bm25(words) AS score FROM words \
             CROSS JOIN chunks ON chunks.id = words.rowid CROSS JOIN sources ON source = sources.id \
             WHERE words MATCH ? AND collection = ? ORDER BY score DESC, chunks.id LIMIT ?",
        );
        let rows = rows.bind(words).bind(collection).bind(limit as i64);
        rows.fetch_all(&self.pool).await.map_err(failed)
    }

    pub(super) async fn without_vector(
        &self,
        collection: &str,
        model: &str,
        limit: usize,
    ) -> Result<Vec<(i64, String)>, String> {
        let rows = sqlx::query_as(
            "SELECT chunks.id, chunks.text FROM sources JOIN chunks ON source = sources.id \
             WHERE collection = ? \
             AND NOT EXISTS (SELECT 1 FROM vectors WHERE chunk = chunks.id AND model = ?) LIMIT ?",
        );
        let rows = rows.bind(collection).bind(model).bind(limit as i64);
        rows.fetch_all(&self.pool).await.map_err(failed)
    }

    pub(super) async fn add_vectors(
        &self,
        model: &str,
        vectors: Vec<(i64, Vec<f32>)>,
    ) -> Result<(), String> {
        let mut tx = self.pool.begin_with("BEGIN IMMEDIATE").await.map_err(failed)?;
        for (chunk, vector) in vectors {
            let bytes: Vec<u8> = vector.into_iter().flat_map(f32::to_le_bytes).collect();
            let row = sqlx::query("INSERT OR IGNORE INTO vectors VALUES (?, ?, ?)").bind(chunk);
            row.bind(model).bind(bytes).execute(&mut *tx).await.map_err(failed)?;
        }
        tx.commit().await.map_err(failed)
    }

    /// Every chunk that has a vector, with its cosine to `query`.
    pub(super) async fn similarities(
        &self,
        collection: &str,
        model: &str,
        query: &[f32],
    ) -> Result<Vec<(i64, f64)>, String> {
        let rows = sqlx::query_as::<_, (i64, Vec<u8>)>(
            "SELECT chunk, vector FROM sources JOIN chunks ON source = sources.id \
             JOIN vectors ON chunk = chunks.id WHERE collection = ? AND model = ?",
        );
        let rows = rows.bind(collection).bind(model).fetch(&self.pool).map_ok(|(chunk, bytes)| {
            let vector = bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes);
            (chunk, f64::from(vector.zip(query).map(|(a, b)| a * b).sum::<f32>()))
        });
        rows.try_collect().await.map_err(failed)
    }
}

/// Makes the tables if the database is new, and gives its format.
async fn set_up(pool: &SqlitePool) -> sqlx::Result<i64> {
    let format = sqlx::query_scalar("PRAGMA user_version").fetch_one(pool).await?;
    if format != 0 {
        return Ok(format);
    }
    let mut tx = pool.begin_with("BEGIN IMMEDIATE").await?;
    sqlx::query(include_str!("store.sql")).execute(&mut *tx).await?;
    tx.commit().await.map(|()| FORMAT)
}
