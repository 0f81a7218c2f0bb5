//! The names and globs that pick tools.

use std::sync::Arc;

use wildmatch::WildMatch;

use crate::{
    document::{At, Problem},
    text,
};

/// `tool` or `server/tool`, where `*` stands for any run of characters and `?` for one.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    pub(crate) written: At<Arc<str>>,
    // Matched apart, or a server could name a tool `github/push` and take another's allowance.
    server: Option<WildMatch>,
    tool: WildMatch,
}

impl Pattern {
    fn compile(source: &At<String>) -> Result<Self, Problem> {
        let written = source.trim();
        if written.contains(['[', ']', '{', '}', '|', ',', '^', '\\']) {
            return Err(source
                .error("this pattern uses syntax that tool patterns do not have")
                .help("only `*` and `?` are special; list the names one by one"));
        }
        if written.chars().any(|c| text::is_hidden(c) || (c.is_whitespace() && c != ' ')) {
            return Err(source
                .error("this pattern holds an invisible character")
                .help("type it again"));
        }
        let (server, tool) = split(written);
        if tool.is_empty() || server == Some("") {
            return Err(source
                .error("this pattern is missing a name")
                .help("write `tool`, `server/tool` or a glob such as `read_*`"));
        }
        Ok(Self {
            written: At { value: written.into(), span: source.span.clone() },
            server: server.map(WildMatch::new),
            tool: WildMatch::new(tool),
        })
    }

    pub(crate) fn matches(&self, server: &str, tool: &str) -> bool {
        self.covers_server(server) && self.tool.matches(tool)
    }

    fn covers_server(&self, server: &str) -> bool {
        self.server.as_ref().is_none_or(|pattern| pattern.matches(server))
    }

    /// Whether this surely matches all that `other` does.
    fn covers(&self, other: &Self) -> bool {
        let (server, tool) = split(&other.written);
        let comparable = !(self.written.contains('?') && other.written.contains('*'));
        comparable && self.covers_server(server.unwrap_or("*")) && self.tool.matches(tool)
    }
}

fn split(written: &str) -> (Option<&str>, &str) {
    written.split_once('/').map_or((None, written), |(server, tool)| (Some(server), tool))
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Patterns(Vec<Pattern>);

impl Patterns {
    pub(crate) fn compile<'a>(
        sources: impl IntoIterator<Item = &'a At<String>>,
    ) -> Result<Self, Problem> {
        sources.into_iter().map(Pattern::compile).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn find(&self, server: &str, tool: &str) -> Option<&Pattern> {
        self.iter().find(|pattern| pattern.matches(server, tool))
    }

    pub(crate) fn has(&self, server: &str, tool: &str) -> bool {
        self.find(server, tool).is_some()
    }

    pub(crate) fn covers(&self, other: &Pattern) -> bool {
        self.iter().any(|pattern| pattern.covers(other))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Pattern> {
        self.0.iter()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn for_other_servers(&self, server: &str) -> impl Iterator<Item = &Pattern> {
        self.iter().filter(move |pattern| !pattern.covers_server(server))
    }
}
