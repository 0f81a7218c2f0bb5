//! Markup that is known to be safe.

use std::{borrow::Cow, fmt};

use askama::Template;
use ferrule_engine::text::is_hidden;

#[derive(Clone, Default)]
pub(crate) struct Html(String);

/// Joins text and markup.
macro_rules! html {
    ($($part:expr),* $(,)?) => {
        $crate::dashboard::ui::Html::from_iter([$($crate::dashboard::ui::Html::from($part)),*])
    };
}
pub(crate) use html;

/// Makes each a function that fills its template.
macro_rules! components {
    ($($(#[$doc:meta])* $name:ident($($argument:ident: $type:ty),*) $kind:ident $template:tt;)*) => {$(
        $(#[$doc])*
        pub(crate) fn $name($($argument: impl Into<$type>),*) -> Html {
            #[derive(askama::Template)]
            #[template($kind = $template, ext = "html")]
            struct Filled { $($argument: $type),* }
            Html::of(&Filled { $($argument: $argument.into()),* })
        }
    )*};
}
pub(super) use components;

/// Each stretch of text, and the code points of the characters after it that nobody would see.
#[derive(Template)]
#[template(
    ext = "html",
    source = r#"{% for (seen, unseen) in pieces %}{{ seen }}{% if !unseen.is_empty() %}<span class="unseen">{{ unseen }}</span>{% endif %}{% endfor %}"#
)]
struct Text<'a> {
    pieces: Vec<(&'a str, String)>,
}

impl Html {
    /// Writing into a string cannot fail.
    pub(crate) fn of(template: &impl Template) -> Self {
        Self(template.render().unwrap_or_default())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl askama::filters::HtmlSafe for Html {}

impl fmt::Display for Html {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl From<&str> for Html {
    fn from(mut text: &str) -> Self {
        let (is_unseen, mut pieces) = (
            |c: char| (is_hidden(c) || c.is_whitespace()) && !matches!(c, ' ' | '\n' | '\t'),
            Vec::new(),
        );
        while !text.is_empty() {
            let (seen, rest) = text.split_at(text.find(is_unseen).unwrap_or(text.len()));
            let (unseen, rest) = rest.split_at(rest.find(|c| !is_unseen(c)).unwrap_or(rest.len()));
            pieces.push((
                seen,
                unseen
                    .chars()
                    .map(|c| format!("U+{:04X}", u32::from(c)))
                    .collect::<Vec<_>>()
                    .join(" "),
            ));
            text = rest;
        }
        Self::of(&Text { pieces })
    }
}

impl From<String> for Html {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl From<&String> for Html {
    fn from(text: &String) -> Self {
        text.as_str().into()
    }
}

impl From<Cow<'_, str>> for Html {
    fn from(text: Cow<'_, str>) -> Self {
        Self::from(&*text)
    }
}

impl<T: Into<Self>> From<Option<T>> for Html {
    fn from(part: Option<T>) -> Self {
        part.map(Into::into).unwrap_or_default()
    }
}

impl FromIterator<Self> for Html {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::Html;

    #[test]
    fn text_stays_text_and_nothing_in_it_is_unseen() {
        let shown = Html::from("<b a=\"'\">\u{202e}\0x\n\ty\r").to_string();
        assert_eq!(
            shown,
            "&#60;b a=&#34;&#39;&#34;&#62;<span class=\"unseen\">U+202E U+0000</span>x\n\ty<span class=\"unseen\">U+000D</span>"
        );
    }
}
