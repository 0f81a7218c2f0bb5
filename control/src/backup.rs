//! Copying the SQLite database under `FERRULE_HOME` out and back in. PostgreSQL has tools of its own.

use std::{
    error::Error,
    fs, io,
    path::{Path, PathBuf},
    process::ExitCode,
};

use ferrule_api::{Home, id, os::private_file};
use sqlx::{AnyConnection, Connection};

use crate::{logs, store::sqlite_url};

#[derive(clap::Subcommand)]
pub enum BackupCommand {
    /// Write a consistent copy of the SQLite database, also while control runs
    #[command(after_help = "Example:\n  ferrule control backup ferrule.backup")]
    Backup {
        /// A new file, or - for standard output
        file: PathBuf,
    },
    /// Put such a copy in place while control is stopped; the database that was there is kept beside it
    #[command(after_help = "Example:\n  ferrule control restore ferrule.backup")]
    Restore {
        /// Or - for standard input
        file: PathBuf,
    },
}

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

impl BackupCommand {
    pub fn run(self) -> ExitCode {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime
            .map_err(Into::into)
            .and_then(|runtime| runtime.block_on(self.carry_out()))
            .map_or_else(
                |error| {
                    logs::error(&error.to_string());
                    ExitCode::from(2)
                },
                |()| ExitCode::SUCCESS,
            )
    }

    async fn carry_out(self) -> Outcome {
        if std::env::var("DATABASE_URL").is_ok_and(|url| !url.is_empty()) {
            return Err("this is for the database under FERRULE_HOME; with DATABASE_URL, use pg_dump or sqlite3".into());
        }
        sqlx::any::install_default_drivers();
        let folder = Home::locate()?.folder("control")?;
        let (database, draft) = (folder.join("ferrule.db"), folder.join(id::new("draft")?));
        let copy = private_file().create_new(true).open(&draft)?;
        let done = match &self {
            Self::Backup { file } => back_up(&database, &draft, file).await,
            Self::Restore { file } => restore(&database, (&draft, copy), file).await,
        };
        let _ = fs::remove_file(draft);
        done
    }
}

async fn ask(database: &Path, statement: &'static str) -> Outcome<String> {
    let mut connection = AnyConnection::connect(&sqlite_url(database)).await?;
    let answer = sqlx::query_scalar(statement).fetch_one(&mut connection).await;
    connection.close().await?;
    Ok(answer?)
}

async fn back_up(database: &Path, draft: &Path, file: &Path) -> Outcome {
    let mut connection = AnyConnection::connect(&sqlite_url(database))
        .await
        .map_err(|error| format!("cannot open {}: {error}", database.display()))?;
    sqlx::query("VACUUM INTO $1")
        .bind(draft.to_string_lossy().into_owned())
        .execute(&mut connection)
        .await?;
    connection.close().await?;
    if file == "-" {
        return Ok(io::copy(&mut fs::File::open(draft)?, &mut io::stdout().lock()).map(drop)?);
    }
    let mut target = private_file()
        .create_new(true)
        .open(file)
        .map_err(|error| format!("cannot create {}: {error}", file.display()))?;
    io::copy(&mut fs::File::open(draft)?, &mut target)?;
    Ok(target.sync_all()?)
}

async fn restore(database: &Path, (draft, mut copy): (&Path, fs::File), file: &Path) -> Outcome {
    match file == "-" {
        true => io::copy(&mut io::stdin().lock(), &mut copy)?,
        false => io::copy(
            &mut fs::File::open(file)
                .map_err(|error| format!("cannot read {}: {error}", file.display()))?,
            &mut copy,
        )?,
    };
    copy.sync_all()?;
    if ask(draft, "PRAGMA integrity_check").await.ok().as_deref() != Some("ok")
        || ask(draft, "SELECT id FROM tenants").await.is_err()
    {
        return Err(format!(
            "{} is not a whole backup of control; nothing is changed",
            file.display()
        )
        .into());
    }
    if database.exists() {
        // Leaving WAL mode folds the log into the file, and is refused while another process has it open.
        if ask(database, "PRAGMA journal_mode = DELETE")
            .await
            .is_err_and(|error| error.to_string().contains("locked"))
        {
            return Err("control is using the database; stop it first".into());
        }
        let kept = database.with_extension(format!("db.before-{}", ferrule_api::now()));
        for log in ["-wal", "-shm"] {
            let _ = fs::rename(
                format!("{}{log}", database.display()),
                format!("{}{log}", kept.display()),
            );
        }
        fs::rename(database, &kept)?;
        logs::info(&format!("the database that was there is now {}", kept.display()));
    }
    Ok(fs::rename(draft, database)?)
}
