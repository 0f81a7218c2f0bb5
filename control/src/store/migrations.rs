//! The schema. A released migration is never edited: sqlx checks each one's hash.

use sqlx::{
    AssertSqlSafe, SqlSafeStr,
    migrate::{MigrateError, Migration, MigrationType, Migrator},
};

use super::{Db, Dialect};

/// Each is its tables, which both databases share, and then SQLite's and PostgreSQL's triggers.
const MIGRATIONS: [(i64, &str, [&str; 3]); 7] = [
    (
        1,
        "first tables",
        [
            include_str!("../../migrations/1.sql"),
            include_str!("../../migrations/1.sqlite.sql"),
            include_str!("../../migrations/1.postgres.sql"),
        ],
    ),
    (2, "jobs and workflows", [include_str!("../../migrations/2.sql"), "", ""]),
    (3, "replay", [include_str!("../../migrations/3.sql"), "", ""]),
    (4, "dashboard", [include_str!("../../migrations/4.sql"), "", ""]),
    (5, "actions", [include_str!("../../migrations/5.sql"), "", ""]),
    (6, "evals", [include_str!("../../migrations/6.sql"), "", ""]),
    (7, "routing", [include_str!("../../migrations/7.sql"), "", ""]),
];

pub(super) async fn run(db: &Db) -> Result<(), String> {
    let migrations = MIGRATIONS.map(|(version, description, [shared, sqlite, postgres])| {
        let own = if db.dialect == Dialect::Sqlite { sqlite } else { postgres };
        // A checkout with other line ends must not change the hash.
        let text = AssertSqlSafe(format!("{shared}\n{own}").replace('\r', "")).into_sql_str();
        Migration::new(version, description.into(), MigrationType::Simple, text, false)
    });
    Migrator::with_migrations(migrations.into()).run(&db.writers).await.map_err(|error| match error
    {
        MigrateError::VersionMissing(version) => {
            format!("the database is at schema version {version}; upgrade Ferrule")
        }
        error => format!("cannot bring the database up to date: {error}"),
    })
}

#[cfg(test)]
mod tests {
    use ferrule_engine::Digest;

    #[test]
    fn released_migrations_are_as_they_were_released() {
        let hashes = super::MIGRATIONS.map(|(.., parts)| {
            format!("{:.16}", Digest::of(&[parts.concat().replace('\r', "").as_bytes()]))
        });
        assert_eq!(
            hashes,
            [
                "f64fa2ed350e375d",
                "07c879de01d40b6b",
                "28fa9b3ef35f1ff7",
                "3eb7343ff460dd3b",
                "df24845a17a0838a",
                "e02bf82e7d510993",
                "d637b677071bc766"
            ]
        );
    }
}
