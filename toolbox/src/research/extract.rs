//! Turns bytes into a source's title and text.

use encoding_rs::{Encoding, UTF_8};

use super::{
    html,
    source::{MAX_TITLE_CHARS, Source},
    text,
};

const MAX_TEXT_CHARS: usize = 1_000_000;
/// How far browsers look for a `<meta charset>`.
const PRESCAN_BYTES: usize = 1024;

pub(super) struct Media {
    /// `None` when the server does not say.
    is_html: Option<bool>,
    encoding: Option<&'static Encoding>,
}

impl Media {
    pub(super) fn of(content_type: Option<&str>) -> Result<Self, String> {
        let whole = content_type.unwrap_or_default().to_ascii_lowercase();
        let is_html = match whole.split(';').next().unwrap_or_default().trim() {
            "" => None,
            "text/html" | "application/xhtml+xml" => Some(true),
            "application/json" | "application/xml" => Some(false),
            kind if kind.starts_with("text/") => Some(false),
            kind => {
                let kind = text::line(kind, 80);
                return Err(format!("it is {kind}, not text or HTML; look for an HTML version"));
            }
        };
        Ok(Self { is_html, encoding: charset(&whole) })
    }

    pub(super) fn read(&self, url: String, bytes: &[u8]) -> Result<Source, String> {
        let start = bytes.get(..PRESCAN_BYTES).unwrap_or(bytes);
        let start = String::from_utf8_lossy(start).to_ascii_lowercase();
        let is_html = self.is_html.unwrap_or_else(|| start.trim_start().starts_with('<'));
        let declared = || charset(&start).filter(|_| is_html).map(Encoding::output_encoding);
        let (content, ..) = self.encoding.or_else(declared).unwrap_or(UTF_8).decode(bytes);
        source(url, &content, is_html)
    }
}

fn charset(text: &str) -> Option<&'static Encoding> {
    let value = text.split_once("charset=")?.1.trim_start_matches(['"', '\'']);
    Encoding::for_label(value.split(['"', '\'', ';', ' ', '/', '>']).next()?.as_bytes())
}

pub(super) fn source(url: String, content: &str, is_html: bool) -> Result<Source, String> {
    if content.contains('\0') {
        return Err("it is binary, not text; use another source".into());
    }
    let content = content.trim_start_matches('\u{feff}');
    let (title, text) =
        if is_html { html::read(content) } else { (String::new(), content.trim().to_owned()) };
    if text.is_empty() {
        return Err("it has no readable text, and may need scripts; use another source".into());
    }
    if text.chars().count() > MAX_TEXT_CHARS {
        return Err(format!("it has over {MAX_TEXT_CHARS} characters; use a smaller source"));
    }
    let title = match title.trim() {
        "" => first_line(&text).unwrap_or(&url),
        title => title,
    };
    let title = text::line(title, MAX_TITLE_CHARS);
    Ok(Source { url, title, text })
}

/// Passes over Markdown's front matter and heading marks.
fn first_line(text: &str) -> Option<&str> {
    let body = text.strip_prefix("---").and_then(|rest| rest.split_once("\n---"));
    let lines = body.map_or(text, |(_, body)| body).lines();
    lines.map(|line| line.trim_start_matches('#').trim()).find(|line| !line.is_empty())
}
