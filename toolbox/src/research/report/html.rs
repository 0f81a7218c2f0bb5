//! One page that loads nothing.

use super::{
    Report, Verified,
    markers::{Piece, pieces},
};

const HEAD: &str = r#"<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="referrer" content="no-referrer">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark }
body { font: 1rem/1.6 system-ui, sans-serif; max-width: 44rem; margin: 2rem auto; padding: 0 1rem }
p { white-space: pre-line }
ul { list-style: none; padding: 0; overflow-wrap: anywhere }
</style>"#;

pub(super) fn render(report: &Report, citations: &[Verified], ids: &[String]) -> String {
    let language = report.language.as_deref().map(|it| format!(" lang=\"{}\"", escaped(it)));
    let mut out = format!(
        "<!doctype html>\n<html{}>\n<head>\n{HEAD}\n<title>{}</title>\n</head>\n\
         <body dir=\"auto\">\n<h1>{}</h1>\n",
        language.unwrap_or_default(),
        escaped(&report.title),
        cited(&report.title, ids),
    );
    for section in &report.sections {
        out += &format!("<h2>{}</h2>\n", cited(&section.heading, ids));
        let text = section.text.replace("\r\n", "\n");
        for paragraph in text.split("\n\n").map(str::trim).filter(|it| !it.is_empty()) {
            out += &format!("<p>{}</p>\n", cited(paragraph, ids));
        }
    }
    out += "<h2>Sources</h2>\n<ul>\n";
    for citation in citations {
        let [id, url, title, quote] =
            [&citation.id, &citation.url, &citation.title, &citation.quote].map(|it| escaped(it));
        let source = if citation.is_web() {
            format!("<a href=\"{url}\">{title}</a>")
        } else {
            format!("{title}, <code>{url}</code>")
        };
        out +=
            &format!("<li id=\"cite-{id}\">[{id}] {source}<blockquote>{quote}</blockquote></li>\n");
    }
    out + "</ul>\n</body>\n</html>\n"
}

fn cited(text: &str, ids: &[String]) -> String {
    let render = |piece| match piece {
        Piece::Text(text) => escaped(text),
        Piece::Marker(id) => format!("<a href=\"#cite-{0}\">[{0}]</a>", escaped(id)),
    };
    pieces(text, ids).into_iter().map(render).collect()
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
