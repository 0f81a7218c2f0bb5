//! The one reader for files that people write, and the problems it reports about them.

mod comments;
mod list;
#[cfg(test)]
mod tests;

use std::{
    borrow::Cow,
    ops::{Deref, Range},
};

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};
use serde_saphyr::{Error, Location, MessageFormatter, Spanned, UserMessageFormatter};

pub use self::comments::plain_json;
pub use self::list::List;
pub(crate) use self::list::Single;

pub const MAX_BYTES: usize = 4 << 20;
/// With every alias written out, so that a small file cannot stand for a huge one.
const MAX_VALUES: usize = 250_000;
const MAX_EXPANDED_BYTES: usize = 16 << 20;

/// Something wrong with a file, or suspect about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub is_error: bool,
    pub message: String,
    pub help: Option<String>,
    /// Bytes of the decoded text.
    pub span: Range<usize>,
}

impl Problem {
    pub(crate) fn error(span: Range<usize>, message: impl Into<String>) -> Self {
        Self { is_error: true, message: message.into(), help: None, span }
    }

    pub(crate) fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }
}

/// A value and where it was written.
#[derive(Clone, Debug)]
pub(crate) struct At<T> {
    pub(crate) value: T,
    pub(crate) span: Range<usize>,
}

impl<T> At<T> {
    pub(crate) fn error(&self, message: impl Into<String>) -> Problem {
        Problem::error(self.span.clone(), message)
    }

    pub(crate) fn warning(&self, message: impl Into<String>) -> Problem {
        Problem { is_error: false, ..self.error(message) }
    }
}

impl<T> Deref for At<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for At<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Spanned { value, defined, .. } = Spanned::deserialize(deserializer)?;
        Ok(Self { value, span: span(defined) })
    }
}

impl<T: JsonSchema> JsonSchema for At<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        T::schema_name()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        generator.subschema_for::<T>()
    }
}

/// For an optional key that, once written, must have its value: left blank, a condition or a
/// limit would otherwise silently not be there.
pub(crate) fn filled<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

pub(crate) fn check_version(written: Option<&At<u32>>) -> Result<(), Problem> {
    match written.filter(|version| version.value != 1) {
        Some(version) => Err(version
            .error(format!("this Ferrule does not know version {}", version.value))
            .help("write `version: 1`, or upgrade Ferrule")),
        None => Ok(()),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// By the byte-order mark, or by the zero beside a first character that is ASCII.
    pub fn of(start: &[u8]) -> Self {
        match start {
            [0xff, 0xfe, ..] | [1..=255, 0, ..] => Self::Utf16Le,
            [0xfe, 0xff, ..] | [0, 1..=255, ..] => Self::Utf16Be,
            _ => Self::Utf8,
        }
    }

    pub fn units(self, utf16: &[u8]) -> Vec<u16> {
        let unit = if self == Self::Utf16Be { u16::from_be_bytes } else { u16::from_le_bytes };
        utf16.as_chunks().0.iter().copied().map(unit).collect()
    }
}

pub struct Document {
    text: String,
    too_large: bool,
    /// Bytes that were not UTF-8 now stand as U+FFFD.
    repaired: bool,
}

impl Document {
    /// Takes UTF-8 or UTF-16, with or without a byte-order mark.
    pub fn decode(bytes: &[u8]) -> Self {
        let too_large = bytes.len() > MAX_BYTES;
        let (text, repaired) = match Encoding::of(bytes) {
            _ if too_large => (String::new(), false),
            Encoding::Utf8 => {
                (String::from_utf8_lossy(bytes).into_owned(), str::from_utf8(bytes).is_err())
            }
            utf16 => (String::from_utf16_lossy(&utf16.units(bytes)), false),
        };
        Self { text: text.trim_start_matches('\u{feff}').to_owned(), too_large, repaired }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether bytes that were not UTF-8 stand as U+FFFD in it.
    pub fn is_repaired(&self) -> bool {
        self.repaired
    }

    pub fn part(&self, bytes: Range<usize>) -> Self {
        Self { text: self.text.get(bytes).unwrap_or_default().into(), ..*self }
    }

    /// Reads YAML, and JSON with or without comments.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        self.check().and_then(|()| read(&self.text, Dialect::Current))
    }

    /// As Kubernetes reads YAML, where `0644` is octal.
    pub fn parse_manifest<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        self.check().and_then(|()| read(&self.text, Dialect::Kubernetes))
    }

    fn check(&self) -> Result<(), Problem> {
        if self.too_large {
            let message = format!("the file is over the limit of {} MiB", MAX_BYTES >> 20);
            return Err(Problem::error(0..0, message));
        }
        if self.repaired {
            self.refuse_damage_outside_comments()?;
        }
        Ok(())
    }

    /// Guessing the code page of a name or a path could make a rule miss. In a comment it
    /// makes no difference, which shows as the same data under another guess.
    fn refuse_damage_outside_comments(&self) -> Result<(), Problem> {
        let read = |text: &str| read::<serde_json::Value>(text, Dialect::Current).ok();
        let as_is = read(&self.text);
        let matters = |end: usize| {
            let (before, after) = self.text.split_at_checked(end).unwrap_or_default();
            read(&(before.replace('\u{fffd}', "x") + after)) != as_is
        };
        let spans = self.text.match_indices('\u{fffd}').map(|(at, mark)| at..at + mark.len());
        let spans: Vec<Range<usize>> = spans.collect();
        match spans.get(spans.partition_point(|span| !matters(span.end))) {
            None => Ok(()),
            Some(span) => Err(Problem::error(span.clone(), "this text is not UTF-8")
                .help("save the file as UTF-8")),
        }
    }

    /// The part of `within` that holds `part` of the value, if the value stands there unchanged.
    pub(crate) fn narrow(&self, within: &At<String>, part: Range<usize>) -> Range<usize> {
        let start =
            self.text.get(within.span.start..).and_then(|rest| rest.find(within.trim_end()));
        match start.map(|start| within.span.start + start).filter(|start| *start <= within.span.end)
        {
            Some(start) => start + part.start..start + part.end,
            None => within.span.clone(),
        }
    }

    /// The line and column at which a problem starts, from 1.
    pub fn place(&self, problem: &Problem) -> (usize, usize) {
        let before = crate::text::prefix(&self.text, problem.span.start);
        (before.split('\n').count(), before.chars().rev().take_while(|c| *c != '\n').count() + 1)
    }

    /// The problem with its line, a caret and the help, for a terminal.
    pub fn render(&self, path: &str, problem: &Problem) -> String {
        let within = |at: usize| self.text.floor_char_boundary(at);
        let span = within(problem.span.start)..within(problem.span.end);
        let source =
            Snippet::source(&self.text).path(path).annotation(AnnotationKind::Primary.span(span));
        let level = if problem.is_error { Level::ERROR } else { Level::WARNING };
        let help = problem.help.iter().map(|help| Level::HELP.message(help));
        Renderer::plain()
            .render(&[level.primary_title(&problem.message).element(source).elements(help)])
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    /// `no` and `0123` are text.
    Current,
    /// For a file that has `yes` or `no` where true or false is needed.
    Older,
    Kubernetes,
}

fn read<T: DeserializeOwned>(text: &str, dialect: Dialect) -> Result<T, Problem> {
    let options = serde_saphyr::options! {
        strict_booleans: dialect == Dialect::Current,
        leading_zero_numbers_as_strings: dialect != Dialect::Kubernetes,
        legacy_octal_numbers: dialect == Dialect::Kubernetes,
        budget: serde_saphyr::budget! { max_nodes: MAX_VALUES, max_total_scalar_bytes: MAX_EXPANDED_BYTES },
    };
    serde_saphyr::from_str_with_options(&plain_json(text), options).or_else(|error| {
        match error.without_snippet() {
            Error::InvalidBooleanStrict { .. } => read(text, Dialect::Older),
            other => Err(explain(other)),
        }
    })
}

fn span(location: Location) -> Range<usize> {
    let span = location.span();
    let start = span.byte_offset().unwrap_or(span.offset()) as usize;
    start..start + span.byte_len().unwrap_or(span.len()) as usize
}

fn explain(error: &Error) -> Problem {
    let at = error.location().map(span).unwrap_or_default();
    let unknown = |what: &str, word: &str, known: &[&str]| {
        let problem = Problem::error(at.clone(), format!("unknown {what} `{word}`"));
        match nearest(word, known) {
            Some(nearest) => problem.help(format!("did you mean `{nearest}`?")),
            None => problem,
        }
    };
    match error {
        Error::SerdeUnknownField { field, expected, .. } => unknown("key", field, expected),
        Error::SerdeUnknownVariant { variant, expected, .. } => {
            unknown("value", variant, expected).help(format!("use one of: {}", expected.join(", ")))
        }
        _ => match UserMessageFormatter.format_message(error) {
            number
                if ["invalid u", "invalid f", "invalid i"]
                    .iter()
                    .any(|start| number.starts_with(start))
                    && number.ends_with(['2', '4', 'e']) =>
            {
                Problem::error(at.clone(), "this is not a number of the kind that is needed")
                    .help("write it without quotes, units or separators")
            }
            other => Problem::error(at.clone(), other),
        },
    }
}

pub(crate) fn nearest<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let word = word.to_lowercase();
    let likeness = |known: &str| strsim::normalized_damerau_levenshtein(&word, known);
    known.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}
