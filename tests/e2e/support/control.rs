//! A running control service, and an API client that shows statuses and headers.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use sqlx::{AnyConnection, AssertSqlSafe, Connection};

use super::cable::Cable;
use super::http::{self, Head, Response};
use super::{Home, Process, Ran, Rig, Route, Setup, message, run, wait};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Db {
    Sqlite,
    Postgres,
}

/// Makes each function of a [`Db`] two tests. `scripts/test` starts the PostgreSQL.
macro_rules! on_each_database {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn sqlite() {
                super::$name($crate::support::Db::Sqlite);
            }

            #[test]
            #[ignore = "needs PostgreSQL; run scripts/test"]
            fn postgres() {
                super::$name($crate::support::Db::Postgres);
            }
        }
    )*};
}
pub(crate) use on_each_database;

pub(crate) fn test_url(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; run scripts/test"))
}

/// Runs statements on a database, behind control's back.
pub(crate) fn sql(url: &str, statements: &str) -> Result<(), String> {
    sqlx::any::install_default_drivers();
    let done = async {
        let mut connection = AnyConnection::connect(url).await?;
        sqlx::raw_sql(AssertSqlSafe(statements.to_owned())).execute(&mut connection).await?;
        connection.close().await
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(done).map_err(|error| error.to_string())
}

pub(crate) struct Control {
    pub(crate) process: Mutex<Option<Process>>,
    pub(crate) cable: Cable,
    pub(crate) home: Arc<Home>,
    pub(crate) admin_key: String,
    environment: Vec<(String, String)>,
}

impl Control {
    pub(crate) fn start(db: Db) -> Self {
        Self::start_with(db, &[])
    }

    /// A name that starts with `--` is a flag.
    pub(crate) fn start_with(db: Db, environment: &[(&str, &str)]) -> Self {
        let mut environment: Vec<_> =
            environment.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        if db == Db::Postgres {
            let (server, name) = (
                test_url("FERRULE_TEST_POSTGRES_URL"),
                ferrule_api::id::new("db").unwrap().to_lowercase(),
            );
            sql(&format!("{server}/postgres"), &format!("CREATE DATABASE {name}")).unwrap();
            environment.push(("DATABASE_URL".into(), format!("{server}/{name}")));
        }
        Self::launch(Arc::new(Home::new()), ferrule_api::id::new("secret").unwrap(), environment)
    }

    pub(crate) fn replica(&self) -> Self {
        self.replica_with(&[])
    }

    pub(crate) fn replica_with(&self, changes: &[(&str, &str)]) -> Self {
        let changes = changes.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        Self::launch(
            self.home.clone(),
            self.admin_key.clone(),
            self.environment.iter().cloned().chain(changes).collect(),
        )
    }

    fn launch(home: Arc<Home>, admin_key: String, environment: Vec<(String, String)>) -> Self {
        let (process, address) = serve(&home, &admin_key, &environment);
        Self {
            process: Mutex::new(Some(process)),
            cable: Cable::to(address),
            home,
            admin_key,
            environment,
        }
    }

    /// As `kill -9`.
    pub(crate) fn kill(&self) {
        *self.process.lock().unwrap() = None;
        self.cable.plug_into(None);
    }

    pub(crate) fn revive(&self) {
        let (process, address) = serve(&self.home, &self.admin_key, &self.environment);
        *self.process.lock().unwrap() = Some(process);
        self.cable.plug_into(Some(address));
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}", self.cable.address)
    }

    pub(crate) fn database_url(&self) -> String {
        let named = self.environment.iter().find(|(name, _)| name == "DATABASE_URL");
        named.map_or(
            format!("sqlite://{}/control/ferrule.db", self.home.state().display()),
            |(_, url)| url.clone(),
        )
    }

    pub(crate) fn with_key(&self, key: &str) -> Api {
        Api {
            address: self.cable.address,
            head: Head::default()
                .plus("host", "control")
                .plus("authorization", &format!("Bearer {key}")),
        }
    }

    pub(crate) fn admin(&self) -> Api {
        self.with_key(&self.admin_key)
    }

    pub(crate) fn command(&self) -> Command {
        let mut command = self.home.ferrule();
        command.env("CONTROL_PLANE_URL", self.url()).env("FERRULE_API_KEY", &self.admin_key);
        command
    }

    /// Runs `ferrule` as the admin. The words are split at spaces.
    #[track_caller]
    pub(crate) fn run(&self, words: &str) -> Ran {
        run(self.command().args(words.split(' ')))
    }

    #[track_caller]
    pub(crate) fn json_lines(&self, words: &str) -> Vec<Value> {
        self.run(&format!("{words} --json")).ok().lines().map(message::parse).collect()
    }

    /// Creates or updates the agent `bot`.
    #[track_caller]
    pub(crate) fn apply(&self, policy: &str) {
        self.home.write("bot.yaml", &format!("name: bot\n{policy}"));
        self.run("apply -f bot.yaml").ok();
    }

    /// Applies the policy, and returns a key for the agent's proxies.
    #[track_caller]
    pub(crate) fn bot(&self, policy: &str) -> String {
        self.apply(policy);
        self.admin().key(json!({"role": "sidecar", "agent": "bot"}))
    }

    pub(crate) fn setup(&self, key: &str) -> Setup {
        Setup::new(Route::PLAIN).control(&self.url(), key)
    }

    pub(crate) fn proxy(&self, key: &str) -> Rig {
        self.setup(key).start()
    }

    /// Waits until the audit has this many entries of a kind.
    #[track_caller]
    pub(crate) fn audited(&self, action: &str, count: u64) -> Value {
        wait::for_some(&format!("{count} of {action} in the audit"), || {
            Some(self.admin().get(&format!("/v1/audit?action={action}")))
                .filter(|page| page["total"] == count)
        })
    }
}

fn serve(home: &Home, admin_key: &str, environment: &[(String, String)]) -> (Process, SocketAddr) {
    let mut command = home.ferrule();
    command
        .args(["control", "serve", "--listen", "127.0.0.1:0"])
        .args(
            environment
                .iter()
                .filter(|(name, _)| name.starts_with("--"))
                .map(|(flag, value)| format!("{flag}={value}")),
        )
        .env("FERRULE_ADMIN_KEY", admin_key)
        .envs(environment.to_vec());
    let process = Process::start(&mut command);
    let address = process.address_after("listening on");
    (process, address)
}

#[derive(Clone)]
pub(crate) struct Api {
    address: SocketAddr,
    pub(crate) head: Head,
}

impl Api {
    pub(crate) fn of_proxy(address: SocketAddr) -> Self {
        Self {
            address,
            head: Head::default()
                .plus("host", "localhost")
                .plus("content-type", "application/json"),
        }
    }

    pub(crate) fn with(self, name: &str, value: &str) -> Self {
        Self { head: self.head.with(name, value), ..self }
    }

    /// `line` is the method and the path.
    #[track_caller]
    pub(crate) fn open(&self, line: &str, body: &str) -> Response {
        self.send(line, body).response()
    }

    fn send(&self, line: &str, body: &str) -> http::Pending {
        let head = Head { line: format!("{line} HTTP/1.1"), ..self.head.clone() };
        http::send(self.address, head.plus("connection", "close"), body.as_bytes())
    }

    /// `None` unless it succeeds, for a control that may be down.
    pub(crate) fn attempt(&self, line: &str, body: &str) -> Option<Value> {
        let mut response = Response::read(self.send(line, body).0).filter(|it| it.status < 300)?;
        serde_json::from_str(&response.message()?).ok()
    }

    #[track_caller]
    pub(crate) fn ask(&self, line: &str, body: Value) -> (u16, Value) {
        let mut response =
            self.open(line, &if body.is_null() { String::new() } else { body.to_string() });
        (response.status, message::parse(&response.message().unwrap()))
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str, body: Value) -> Value {
        let (status, answer) = self.ask(line, body);
        assert!(status < 300, "{line}: {status} {answer}");
        answer
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        self.ok(&format!("GET {path}"), Value::Null)
    }

    #[track_caller]
    pub(crate) fn key(&self, new: Value) -> String {
        text(&self.ok("POST /v1/api-keys", new)["key"])
    }
}

#[track_caller]
pub(crate) fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text")).to_owned()
}
