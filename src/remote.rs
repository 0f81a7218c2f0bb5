//! What the commands that talk to control share.

use std::{error::Error, io::Write, path::PathBuf, time::Duration};

use ferrule_api::{Client, Listed};
use jiff::Timestamp;
use serde::{Serialize, de::DeserializeOwned};
use tokio::runtime::Runtime;

use crate::output::{self, Table};

pub(crate) type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const STREAM_SILENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Connection {
    /// The key for the control service at $CONTROL_PLANE_URL [default: $FERRULE_API_KEY]
    #[arg(long, value_name = "FILE", global = true)]
    key_file: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct Connected<C: clap::Subcommand> {
    #[command(flatten)]
    pub(crate) connection: Connection,
    #[command(subcommand)]
    pub(crate) command: C,
}

#[derive(clap::Args)]
pub(crate) struct Format {
    /// Print one JSON object a line
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(clap::Args)]
pub(crate) struct Listing {
    /// Only the first N
    #[arg(long, value_name = "N")]
    pub(crate) limit: Option<usize>,
    #[command(flatten)]
    pub(crate) format: Format,
}

pub(crate) struct Remote {
    client: Client,
    runtime: Runtime,
}

impl Connection {
    /// For a command that works on local state when no control service is named.
    pub(crate) fn if_configured(&self) -> Outcome<Option<Remote>> {
        let Some(url) = Client::configured_url() else {
            return if self.key_file.is_some() {
                Err("--key-file needs CONTROL_PLANE_URL to be set".into())
            } else {
                Ok(None)
            };
        };
        Remote::new(Client::new(&url, self.key_file.as_deref())?).map(Some)
    }

    pub(crate) fn open(&self) -> Outcome<Remote> {
        self.if_configured()?.ok_or(
            "this command needs the control service; set CONTROL_PLANE_URL and FERRULE_API_KEY"
                .into(),
        )
    }
}

impl Remote {
    pub(crate) fn new(client: Client) -> Outcome<Self> {
        Ok(Self {
            client,
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build()?,
        })
    }

    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    pub(crate) fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, ferrule_api::Error> {
        self.runtime.block_on(self.client.get(path, &()))
    }

    pub(crate) fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, ferrule_api::Error> {
        self.runtime.block_on(self.client.post(path, body))
    }

    pub(crate) fn put<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, ferrule_api::Error> {
        self.runtime.block_on(self.client.send(http::Method::PUT, path, body))
    }

    pub(crate) fn for_each<T: DeserializeOwned + Listed>(
        &self,
        path: &str,
        filter: &impl Serialize,
        limit: Option<usize>,
        take: impl FnMut(T) -> Outcome,
    ) -> Outcome {
        self.runtime.block_on(self.client.for_each(
            path,
            filter,
            None,
            limit.unwrap_or(usize::MAX),
            take,
        ))
    }

    pub(crate) fn for_each_after<T: DeserializeOwned + Listed>(
        &self,
        path: &str,
        filter: &impl Serialize,
        cursor: Option<String>,
        take: impl FnMut(T) -> Outcome,
    ) -> Outcome {
        self.runtime.block_on(self.client.for_each(path, filter, cursor, usize::MAX, take))
    }

    /// `take` returns whether to go on.
    pub(crate) fn for_each_line(
        &self,
        path: &str,
        query: &impl Serialize,
        mut take: impl FnMut(&[u8]) -> Outcome<bool>,
    ) -> Outcome {
        let mut lines = self.runtime.block_on(self.client.lines(path, query))?;
        while let Some(line) = self.runtime.block_on(lines.next(STREAM_SILENCE))?
            && take(&line)?
        {}
        Ok(())
    }

    pub(crate) fn print_list<T: Serialize + DeserializeOwned + Listed, const N: usize>(
        &self,
        path: &str,
        filter: &impl Serialize,
        Listing { limit, format }: &Listing,
        mut table: Table<N>,
        cells: impl Fn(T) -> [String; N],
    ) -> Outcome {
        output::to_stdout(|out| {
            self.for_each(path, filter, *limit, |item: T| match format.json {
                true => Ok(output::json_line(out, &item)?),
                false => Ok(table.row(out, cells(item).each_ref().map(String::as_str))?),
            })
        })?;
        if !format.json && !table.has_rows() {
            output::note(&format!("No {}.", T::KEY.replace('_', " ")));
        }
        Ok(())
    }
}

impl Format {
    /// As JSON, or as `text` for a person.
    pub(crate) fn print(&self, value: &impl Serialize, text: &str) -> Outcome {
        output::to_stdout(|out| match self.json {
            true => Ok(output::json_line(out, value)?),
            false => Ok(writeln!(out, "{}", ferrule_engine::text::visible(text))?),
        })
    }

    pub(crate) fn print_whole(&self, value: &impl Serialize) -> Outcome {
        if self.json {
            return self.print(value, "");
        }
        let text = serde_json::to_string(value)?;
        let value = ferrule_engine::json::Json::parse(
            text.as_bytes(),
            ferrule_engine::json::Strictness::LENIENT,
        )?;
        output::to_stdout(|out| {
            Ok(output::outline(value).iter().try_for_each(|line| writeln!(out, "{line}"))?)
        })
    }
}

/// The path of one thing, by the id or name that a user gave.
pub(crate) fn path_of(all: &str, one: &str) -> String {
    format!("{all}/{}", Client::segment(one))
}

pub(crate) fn time(time: Timestamp) -> String {
    time.strftime("%F %T").to_string()
}
