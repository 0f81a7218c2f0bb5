//! `ferrule apply`: put agent and policy files into control.

use std::path::{Path, PathBuf};

use ferrule_api::registry::{Agents, Draft, Entry, Kind, Policies, Version};
use ferrule_engine::Policy;
use ferrule_proxy::authority::policy_file;
use http::StatusCode;
use serde_json::{Map, Value, json};

use crate::{
    output,
    remote::{Connection, Format, Outcome, Remote, path_of},
};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// With a `name` it is an agent; without, a shared policy that goes by the file's name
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

struct File {
    is_agent: bool,
    name: String,
    source: String,
}

pub(crate) fn run(args: Args) -> Outcome {
    let mut files = args.files.iter().map(|path| read(path)).collect::<Outcome<Vec<_>>>()?;
    // An agent may name a policy that comes with it.
    files.sort_by_key(|file| file.is_agent);
    let remote = args.connection.open()?;
    files.into_iter().try_for_each(|file| {
        if file.is_agent {
            apply::<Agents>(&remote, file, &args)
        } else {
            apply::<Policies>(&remote, file, &args)
        }
    })
}

/// Checked here too, so that an error names the file and comes before anything has changed.
fn read(path: &Path) -> Outcome<File> {
    let (document, shown) = (policy_file::read(path)?, path.to_string_lossy());
    let keys = document.parse::<Map<String, Value>>();
    let uses_shared_policy =
        keys.as_ref().is_ok_and(|keys| keys.contains_key("policy") && keys.contains_key("name"));
    let explain =
        |problem| format!("{} is not valid\n{}", path.display(), document.render(&shown, &problem));
    if !uses_shared_policy && !Policy::compile(&document).map_err(explain)?.warnings().is_empty() {
        output::note(&format!(
            "Parts of the policy can have no effect; see `ferrule policy check {shown}`."
        ));
    }
    let name = keys.map_err(explain)?.get("name").and_then(Value::as_str).map(String::from);
    let stem = || path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    Ok(File {
        is_agent: name.is_some(),
        name: name.unwrap_or_else(stem),
        source: document.text().into(),
    })
}

fn apply<K: Kind>(remote: &Remote, File { name, source, .. }: File, args: &Args) -> Outcome {
    let path = path_of(K::PATH, &name);
    let draft = Draft {
        name: Some(name.clone()),
        source: Some(source),
        changelog: args.message.clone(),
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
            (latest.id, version, if version == latest.version { "unchanged" } else { "updated" })
        }
    };
    let result =
        json!({"kind": K::NAME, "id": id, "name": name, "version": version, "change": change});
    args.format.print(&result, &format!("{} {name} {change} (version {version})", K::NAME))
}
