//! Finds the project that a path belongs to, and its language.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use crate::workspace::Workspace;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Language {
    Python,
    JavaScript,
    Rust,
}

impl Language {
    const ALL: [Self; 3] = [Self::Python, Self::JavaScript, Self::Rust];

    fn of_file(file: &Path) -> Option<Self> {
        match file.extension()?.to_str()? {
            "py" | "pyi" => Some(Self::Python),
            "js" | "jsx" | "cjs" | "mjs" | "ts" | "tsx" | "cts" | "mts" => Some(Self::JavaScript),
            "rs" => Some(Self::Rust),
            _ => None,
        }
    }

    fn has_project_in(self, folder: &Path) -> bool {
        let markers: &[&str] = match self {
            Self::Python => &[
                "pyproject.toml",
                "setup.py",
                "setup.cfg",
                "requirements.txt",
                "pytest.ini",
                "ruff.toml",
                "mypy.ini",
            ],
            Self::JavaScript => &["package.json", "tsconfig.json"],
            Self::Rust => &["Cargo.toml"],
        };
        markers.iter().any(|marker| folder.join(marker).is_file())
    }

    fn has_source_in(self, folder: &Path) -> bool {
        let mut entries = folder.read_dir().into_iter().flatten().flatten();
        entries.any(|entry| Self::of_file(&entry.path()) == Some(self))
    }

    fn local_bins(self) -> &'static [&'static str] {
        match self {
            Self::Python => &[".venv/bin", "venv/bin"],
            Self::JavaScript => &["node_modules/.bin"],
            Self::Rust => &[],
        }
    }
}

pub(super) struct Project {
    pub(super) language: Language,
    pub(super) folder: PathBuf,
    /// Where the project may keep programs of its own, nearest first.
    pub(super) bins: Vec<PathBuf>,
    target: PathBuf,
}

impl Project {
    /// The nearest project of `language` at or above `path`, else the workspace.
    pub(super) fn around(
        workspace: &Workspace,
        path: &str,
        language: Language,
    ) -> Result<Self, String> {
        let target = existing(workspace, path)?;
        let folder = match upwards(workspace, &target).find(|it| language.has_project_in(it)) {
            Some(folder) => folder.to_owned(),
            // Cargo would go on looking above the workspace.
            None if language == Language::Rust => {
                return Err(format!("no Cargo.toml is at or above `{path}`; name a Rust package"));
            }
            None => workspace.root().to_owned(),
        };
        let bins = upwards(workspace, &target)
            .flat_map(|folder| language.local_bins().iter().map(|bin| folder.join(bin)))
            .collect();
        Ok(Self { language, folder, bins, target })
    }

    /// One project for each language that `path` is written in.
    pub(super) fn detect(workspace: &Workspace, path: &str) -> Result<Vec<Self>, String> {
        let target = existing(workspace, path)?;
        let those = |test: fn(Language, &Path) -> bool, folder: &Path| {
            let found: Vec<_> = Language::ALL.into_iter().filter(|it| test(*it, folder)).collect();
            Some(found).filter(|found| !found.is_empty())
        };
        let languages = Language::of_file(&target)
            .filter(|_| target.is_file())
            .map(|language| vec![language])
            .or_else(|| {
                upwards(workspace, &target).find_map(|it| those(Language::has_project_in, it))
            })
            .or_else(|| those(Language::has_source_in, &target))
            .ok_or_else(|| {
                format!(
                    "cannot tell the language of `{path}`; name a source file, or a folder with \
                     pyproject.toml, package.json or Cargo.toml"
                )
            })?;
        languages.into_iter().map(|language| Self::around(workspace, path, language)).collect()
    }

    /// The path as an argument, unless it is the whole project. `./` keeps it from being an option.
    pub(super) fn part(&self) -> Option<OsString> {
        let part = self.target.strip_prefix(&self.folder).ok()?;
        (self.target != self.folder).then(|| Path::new(".").join(part).into())
    }
}

fn existing(workspace: &Workspace, path: &str) -> Result<PathBuf, String> {
    Some(workspace.locate(path)?)
        .filter(|target| target.exists())
        .ok_or_else(|| format!("`{path}` does not exist; name a file or folder in the workspace"))
}

fn upwards<'a>(workspace: &'a Workspace, target: &'a Path) -> impl Iterator<Item = &'a Path> {
    target.ancestors().take_while(|folder| folder.starts_with(workspace.root()))
}
