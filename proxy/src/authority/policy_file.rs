//! The policy's file, and the policy that was last good in it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use ferrule_engine::{Policy, document::Document};
use parking_lot::{Mutex, RwLock};

use super::store::{Stamp, stamp};

pub fn read(path: &Path) -> Result<Document, String> {
    let bytes = ferrule_api::document_bytes(path)
        .map_err(|error| format!("cannot read the policy {}: {error}", path.display()))?;
    Ok(Document::decode(&bytes))
}

/// The error is ready for a terminal.
pub fn load(path: &Path) -> Result<Policy, String> {
    let document = read(path)?;
    Policy::compile(&document).map_err(|problem| {
        format!("the policy is not valid\n{}", document.render(&path.to_string_lossy(), &problem))
    })
}

pub(super) const NOTHING: &str = "allowed_tools: []";

/// For a policy that no person here has written.
pub(super) fn compile(text: &str) -> Result<Policy, String> {
    let document = Document::decode(text.as_bytes());
    Policy::compile(&document).map_err(|problem| {
        format!(
            "this proxy cannot read it, and may need an upgrade\n{}",
            document.render("policy", &problem)
        )
    })
}

fn narrowed(policy: Policy, allowlist: Option<&str>) -> Result<Policy, String> {
    Ok(policy.bound_by(allowlist.map(compile).into_iter().collect::<Result<_, _>>()?))
}

pub(crate) struct PolicyFile {
    path: PathBuf,
    /// A policy that narrows the file's.
    allowlist: Option<String>,
    policy: RwLock<Arc<Policy>>,
    /// As it was when last loaded, and when last looked at. `None` for a pipe, which reads once.
    stamps: Option<Mutex<(Stamp, Stamp)>>,
}

pub(crate) enum Reload {
    Loaded(Arc<Policy>),
    Failed(String),
}

impl PolicyFile {
    pub(crate) fn open(path: &Path, allowlist: Option<String>) -> Result<Self, String> {
        let stamps = path.is_file().then(|| Mutex::new((stamp(path), None)));
        Ok(Self {
            path: path.into(),
            policy: RwLock::new(Arc::new(narrowed(load(path)?, allowlist.as_deref())?)),
            allowlist,
            stamps,
        })
    }

    /// One that is in no file.
    pub(crate) fn fixed(text: &str, allowlist: Option<&str>) -> Result<Self, String> {
        Ok(Self {
            path: PathBuf::new(),
            policy: RwLock::new(Arc::new(narrowed(compile(text)?, allowlist)?)),
            allowlist: None,
            stamps: None,
        })
    }

    /// Allows nothing.
    pub(crate) fn closed() -> Result<Self, String> {
        Self::fixed(NOTHING, None)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn policy(&self) -> Arc<Policy> {
        self.policy.read().clone()
    }

    /// A change counts once the file looks the same twice running. Half a file can be a valid
    /// policy that lacks its denials.
    pub(super) fn reload_if_changed(&self) -> Option<Reload> {
        let (loaded, seen) = &mut *self.stamps.as_ref()?.lock();
        let current = stamp(&self.path);
        if std::mem::replace(seen, current) != current || current == *loaded {
            return None;
        }
        let policy =
            load(&self.path).and_then(|policy| narrowed(policy, self.allowlist.as_deref()));
        if stamp(&self.path) != current {
            return None;
        }
        *loaded = current;
        Some(match policy {
            Ok(policy) => {
                *self.policy.write() = Arc::new(policy);
                Reload::Loaded(self.policy())
            }
            Err(why) => Reload::Failed(why),
        })
    }
}
