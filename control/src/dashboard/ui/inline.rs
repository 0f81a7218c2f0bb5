//! Parts of a line.

use ferrule_api::Client;
use ferrule_engine::text;
use jiff::Timestamp;
use serde::Serialize;

use super::{Html, html, markup::components, span_of_time};

const PREVIEW_BYTES: usize = 160;

components! {
    span(class: String, content: Html) source r#"<span class="{{ class }}">{{ content }}</span>"#;
    code(content: Html) source "<code>{{ content }}</code>";
    strong(content: Html) source "<strong>{{ content }}</strong>";
    mark(content: Html) source "<mark>{{ content }}</mark>";
    key(name: String) source "<kbd>{{ name }}</kbd>";
    link(href: String, content: Html) source r#"<a href="{{ href }}">{{ content }}</a>"#;
    link_button(href: String, content: Html) source r#"<a class="button" href="{{ href }}">{{ content }}</a>"#;
    primary_link(href: String, content: Html) source r#"<a class="button primary" href="{{ href }}">{{ content }}</a>"#;
    download(href: String, file: String, label: String) source r#"<a class="button" href="{{ href }}" download="{{ file }}">{{ label }}</a>"#;
    /// A line, and a quieter one under it.
    stack(first: Html, second: Html) source r#"<span class="stack"><span>{{ first }}</span>{% if !second.is_empty() %}<small>{{ second }}</small>{% endif %}</span>"#;
    meter(tone: String, label: String, share: f64) source r#"<meter class="{{ tone }}" aria-label="{{ label }}" value="{{ "{:.4}"|format(share) }}"></meter>"#;
    time(class: String, at: Timestamp, shown: String) source r#"<time class="{{ class }}" datetime="{{ at }}" title="{{ at.strftime("%F %T UTC") }}">{{ shown }}</time>"#;
}

/// With those parameters that have a value.
pub(crate) fn address(path: &str, parameters: &[(&str, &str)]) -> String {
    let given: Vec<_> = parameters.iter().filter(|(_, value)| !value.is_empty()).collect();
    match serde_urlencoded::to_string(given).unwrap_or_default() {
        none if none.is_empty() => path.into(),
        query => format!("{path}{}{query}", if path.contains('?') { '&' } else { '?' }),
    }
}

/// To the page of one of a list's things.
pub(crate) fn link_to(list: &str, name: &str) -> Html {
    link(format!("{list}/{}", Client::segment(name)), name)
}

/// An id's end is its random part.
pub(crate) fn short_id(id: &str) -> String {
    let end = |rest: &str| rest.get(rest.len().saturating_sub(6)..).unwrap_or(rest).to_owned();
    id.split_once('_').map_or_else(|| end(id), |(prefix, rest)| format!("{prefix}_…{}", end(rest)))
}

pub(crate) fn run_link(id: &str) -> Html {
    link(format!("/runs/{}", Client::segment(id)), span("whole", code(short_id(id))))
}

pub(crate) fn muted(content: impl Into<Html>) -> Html {
    span("muted", content)
}

pub(crate) fn nothing() -> Html {
    muted("–")
}

/// The start of a long text, on one line.
pub(crate) fn preview(whole: &str) -> Html {
    let start = text::prefix(whole, PREVIEW_BYTES);
    span("preview", html![start, (start.len() < whole.len()).then_some("…")])
}

/// `waiting_approval` as "Waiting approval".
pub(crate) fn words(word: &str) -> String {
    capitalized(&word.replace('_', " ").replace("rce pattern", "code execution"))
}

/// One of the API's messages, as a sentence.
pub(crate) fn sentence(message: &str) -> Html {
    match message.contains('\n') {
        true => super::pre(message),
        false => {
            html![prose(&capitalized(message)), (!message.ends_with(['.', '?'])).then_some(".")]
        }
    }
}

/// What stands between backticks is set as code.
pub(crate) fn prose(message: &str) -> Html {
    if message.matches('`').count() % 2 == 1 {
        return message.into();
    }
    message
        .split('`')
        .enumerate()
        .map(|(place, part)| if place % 2 == 1 { code(part) } else { part.into() })
        .collect()
}

fn capitalized(text: &str) -> String {
    let mut rest = text.chars();
    rest.next().into_iter().flat_map(char::to_uppercase).chain(rest).collect()
}

pub(crate) fn tone_of(word: &str) -> &'static str {
    match word {
        "completed" | "allow" | "allowed" | "approved" | "used" | "live" | "active" | "current"
        | "enforce" | "accepted" | "intact" | "passed" | "promoted" => "good",
        "failed" | "deny" | "refused" | "rejected" | "blocked" | "critical" | "high"
        | "budget_killed" | "policy_blocked" | "interrupted" | "error" | "damaged" => "bad",
        "waiting_approval" | "pending_approval" | "challenger" | "pending" | "approve" | "held"
        | "silent" | "paused" | "medium" | "behind" | "shadow" | "warning" | "undetermined"
        | "untrusted" | "private" | "redacted" => "warn",
        "running" | "queued" => "info",
        _ => "plain",
    }
}

/// For a status, or any other word of the API.
pub(crate) fn badge(variant: &(impl Serialize + ?Sized)) -> Html {
    let word = ferrule_engine::json::word(&variant);
    span(format!("badge {}", tone_of(&word)), words(&word))
}

pub(crate) fn ago(at: Timestamp) -> Html {
    let shown = match Timestamp::now().duration_since(at).as_secs() {
        ..60 => "just now".into(),
        seconds @ ..3600 => format!("{} min ago", seconds / 60),
        seconds @ ..86_400 => format!("{} h ago", seconds / 3600),
        _ => at.strftime("%-d %b %Y").to_string(),
    };
    time("", at, shown)
}

pub(crate) fn clock(at: Timestamp) -> Html {
    time("muted", at, at.strftime("%b %-d, %T").to_string())
}

/// The script keeps it counting down.
pub(crate) fn time_left(until: Timestamp) -> Html {
    let seconds = until.duration_since(Timestamp::now()).as_secs().max(0).unsigned_abs();
    time("countdown", until, format!("{} left", span_of_time(seconds)))
}

/// With dots between those that are not empty.
pub(crate) fn dotted(parts: impl IntoIterator<Item = Html>) -> Html {
    let parts = parts.into_iter().filter(|part| !part.is_empty()).enumerate();
    parts.map(|(place, part)| html![(place > 0).then(|| span("dot", " · ")), part]).collect()
}
