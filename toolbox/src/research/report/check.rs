//! Holds a report's citations against the store, and lists all that is wrong at once.

use std::collections::{BTreeSet, HashMap};

use super::{
    Citation, Report, Verified,
    markers::{self, MAX_ID_CHARS, Piece},
};
use crate::research::{
    source::{self, Location, Source},
    store::Store,
    text,
};

const MAX_BYTES: usize = 1 << 20;
const MAX_SECTIONS: usize = 100;
const MAX_CITATIONS: usize = 200;
/// A few words stand in nearly any source.
const MIN_QUOTE_CHARS: usize = 20;
const MAX_QUOTE_CHARS: usize = 1000;

pub(super) async fn check(
    store: &Store,
    collection: &str,
    report: &Report,
) -> Result<Vec<Verified>, String> {
    if report.sections.len() > MAX_SECTIONS
        || report.citations.len() > MAX_CITATIONS
        || serde_json::to_vec(report).is_ok_and(|json| json.len() > MAX_BYTES)
    {
        return Err(format!(
            "the report is too large; keep it to 1 MiB, {MAX_SECTIONS} sections and \
             {MAX_CITATIONS} citations"
        ));
    }
    let mut sources = HashMap::new();
    for location in report.citations.iter().flat_map(|it| Location::parse(&it.url)) {
        let url = location.to_string();
        if !sources.contains_key(&url)
            && let Some(source) = store.source(collection, &url).await?
        {
            sources.insert(url, Source { text: normalised(&source.text), ..source });
        }
    }

    let (mut ids, mut verified, mut faults) = (Vec::new(), Vec::new(), Vec::new());
    for citation in &report.citations {
        let id = citation.id.text();
        match verify(citation, &ids, &sources) {
            Ok(citation) => verified.push(citation),
            Err(why) => faults.push(format!("citation [{}]: {why}", shown(&id))),
        }
        ids.push(id);
    }
    if ids.is_empty() {
        faults.push("there is no citation; cite at least one fetched source".into());
    }
    faults.extend(unmatched(report, &ids).into_iter().take(MAX_CITATIONS).map(|id| {
        format!("marker [{}]: no citation has this id; add one, or drop the brackets", shown(id))
    }));
    if faults.is_empty() {
        return Ok(verified);
    }
    Err(format!("nothing was rendered; mend these and call again:\n- {}", faults.join("\n- ")))
}

fn shown(id: &str) -> String {
    text::line(id, MAX_ID_CHARS)
}

fn verify(
    citation: &Citation,
    taken: &[String],
    sources: &HashMap<String, Source>,
) -> Result<Verified, String> {
    let id = citation.id.text();
    if !markers::is_id(&id) {
        return Err(format!("its id cannot be cited; use 1 to {MAX_ID_CHARS} letters or digits"));
    }
    if taken.contains(&id) {
        return Err("an earlier citation has this id; give each its own".into());
    }
    let url = Location::parse(&citation.url)?.to_string();
    let source = sources.get(&url).ok_or_else(|| {
        format!("{url} was not fetched in this collection; fetch it, or cite a source that was")
    })?;
    let quote = normalised(&citation.quote);
    let length = quote.chars().count();
    if !(MIN_QUOTE_CHARS..=MAX_QUOTE_CHARS).contains(&length) {
        return Err(format!(
            "its quote has {length} characters; quote {MIN_QUOTE_CHARS} to {MAX_QUOTE_CHARS}"
        ));
    }
    if !source.text.contains(&quote) {
        return Err(format!("its quote is not in {url}; copy one passage word for word"));
    }
    // What the comparison passed over could carry a hidden message, so it is not shown either.
    let quote = text::line(&citation.quote.replace(is_invisible, ""), MAX_QUOTE_CHARS);
    Ok(Verified { id, source_id: source::id(&url), url, title: source.title.clone(), quote })
}

fn unmatched<'a>(report: &'a Report, ids: &[String]) -> BTreeSet<&'a str> {
    let texts = report.sections.iter().flat_map(|it| [&it.heading, &it.text]);
    let pieces = texts.chain([&report.title]).flat_map(|text| markers::pieces(text, ids));
    pieces
        .filter_map(|piece| match piece {
            Piece::Marker(id) if !ids.iter().any(|known| known == id) => Some(id),
            _ => None,
        })
        .collect()
}

fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{200b}' | '\u{2060}' | '\u{feff}')
}

fn normalised(text: &str) -> String {
    let plain = text.chars().filter(|c| !is_invisible(*c)).flat_map(char::to_lowercase);
    let plain = plain.map(|c| match c {
        '‘' | '’' | '‚' | '‛' | '‹' | '›' | 'ʼ' => '\'',
        '“' | '”' | '„' | '‟' | '«' | '»' => '"',
        'ς' => 'σ',
        c => c,
    });
    text::line(&plain.collect::<String>(), usize::MAX)
}
