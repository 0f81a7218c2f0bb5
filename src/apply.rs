//! `ferrule apply`: put agent, policy and workflow files into control.

use std::path::{Path, PathBuf};

use ferrule_api::registry::{Agents, Draft, Entry, Kind, Policies, Version, Workflows};
use ferrule_engine::{Policy, document::Document, workflow::Workflow};
use ferrule_proxy::authority::policy_file;
use http::StatusCode;
use serde_json::{Map, Value, json};

use crate::{
    output,
    remote::{Connection, Format, Outcome, Remote, path_of},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// With `steps` it is a workflow, with a `name` an agent, and else a shared policy that goes by the file's name; or a folder of them
    #[arg(short, long = "file", value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Why, for the version's history
    #[arg(short, long, value_name = "TEXT")]
    message: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

/// In the order of applying, since each may name those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Sort {
    Policy,
    Agent,
    Workflow,
}

pub(crate) struct File {
    sort: Sort,
    pub(crate) name: String,
    source: String,
}

pub(crate) fn run(args: Args) -> Outcome {
    let files = with_folders_opened(&args.files)?
        .iter()
        .map(|path| File::read(path))
        .collect::<Outcome<Vec<_>>>()?;
    all(&args.connection.open()?, files, args.message.as_deref(), |result, text| {
        args.format.print(result, text)
    })
}

/// A folder stands for its YAML and JSON files.
pub(crate) fn with_folders_opened(paths: &[PathBuf]) -> Outcome<Vec<PathBuf>> {
    let open = |path: &PathBuf| {
        let Ok(entries) = std::fs::read_dir(path) else { return Ok(vec![path.clone()]) };
        let is_ours = |file: &PathBuf| {
            file.extension().is_some_and(|end| end == "yaml" || end == "yml" || end == "json")
        };
        let mut files: Vec<PathBuf> =
            entries.flatten().map(|entry| entry.path()).filter(is_ours).collect();
        files.sort();
        if files.is_empty() {
            Err(format!("{} has no YAML or JSON file", path.display()))
        } else {
            Ok(files)
        }
    };
    Ok(paths.iter().map(open).collect::<Result<Vec<_>, _>>()?.concat())
}

/// `report` gets each one's result, as JSON and in words.
pub(crate) fn all(
    remote: &Remote,
    mut files: Vec<File>,
    why: Option<&str>,
    report: impl Fn(&Value, &str) -> Outcome,
) -> Outcome {
    files.sort_by_key(|file| file.sort);
    files.into_iter().try_for_each(|file| match file.sort {
        Sort::Policy => apply::<Policies>(remote, file, why, &report),
        Sort::Agent => apply::<Agents>(remote, file, why, &report),
        Sort::Workflow => apply::<Workflows>(remote, file, why, &report),
    })
}

impl File {
    /// Checked here too, so that an error names the file and comes before anything has changed.
    pub(crate) fn read(path: &Path) -> Outcome<Self> {
        let (document, shown) = (policy_file::read(path)?, path.to_string_lossy());

        let explain = |problem| {
            format!("{} is not valid\n{}", path.display(), document.render(&shown, &problem))
        };
        let mut keys = document.parse::<Map<String, Value>>().map_err(explain)?;
        Policy::respell_manifest(&mut keys);
        let has = |key: &str| keys.contains_key(key);
        let uses_shared_policy = has("policy") && has("name");
        let sort = if has("steps") {
            Sort::Workflow
        } else if has("name") {
            Sort::Agent
        } else {
            Sort::Policy
        };
        if sort == Sort::Workflow {
            Workflow::compile(&document).map_err(explain)?;
        } else if !uses_shared_policy
            && !Policy::compile(&document).map_err(explain)?.warnings().is_empty()
        {
            output::note(&format!(
                "Parts of the policy can have no effect; see `ferrule policy check {shown}`."
            ));
        }
        let name = keys.get("name").and_then(Value::as_str).map(String::from);
        let stem = || path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let sort = if sort == Sort::Agent && name.is_none() { Sort::Policy } else { sort };
        Ok(Self { sort, name: name.unwrap_or_else(stem), source: document.text().into() })
    }

    /// For the control inside a command, where the file that is named is the one that runs: its
    /// `promotion` would hold its next version back.
    pub(crate) fn read_for_here(path: &Path) -> Outcome<Self> {
        let mut file = Self::read(path)?;
        let mut keys: Map<String, Value> =
            Document::decode(file.source.as_bytes()).parse().unwrap_or_default();
        if keys.remove("promotion").is_some() {
            file.source = ferrule_engine::text::visible(&json!(keys).to_string()).into();
        }
        Ok(file)
    }

    pub(crate) fn agent_name(&self) -> Option<&str> {
        (self.sort == Sort::Agent).then_some(&self.name)
    }
}

fn apply<K: Kind>(
    remote: &Remote,
    File { name, source, .. }: File,
    why: Option<&str>,
    report: impl Fn(&Value, &str) -> Outcome,
) -> Outcome {
    let path = path_of(K::PATH, &name);
    let draft = Draft {
        name: Some(name.clone()),
        source: Some(source),
        changelog: why.map(String::from),
        ..Draft::default()
    };
    let (id, version, change) = match remote.get::<Entry>(&path) {
        Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => {
            let created: Entry = remote.post(K::PATH, &draft)?;
            (created.id, created.version, "created")
        }
        found => {
            let latest = found?;
            let draft = Draft { expected_version: Some(latest.version), ..draft };
            let Version { version, .. } = remote.post(&format!("{path}/versions"), &draft)?;
            let waits = remote.get::<Entry>(&path)?.challenger_id.is_some();
            (
                latest.id,
                version,
                if waits {
                    "challenger"
                } else if version == latest.version {
                    "unchanged"
                } else {
                    "updated"
                },
            )
        }
    };
    let result =
        json!({"kind": K::NAME, "id": id, "name": name, "version": version, "change": change});
    match change {
        "challenger" => report(
            &result,
            &format!(
                "agent {name} has a challenger (version {version}); it goes live after its evals and `ferrule agent promote`"
            ),
        ),
        _ => report(&result, &format!("{} {name} {change} (version {version})", K::NAME)),
    }
}
