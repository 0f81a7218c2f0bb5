//! `ferrule doctor`.

use std::{
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use ferrule_api::Client;
use ferrule_proxy::{Home, Probed, Server, Servers, authority::policy_file};
use http::StatusCode;
use serde::Serialize;
use serde_json::{Value, json};

use crate::{
    clients::{Config, Entry, Places, Settings, Wrapper},
    output,
    remote::{Format, Outcome, Remote},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    places: Places,
    /// Check the servers of this file, as `ferrule proxy --servers` takes it
    #[arg(long, value_name = "FILE", conflicts_with = "configs")]
    servers: Option<PathBuf>,
    /// How long a server may take to start and list its tools
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=3600))]
    timeout: u64,
    #[command(flatten)]
    format: Format,
}

#[derive(Default, Serialize)]
struct Report {
    config: PathBuf,
    server: String,
    revision: Option<String>,
    tools: Option<usize>,
    problems: Vec<String>,
    notes: Vec<String>,
}

pub(crate) fn run(args: &Args) -> Outcome<ExitCode> {
    let (home, mut is_well) = (Home::locate()?, None);
    let mut tell = |report: Report| {
        *is_well.get_or_insert(true) &= report.problems.is_empty();
        print(&report, &args.format)
    };
    let blank = |path: &Path, server: &str| Report {
        config: path.into(),
        server: server.into(),
        ..Report::default()
    };
    if let Some(path) = &args.servers {
        for server in Servers::read(path, &home)?.all {
            let mut report = blank(path, &server.name);
            report.probe(&server, &home, args);
            tell(report)?;
        }
    }
    for path in if args.servers.is_some() { Vec::new() } else { args.places.paths()? } {
        match Config::read(&path).and_then(|config| config.entries()) {
            Err(why) => tell(Report { problems: vec![why.to_string()], ..blank(&path, "") })?,
            Ok(entries) => entries.iter().try_for_each(|entry| {
                tell(blank(&path, &entry.name).examine(entry, &home, args))
            })?,
        }
    }
    if is_well.is_none() {
        output::note("No servers were found under `mcpServers`, `servers` or `mcp_servers`.");
    }
    Ok(ExitCode::from(u8::from(is_well != Some(true))))
}

impl Report {
    fn examine(mut self, entry: &Entry, usual_home: &Home, args: &Args) -> Self {
        let (wrapper, server) = (Wrapper::of(entry), entry.server());
        let home = wrapper
            .as_ref()
            .and_then(|wrapper| wrapper.settings.value_of("--home"))
            .map_or(usual_home.clone(), Home::at);
        let is_off = server.get("disabled") == Some(&Value::Bool(true))
            || server.get("enabled") == Some(&Value::Bool(false));
        let probed = match () {
            () if is_off => self.skip("it is switched off"),
            () if ["${input:", "${command:"]
                .iter()
                .any(|prompt| server.to_string().contains(prompt)) =>
            {
                self.skip("only its client can fill in its placeholders")
            }
            () => self.probe(&Server::of_entry(&entry.name, &server, &home), &home, args),
        };
        match wrapper {
            Some(wrapper) => self
                .examine_wrapper(&wrapper, probed)
                .unwrap_or_else(|why| self.problems.push(why.to_string())),
            None if entry.is_guarded() => {}
            None => self.notes.push("it is not guarded; run `ferrule install`".into()),
        }
        self
    }

    fn skip(&mut self, why: &str) -> Option<Probed> {
        self.notes.push(format!("it was not started, as {why}"));
        None
    }

    /// What the server says on stderr comes before its report.
    fn probe(&mut self, server: &Server, home: &Home, args: &Args) -> Option<Probed> {
        let _progress = output::waiting(&format!("starting {}", server.name));
        let probed = server
            .probe(home, Duration::from_secs(args.timeout))
            .map_err(|why| self.problems.push(why))
            .ok()?;
        (self.revision, self.tools) = (Some(probed.revision.clone()), Some(probed.tools.len()));
        Some(probed)
    }

    fn examine_wrapper(
        &mut self,
        Wrapper { settings, name, .. }: &Wrapper,
        probed: Option<Probed>,
    ) -> Outcome {
        let program = Path::new(&settings.program);
        if program.is_absolute() && !program.is_file() {
            return Err(format!(
                "Ferrule is no longer at {}; run `ferrule install` again",
                program.display()
            )
            .into());
        }
        match (settings.value_of("--policy"), settings.value_of("--control")) {
            (Some(path), _) => {
                let (policy, tools) = (
                    policy_file::load(Path::new(path))?,
                    probed.map(|probed| probed.tools).unwrap_or_default(),
                );
                match tools.iter().filter(|tool| policy.offers(name, tool)).count() {
                    _ if tools.is_empty() => {}
                    0 => return Err(format!(
                        "the policy allows none of its tools; name them in {path}, as in `{name}/*`"
                    )
                    .into()),
                    offered => self.notes.push(format!("the policy offers {offered} of its tools")),
                }
            }
            (_, Some(url)) => check_control(url, settings)?,
            _ => {
                self.notes.push("observe mode: its calls are recorded, and none is blocked".into())
            }
        }
        Ok(())
    }
}

/// An attachment with no id is refused only after the key and its role have passed.
fn check_control(url: &str, settings: &Settings) -> Outcome {
    let control = Remote::new(Client::new(url, settings.value_of("--key-file").map(Path::new))?)?;
    match control.post::<Value>("/v1/sidecars", &json!({})) {
        Err(error) if error.status() != Some(StatusCode::BAD_REQUEST) => {
            let agent = settings.value_of("--agent").unwrap_or("NAME");
            let mend = if error.is_passing() {
                "is control running?".into()
            } else {
                format!("`ferrule key create --role sidecar --agent {agent}` makes a key")
            };
            Err(format!("{error}; {mend}").into())
        }
        _ => Ok(()),
    }
}

fn print(report: &Report, format: &Format) -> Outcome {
    let found = report
        .tools
        .zip(report.revision.as_ref())
        .map(|(tools, revision)| format!(": {tools} tools, MCP {revision:.20}"))
        .unwrap_or_default();
    let verdict = if report.problems.is_empty() { "ok  " } else { "FAIL" };
    format.print(
        report,
        &format!("{verdict} {} ({}){found}", report.server, report.config.display()),
    )?;
    let lines = report
        .problems
        .iter()
        .chain(&report.notes)
        .flat_map(|text| text.lines())
        .filter(|_| !format.json);
    lines.into_iter().try_for_each(|line| format.print(&(), &format!("     {line}")))
}
