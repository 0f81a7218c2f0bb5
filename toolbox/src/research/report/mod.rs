//! A report, which is rendered only once its citations hold.

mod check;
mod html;
mod markdown;
mod markers;

use std::collections::BTreeSet;

use rmcp::schemars;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::store::Store;

#[derive(Clone, Copy, Deserialize, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
pub(super) enum Format {
    Markdown,
    Html,
    Json,
}

#[derive(Deserialize, Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
pub(super) struct Report {
    title: String,
    /// A language tag, such as "en"
    language: Option<String>,
    sections: Vec<Section>,
    citations: Vec<Citation>,
}

#[derive(Deserialize, Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct Section {
    heading: String,
    /// Plain text with blank lines between paragraphs, which cites by id as [1] or [1, 2]
    text: String,
}

#[derive(Deserialize, Serialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct Citation {
    id: Id,
    /// A URL that was fetched in the collection
    url: String,
    /// 20 to 1000 characters, word for word from that source
    quote: String,
}

#[derive(Deserialize, Serialize, schemars::JsonSchema)]
#[serde(untagged, expecting = "a citation's id must be a whole number or a string")]
#[schemars(inline)]
enum Id {
    Number(u64),
    Name(String),
}

impl Id {
    fn text(&self) -> String {
        match self {
            Self::Number(number) => number.to_string(),
            Self::Name(name) => name.clone(),
        }
    }
}

/// A citation that holds, with the URL and title that the store has.
#[derive(Serialize)]
struct Verified {
    id: String,
    source_id: String,
    url: String,
    title: String,
    quote: String,
}

impl Verified {
    /// A reader could not follow a link to a `doc:` URL.
    fn is_web(&self) -> bool {
        self.url.starts_with("http")
    }
}

#[derive(Serialize, schemars::JsonSchema)]
pub(super) struct Rendered {
    format: Format,
    document: String,
    /// How many different sources are cited
    sources: usize,
    citations: usize,
}

pub(super) async fn render(
    store: &Store,
    collection: &str,
    report: &Report,
    format: Format,
) -> Result<Rendered, String> {
    let citations = check::check(store, collection, report).await?;
    let ids: Vec<_> = citations.iter().map(|it| it.id.clone()).collect();
    let document = match format {
        Format::Markdown => markdown::render(report, &citations, &ids),
        Format::Html => html::render(report, &citations, &ids),
        Format::Json => {
            let Report { title, language, sections, .. } = report;
            let whole = json!({
                "title": title, "language": language, "sections": sections, "citations": citations,
            });
            format!("{whole:#}")
        }
    };
    let sources = citations.iter().map(|it| &it.url).collect::<BTreeSet<_>>().len();
    Ok(Rendered { format, document, sources, citations: citations.len() })
}
