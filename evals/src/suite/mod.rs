//! A suite and its datasets, as people write them.

mod scorer;

use std::{
    collections::HashSet,
    num::{NonZeroU32, NonZeroU64},
    path::{Path, PathBuf},
};

use ferrule_engine::{
    Bounded, Digest,
    document::{Document, List, plain_json},
    text,
};
pub(crate) use scorer::{Kind, Scorer};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use crate::Result;

/// Once it is read, its paths are absolute.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Suite {
    version: Option<u32>,
    pub name: String,
    #[serde(rename = "description")]
    _description: Option<String>,
    /// A name, or a file.
    pub agent: Option<String>,
    /// Further agents' files, such as a judge's, for a run without a control service.
    pub files: Vec<PathBuf>,
    pub servers: Option<PathBuf>,
    pub workspace: Option<PathBuf>,
    pub(crate) recording: PathBuf,
    /// The tools whose requests for approval get a yes. All others get a no.
    pub(crate) approve: List<String>,
    datasets: Vec<Dataset>,
    pub(crate) scorers: Vec<Scorer>,
    pub settings: Settings,
    #[serde(skip)]
    pub(crate) tasks: Vec<Task>,
    #[serde(skip)]
    pub(crate) folder: PathBuf,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub(crate) timeout_ms: NonZeroU64,
    pub max_parallel: NonZeroU32,
    pub repeats: NonZeroU32,
    pub min_pass_rate: Bounded<100>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Dataset {
    path: PathBuf,
    #[serde(default)]
    filter: Filter,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Filter {
    categories: Option<List<String>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Task {
    #[serde(alias = "id")]
    pub(crate) task_id: String,
    pub(crate) input: Value,
    #[serde(default)]
    pub(crate) expected: Map<String, Value>,
    pub(crate) category: Option<String>,
    /// People keep notes of their own in a dataset.
    #[serde(flatten, skip_serializing)]
    others: Map<String, Value>,
}

impl Default for Settings {
    fn default() -> Self {
        let timeout_ms = NonZeroU64::new(300_000).unwrap_or(NonZeroU64::MAX);
        Self {
            timeout_ms,
            max_parallel: NonZeroU32::MIN,
            repeats: NonZeroU32::MIN,
            min_pass_rate: Bounded(80.0),
        }
    }
}

impl Suite {
    /// `given` is a file, or the name of one under `evals/` or `evals/suites/`.
    pub fn read(given: &str) -> Result<Self> {
        let places =
            [given.into(), format!("evals/{given}.yaml"), format!("evals/suites/{given}.yaml")];
        let path = places.iter().map(Path::new).find(|path| path.is_file());
        let path = path.ok_or_else(|| format!("there is no suite at {}", places.join(", ")))?;
        let document = document(path)?;
        let suite: Self = document.parse().map_err(|problem| {
            format!(
                "the suite is not valid\n{}",
                document.render(&path.to_string_lossy(), &problem)
            )
        })?;
        suite.complete(path).map_err(|why| format!("{}: {why}", path.display()))
    }

    /// It is scored by what its tasks expect.
    pub fn of_dataset(path: &Path) -> Result<Self> {
        let absolute = std::path::absolute(path).map_err(crate::said)?;
        let scorers = Scorer::implied();
        Self {
            datasets: vec![Dataset { path: absolute, filter: Filter::default() }],
            scorers,
            ..Self::default()
        }
        .complete(path)
    }

    /// The agent's file, if `agent` names one.
    pub fn agent_file(&self) -> Option<PathBuf> {
        Some(self.find(Path::new(self.agent.as_ref()?))).filter(|path| path.is_file())
    }

    pub(crate) fn hash(&self) -> Digest {
        Digest::of(&[&serde_json::to_vec(&(&self.tasks, &self.scorers)).unwrap_or_default()])
    }

    pub(crate) fn scorers_of<'a>(&'a self, task: &'a Task) -> impl Iterator<Item = &'a Scorer> {
        self.scorers
            .iter()
            .filter(|scorer| {
                scorer.only_if_expected.is_none_or(|key| task.expected.contains_key(key))
            })
            .filter(|scorer| task.is_among(scorer.categories.as_deref().map(Vec::as_slice)))
    }

    fn complete(mut self, path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(crate::said)?;
        self.folder = path.parent().unwrap_or(&path).into();
        if self.version.is_some_and(|version| version != 1) {
            return Err("this Ferrule knows only `version: 1`".into());
        }
        if self.name.is_empty() {
            self.name = path.file_stem().unwrap_or_default().to_string_lossy().into();
        }
        if !text::is_name(&self.name) {
            return Err(format!("the suite's name is not usable: {}", text::NAME_RULE));
        }
        let named = Some(&self.recording).filter(|named| !named.as_os_str().is_empty());
        self.recording = named
            .map_or_else(|| path.with_extension("turns.jsonl"), |named| self.folder.join(named));
        (self.servers, self.workspace) = (
            self.servers.as_ref().map(|path| self.find(path)),
            self.workspace.as_ref().map(|path| self.find(path)),
        );
        self.files = self.files.iter().map(|path| self.find(path)).collect();
        for Dataset { path, filter } in &self.datasets {
            let path = Some(self.find(path))
                .filter(|path| path.exists())
                .unwrap_or_else(|| self.find(&path.with_extension("jsonl")));
            let tasks = tasks_in(&path)?;
            self.tasks.extend(
                tasks
                    .into_iter()
                    .filter(|task| task.is_among(filter.categories.as_deref().map(Vec::as_slice))),
            );
        }
        self.scorers.iter().try_for_each(Scorer::check)?;
        for task in self.tasks.iter().filter(|task| task.expected.is_empty()) {
            if let Some(key) = task
                .others
                .keys()
                .find(|key| key.to_lowercase().starts_with("exp") && key.len() <= 9)
            {
                return Err(format!(
                    "the task `{}` has `{key}`; did you mean `expected`?",
                    task.task_id
                ));
            }
        }
        let mut ids = HashSet::new();
        if let Some(task) = self.tasks.iter().find(|task| !ids.insert(&task.task_id)) {
            return Err(format!("two tasks have the id `{}`; give each its own", task.task_id));
        }
        if let Some(task) = self.tasks.iter().find(|task| self.scorers_of(task).next().is_none()) {
            return Err(format!(
                "no scorer applies to the task `{}`; add one under `scorers`",
                task.task_id
            ));
        }
        if self.tasks.is_empty() {
            Err("it has no tasks; check `datasets` and their filters".into())
        } else {
            Ok(self)
        }
    }

    /// Beside the suite, or beside its folder, as where `suites/` and `datasets/` stand together.
    fn find(&self, path: &Path) -> PathBuf {
        let mut places = self.folder.ancestors().take(2).map(|folder| folder.join(path));
        places.find(|place| place.exists()).unwrap_or_else(|| self.folder.join(path))
    }
}

impl Task {
    fn is_among(&self, categories: Option<&[String]>) -> bool {
        categories.is_none_or(|categories| {
            self.category.as_ref().is_some_and(|own| categories.contains(own))
        })
    }
}

/// Of a file, or of a folder's `.jsonl` files.
fn tasks_in(path: &Path) -> Result<Vec<Task>> {
    let Ok(entries) = std::fs::read_dir(path) else { return json_lines(path) };
    let is_dataset = |path: &PathBuf| {
        path.extension().is_some_and(|it| it == "jsonl")
            && !path.to_string_lossy().ends_with(".turns.jsonl")
    };
    let mut files: Vec<PathBuf> =
        entries.flatten().map(|entry| entry.path()).filter(is_dataset).collect();
    files.sort();
    Ok(files
        .iter()
        .map(|file| json_lines(file))
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .flatten()
        .collect())
}

/// Blank lines and comments are passed over.
pub(crate) fn json_lines<T: DeserializeOwned>(path: &Path) -> Result<Vec<T>> {
    let document = document(path)?;
    let lines = document.text().lines().map(plain_json).zip(1..);
    let read = |(line, number): (std::borrow::Cow<'_, str>, u64)| {
        let read = match document.is_repaired() && line.contains(char::REPLACEMENT_CHARACTER) {
            true => Err("this text is not UTF-8; save the file as UTF-8".into()),
            false if line.trim_start().starts_with('[') => {
                Err("this begins a list; write one object a line".into())
            }
            false => ferrule_api::read_strictly(line.as_bytes()),
        };
        read.map_err(|why| {
            format!(
                "{}, line {number}: {}",
                path.display(),
                why.trim_start_matches("the body cannot be read: ")
            )
        })
    };
    lines
        .filter(|(line, _)| !line.trim().is_empty() && !line.trim_start().starts_with('#'))
        .map(read)
        .collect()
}

fn document(path: &Path) -> Result<Document> {
    let bytes = ferrule_api::document_bytes(path)
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    match bytes.len() > ferrule_engine::document::MAX_BYTES {
        true => Err(format!(
            "{} is over the limit of {} MiB; split it",
            path.display(),
            ferrule_engine::document::MAX_BYTES >> 20
        )),
        false => Ok(Document::decode(&bytes)),
    }
}
