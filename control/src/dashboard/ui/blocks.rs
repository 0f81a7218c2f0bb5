//! Parts of a page.

use super::{Html, markup::components};

components! {
    block(class: String, content: Html) source r#"<div class="{{ class }}">{{ content }}</div>"#;
    /// The script replaces it as things happen.
    live(id: String, content: Html) source r#"<div class="flow" id="{{ id }}" data-live>{{ content }}</div>"#;
    heading(content: Html) source "<h3>{{ content }}</h3>";
    pre(content: Html) source r#"<div class="text">{{ content }}</div>"#;
    /// It scrolls, since YAML that is wrapped reads as other YAML.
    file(content: Html) source r#"<pre class="text file" tabindex="0">{{ "\n" }}{{ content }}</pre>"#;
    notice(tone: String, content: Html) source r#"<div class="notice {{ tone }}">{{ content }}</div>"#;
    card_with(title: Html, aside: Html, content: Html) source
        r#"<section class="card"><header><h2>{{ title }}</h2><div>{{ aside }}</div></header><div class="flow">{{ content }}</div></section>"#;
    /// The script keeps it open by its id.
    fold(id: String, summary: Html, content: Html) source
        r#"<details id="{{ id }}"><summary>{{ summary }}</summary><div class="flow">{{ content }}</div></details>"#;
    /// In place of a list, with the command that fills it.
    empty(title: String, explanation: Html, command: String) source
        r#"<div class="empty"><strong>{{ title }}</strong><p>{{ explanation }}</p>{% if !command.is_empty() %}<div class="text command">{{ command }}</div>{% endif %}</div>"#;
    stat(label: String, value: Html, note: Html) source r#"<div class="stat"><span>{{ label }}</span><strong>{{ value }}</strong><small>{{ note }}</small></div>"#;
    /// Those without a value are left out.
    facts(pairs: Vec<(&'static str, Html)>) source
        r#"<dl class="facts">{% for (name, value) in pairs %}{% if !value.is_empty() %}<dt>{{ name }}</dt><dd>{{ value }}</dd>{% endif %}{% endfor %}</dl>"#;
    /// Each is an address, a label, and whether it is this page.
    tabs(label: String, choices: Vec<(String, String, bool)>) source
        r#"<nav class="tabs" aria-label="{{ label }}">{% for (href, text, is_current) in choices %}<a href="{{ href }}"{% if is_current %} aria-current="true"{% endif %}>{{ text }}</a>{% endfor %}</nav>"#;
    /// A row that is all one link.
    choice(href: String, is_current: bool, content: Html) source r#"<a class="choice" href="{{ href }}"{% if is_current %} aria-current="true"{% endif %}>{{ content }}</a>"#;
    grid(columns: Vec<(&'static str, &'static str)>, rows: Vec<Vec<Html>>) path "table.html";
}

pub(crate) fn card(title: impl Into<Html>, content: impl Into<Html>) -> Html {
    card_with(title, "", content)
}

/// A heading that starts with `#` is over numbers.
pub(crate) fn table<const N: usize>(
    headings: [&'static str; N],
    rows: impl IntoIterator<Item = [Html; N]>,
) -> Html {
    let rows: Vec<Vec<Html>> = rows.into_iter().map(Vec::from).collect();
    let columns = headings.map(|heading| {
        heading.strip_prefix('#').map_or((heading, ""), |heading| (heading, "number"))
    });
    (!rows.is_empty()).then(|| grid(columns, rows)).into()
}

pub(crate) fn or_else(content: Html, otherwise: Html) -> Html {
    if content.is_empty() { otherwise } else { content }
}

pub(crate) fn no_match() -> Html {
    empty("Nothing matches", "Change or clear the filters.", "")
}
