//! The names and globs that pick tools.

use serde_saphyr::Spanned;
use wildmatch::WildMatch;

use crate::document::{self, Problem};

/// `tool` or `server/tool`, where `*` stands for any run of characters and `?` for one.
#[derive(Debug)]
pub(crate) struct Pattern {
    pub(crate) written: String,
    // Matched apart, or a server could name a tool `github/push` and take another's allowance.
    server: Option<WildMatch>,
    tool: WildMatch,
}

impl Pattern {
    fn compile(source: &Spanned<String>) -> Result<Self, Problem> {
        let written = source.value.trim();
        let problem = |message: &str| Problem::error(document::span(source.referenced), message);
        if written.contains(['[', ']', '{', '}', '|', ',', '^', '\\']) {
            return Err(problem("this pattern uses syntax that tool patterns do not have")
                .help("only `*` and `?` are special; list the names one by one"));
        }
        if written.chars().any(|c| crate::text::is_hidden(c) || (c.is_whitespace() && c != ' ')) {
            return Err(problem("this pattern holds an invisible character").help("type it again"));
        }
        let (server, tool) = match written.split_once('/') {
            Some((server, tool)) => (Some(server), tool),
            None => (None, written),
        };
        if tool.is_empty() || server == Some("") {
            return Err(problem("this pattern is missing a name")
                .help("write `tool`, `server/tool` or a glob such as `read_*`"));
        }
        Ok(Self {
            written: written.to_owned(),
            server: server.map(WildMatch::new),
            tool: WildMatch::new(tool),
        })
    }

    fn covers_server(&self, server: &str) -> bool {
        self.server.as_ref().is_none_or(|pattern| pattern.matches(server))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Patterns(Vec<Pattern>);

impl Patterns {
    pub(crate) fn compile<'a>(
        sources: impl IntoIterator<Item = &'a Spanned<String>>,
    ) -> Result<Self, Problem> {
        sources.into_iter().map(Pattern::compile).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn find(&self, server: &str, tool: &str) -> Option<&Pattern> {
        self.0.iter().find(|pattern| pattern.covers_server(server) && pattern.tool.matches(tool))
    }

    pub(crate) fn for_other_servers(&self, server: &str) -> impl Iterator<Item = &Pattern> {
        self.0.iter().filter(move |pattern| !pattern.covers_server(server))
    }
}
