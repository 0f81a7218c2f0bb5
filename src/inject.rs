//! `ferrule inject`: manifests as the webhook would change them.

#![expect(clippy::indexing_slicing, reason = "a JSON value gives null for a key that it lacks")]

use std::{
    io::{Read, Write},
    path::{Path, PathBuf},
};

use ferrule_control::inject::{Injected, LABEL, Settings, inject};
use ferrule_engine::document::{Document, MAX_BYTES};
use serde_json::Value;

use crate::{output, remote::Outcome};

/// Where each kind has its pod.
const PODS: [(&[&str], &str); 3] = [
    (&["Pod"], ""),
    (
        &["Deployment", "StatefulSet", "DaemonSet", "ReplicaSet", "ReplicationController", "Job"],
        "/spec/template",
    ),
    (&["CronJob"], "/spec/jobTemplate/spec/template"),
];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// YAML or JSON, with any number of documents; - is standard input
    #[arg(short, long = "file", value_name = "FILE")]
    file: PathBuf,
    /// As if each pod's namespace had the label; one in the file counts anyway
    #[arg(long)]
    labelled_namespace: bool,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

struct Manifest<'a> {
    text: &'a str,
    read: Value,
}

struct Injection<'a> {
    args: &'a Args,
    ca: Option<String>,
    labelled: Vec<Value>,
}

pub(crate) fn run(args: &Args) -> Outcome {
    let document = Document::decode(
        &bytes_of(&args.file)
            .map_err(|error| format!("cannot read {}: {error}", args.file.display()))?,
    );
    let manifests = manifests(&document, &args.file)?;
    let namespaces = manifests
        .iter()
        .flat_map(|manifest| objects(&manifest.read))
        .filter(|it| it["kind"] == "Namespace" && it["metadata"]["labels"][LABEL] == "enabled");
    let injection = Injection {
        args,
        ca: args.settings.ca()?,
        labelled: namespaces.map(|it| it["metadata"]["name"].clone()).collect(),
    };
    // Nothing is printed unless all is well, so that no part of a file gets applied.
    let mut printed = Vec::new();
    for Manifest { text, read } in &manifests {
        let mut changed = read.clone();
        injection.apply(&mut changed)?;
        match (args.json, changed == *read) {
            (true, _) if read.is_null() => {}
            (true, _) => output::json_line(&mut printed, &changed)?,
            (false, true) => writeln!(
                printed,
                "{}{}",
                if printed.is_empty() || is_separator(text) { "" } else { "---\n" },
                text.strip_suffix('\n').unwrap_or(text)
            )?,
            (false, false) => write!(printed, "---\n{}", serde_saphyr::to_string(&changed)?)?,
        }
    }
    output::to_stdout(|out| Ok(out.write_all(&printed)?))
}

fn bytes_of(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match path == "-" {
        true => _ = std::io::stdin().take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?,
        false => bytes = ferrule_api::document_bytes(path)?,
    }
    if bytes.len() > MAX_BYTES {
        Err(std::io::Error::other("it is over 4 MiB; split it"))
    } else {
        Ok(bytes)
    }
}

fn is_separator(line: &str) -> bool {
    line.strip_prefix("---")
        .is_some_and(|rest| rest.is_empty() || rest.starts_with(char::is_whitespace))
}

/// YAML allows no line within a document to begin as a separator does.
fn manifests<'a>(document: &'a Document, path: &Path) -> Outcome<Vec<Manifest<'a>>> {
    let (whole, mut starts, mut at) = (document.text(), vec![0], 0);
    for line in whole.split_inclusive('\n') {
        starts.extend((at > 0 && is_separator(line)).then_some(at));
        at += line.len();
    }
    let read = |(start, end): (&usize, &usize)| {
        let text = whole.get(*start..*end).unwrap_or_default();
        let part = document.part(*start..*end);
        let is_blank = text.lines().all(|line| {
            line.trim_start_matches("---")
                .split('#')
                .next()
                .is_none_or(|rest| rest.trim().is_empty())
        });
        let read = if is_blank {
            Ok(Value::Null)
        } else {
            part.parse_manifest::<serde_json::Map<String, Value>>().map(Value::Object)
        };
        read.map(|read| Manifest { text, read }).map_err(|problem| {
            // Not with its line, which may be a Secret's.
            let line = whole.get(..*start).unwrap_or_default().matches('\n').count()
                + part.place(&problem).0;
            format!(
                "{}:{line}: {}",
                path.display(),
                ferrule_engine::text::visible(&problem.message)
            )
            .into()
        })
    };
    starts.iter().zip(starts.iter().skip(1).chain([&whole.len()])).map(read).collect()
}

fn objects(manifest: &Value) -> &[Value] {
    manifest["items"].as_array().map_or(std::slice::from_ref(manifest), Vec::as_slice)
}

impl Injection<'_> {
    fn apply(&self, object: &mut Value) -> Outcome {
        let kind = object["kind"].as_str().unwrap_or_default().to_owned();
        if let Some(items) =
            object.get_mut("items").and_then(Value::as_array_mut).filter(|_| kind.ends_with("List"))
        {
            return items.iter_mut().try_for_each(|item| self.apply(item));
        }
        let name = ferrule_engine::text::visible(&format!(
            "{kind} {}",
            object["metadata"]["name"].as_str().unwrap_or_default()
        ))
        .into_owned();
        let is_labelled = self.args.labelled_namespace
            || self.labelled.contains(&object["metadata"]["namespace"]);
        let hints_at_it = object["metadata"]["labels"][LABEL] == "enabled";
        let Some(pod) = PODS
            .iter()
            .find(|(kinds, _)| kinds.contains(&&*kind))
            .and_then(|(_, at)| object.pointer_mut(at))
        else {
            return Ok(());
        };
        match inject(pod, is_labelled, &self.args.settings, self.ca.as_deref())
            .map_err(|why| format!("{name}: {why}"))?
        {
            Some(Injected { pod: changed, warnings }) => {
                warnings.iter().for_each(|warning| output::note(&format!("{name}: {warning}")));
                *pod = changed;
            }
            None if pod["metadata"]["labels"][LABEL].is_null()
                && (hints_at_it
                    || pod["metadata"]["annotations"]["ferrule.dev/agent"].is_string()) =>
            {
                output::note(&format!(
                    "{name} is left alone, as its pod has no label {LABEL}; see also --labelled-namespace"
                ));
            }
            None => {}
        }
        Ok(())
    }
}
