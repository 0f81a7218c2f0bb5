//! A source, and the one spelling of its URL.

use std::{
    fmt,
    path::{Component, Path},
};

use sha2::{Digest, Sha256};
use url::Url;

use crate::workspace::is_git;

const MAX_URL_BYTES: usize = 2048;
pub(super) const MAX_TITLE_CHARS: usize = 300;

pub(super) struct Source {
    pub(super) url: String,
    pub(super) title: String,
    pub(super) text: String,
}

pub(super) enum Location {
    Web(Url),
    /// A path in the folder, with `/` between its names.
    Document(String),
}

impl Location {
    pub(super) fn parse(given: &str) -> Result<Self, String> {
        if given.len() > MAX_URL_BYTES {
            return Err(format!("the URL is over {MAX_URL_BYTES} bytes; use a shorter one"));
        }
        if let Some(path) = given.trim().strip_prefix("doc:") {
            return Self::document(Path::new(path));
        }
        let url = Url::parse(given).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.ok_or("it is not an http, https or doc: URL; give one as search does")?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("the URL has a user or password; give it without".into());
        }
        url.set_fragment(None);
        Ok(Self::Web(url))
    }

    pub(super) fn document(path: &Path) -> Result<Self, String> {
        let names = path.components().filter(|it| *it != Component::CurDir).map(|it| match it {
            Component::Normal(name) if !is_git(name) => name.to_str(),
            _ => None,
        });
        let names: Option<Vec<_>> = names.collect();
        names.map(|names| Self::Document(names.join("/"))).ok_or_else(|| {
            "it leads outside the folder or into .git; give a relative path without `..`".into()
        })
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Web(url) => url.fmt(f),
            Self::Document(path) => write!(f, "doc:{path}"),
        }
    }
}

/// Only a label: the store goes by the URL, so a collision mixes nothing up.
pub(super) fn id(url: &str) -> String {
    format!("s{:08x}", hash(url))
}

pub(super) fn hash(text: &str) -> u32 {
    Sha256::digest(text).iter().take(4).fold(0, |hash, byte| hash << 8 | u32::from(*byte))
}
