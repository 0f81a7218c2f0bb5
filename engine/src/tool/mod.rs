//! A tool's definition, read once for all of its calls.

mod shape;

use std::sync::OnceLock;

use jsonschema::{PatternOptions, Validator, json::JsonText};
use shape::Shape;

use crate::{
    Digest,
    detect::injection::{self, Hit, Place},
    json::{Json, Strictness},
    leaves,
};

const MAX_SCHEMA_BYTES: usize = 1 << 20;

const MAX_KEYWORDS_LEFT_OUT: usize = 16;

const MAX_BACKTRACKS: usize = 100_000;

pub struct Tool {
    digest: Digest,
    pub(crate) schema: Option<Box<str>>,
    /// These two are made when first needed, which for most tools is never.
    shape: OnceLock<Option<Shape>>,
    validator: OnceLock<Option<Validator<JsonText>>>,
    pub(crate) injection: Option<(String, Hit)>,
}

/// How a definition stands to the pinned one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The same as at first sight.
    Pinned,
    /// A person has read it and accepted it.
    Accepted,
    Changed,
}

impl Tool {
    pub fn read(definition: Json<'_>) -> Self {
        let mut injection: Option<(String, Hit)> = None;
        leaves::for_each(definition, |leaf| {
            let hit = injection::scan(leaf.text, Place::Definition);
            if let Some(hit) = hit
                .filter(|hit| injection.as_ref().is_none_or(|(_, worst)| hit.score > worst.score))
            {
                injection = Some((leaf.pointer(), hit));
            }
        });
        // `_meta` is for programs, and some servers put a build or request id there.
        let shown = definition.members().filter(|(key, _)| key != "_meta");
        let mut members: Vec<Digest> = shown.map(|(key, value)| value.digest(&[&key])).collect();
        members.sort_unstable();
        Self {
            digest: Digest::of(
                &members.iter().map(|member| member.0.as_slice()).collect::<Vec<_>>(),
            ),
            schema: definition.get("inputSchema").map(|schema| schema.text().into()),
            shape: OnceLock::new(),
            validator: OnceLock::new(),
            injection,
        }
    }

    /// The same for any order of keys.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// What seems to be hidden in it, if anything.
    pub fn suspicion(&self) -> Option<&'static str> {
        self.injection.as_ref().map(|(_, hit)| hit.what)
    }

    pub(crate) fn surely_takes(&self, arguments: Json<'_>) -> bool {
        let read = || {
            Some(Shape::read(
                Json::parse(self.schema.as_ref()?.as_bytes(), Strictness::STRICT).ok()?,
                0,
            ))
        };
        self.shape.get_or_init(read).as_ref().is_some_and(|shape| shape.surely_fits(arguments))
    }

    /// `None` if the schema cannot be used. References to files and URLs are never followed.
    pub(crate) fn validator(&self) -> Option<&Validator<JsonText>> {
        let compile =
            || compile(self.schema.as_deref().filter(|schema| schema.len() <= MAX_SCHEMA_BYTES)?);
        self.validator.get_or_init(compile).as_ref()
    }
}

/// Real servers ship schemas with a malformed keyword here and there. Such a keyword is left out,
/// so that the rest still binds.
fn compile(schema: &str) -> Option<Validator<JsonText>> {
    let mut schema: serde_json::Value = serde_json::from_str(schema).ok()?;
    let patterns = PatternOptions::fancy_regex().backtrack_limit(MAX_BACKTRACKS);
    let options = jsonschema::options_for::<JsonText>()
        .offline()
        .should_validate_formats(false)
        .with_pattern_options(patterns);
    for _ in 0..=MAX_KEYWORDS_LEFT_OUT {
        let malformed = match options.build(&schema) {
            Ok(validator) => return Some(validator),
            Err(error) => error.instance_path().to_string(),
        };
        let mut place = malformed.as_str();
        loop {
            let key;
            (place, key) = place.rsplit_once('/')?;
            if let Some(holder) = schema.pointer_mut(place)?.as_object_mut() {
                holder.remove(&key.replace("~1", "/").replace("~0", "~"))?;
                break;
            }
        }
    }
    None
}
