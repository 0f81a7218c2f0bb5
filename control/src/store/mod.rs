//! SQLite or PostgreSQL behind one set of queries. They keep to what the two share: `TEXT` and
//! `BIGINT` columns, and times as milliseconds.

mod list;
mod migrations;
mod sql;

use std::time::Duration;

use ferrule_api::{Client, Home};
pub(crate) use list::{Listing, Order};
pub(crate) use sql::{On, Sql, Stored, Word, sql};
use sqlx::{AnyPool, Connection, any::AnyPoolOptions};

const CHECK_AFTER_IDLE: Duration = Duration::from_secs(1);
const ACQUIRE_WAIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Db {
    readers: AnyPool,
    /// SQLite has one writer at a time, and waiting for a connection is fairer than its lock.
    pub(crate) writers: AnyPool,
    dialect: Dialect,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Dialect {
    Sqlite,
    Postgres,
}

pub(crate) fn sqlite_url(path: &std::path::Path) -> String {
    let parts: Vec<String> = path.to_string_lossy().split('/').map(Client::segment).collect();
    format!("sqlite://{}", parts.join("/"))
}

impl Db {
    pub(crate) async fn open_embedded(home: &Home, max_connections: u32) -> Result<Self, String> {
        let folder = home
            .folder("control")
            .map_err(|error| format!("cannot use {}: {error}", home.path().display()))?;
        let path = folder.join("ferrule.db");
        ferrule_api::os::private_file()
            .create(true)
            .truncate(false)
            .open(&path)
            .map_err(|error| format!("cannot use {}: {error}", path.display()))?;
        Self::open(&sqlite_url(&path), max_connections).await
    }

    pub(crate) async fn open(url: &str, max_connections: u32) -> Result<Self, String> {
        sqlx::any::install_default_drivers();
        let options =
            || AnyPoolOptions::new().max_connections(max_connections).acquire_timeout(ACQUIRE_WAIT);
        let failed = |error: sqlx::Error| format!("cannot open the database: {error}");
        let db = match url.split(':').next() {
            Some("postgres" | "postgresql") => {
                // Only a connection that has lain idle is worth a round trip to check.
                let checked =
                    options().test_before_acquire(false).before_acquire(|connection, about| {
                        Box::pin(async move {
                            if about.idle_for > CHECK_AFTER_IDLE {
                                connection.ping().await?;
                            }
                            Ok(true)
                        })
                    });
                let pool = checked.connect(url).await.map_err(failed)?;
                Self { readers: pool.clone(), writers: pool, dialect: Dialect::Postgres }
            }
            Some("sqlite") if !url.contains("memory") => {
                let url = if url.contains('?') { url.into() } else { format!("{url}?mode=rwc") };
                let tuned = || {
                    let pragmas = "PRAGMA busy_timeout = 10000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST; PRAGMA cache_size = -16000";
                    options().test_before_acquire(false).after_connect(move |connection, _| {
                        Box::pin(async move {
                            sqlx::raw_sql(pragmas).execute(connection).await.map(drop)
                        })
                    })
                };
                let writers = tuned().max_connections(1).connect(&url).await.map_err(failed)?;
                Self {
                    readers: tuned().connect(&url).await.map_err(failed)?,
                    writers,
                    dialect: Dialect::Sqlite,
                }
            }
            _ => return Err("DATABASE_URL must be postgres://… or sqlite:// and a file".into()),
        };
        migrations::run(&db).await?;
        Ok(db)
    }

    pub(crate) fn is_sqlite(&self) -> bool {
        self.dialect == Dialect::Sqlite
    }

    /// For a single statement that changes something and is not for the audit.
    pub(crate) fn writer(&self) -> On<'_> {
        On::Pool(&self.writers)
    }

    pub(crate) async fn close(&self) {
        self.readers.close().await;
        self.writers.close().await;
    }
}
