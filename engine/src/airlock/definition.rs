//! A tool's definition: what is hidden in it, whether it changed, and whether arguments fit it.

use std::sync::OnceLock;

use jsonschema::{PatternOptions, Validator, json::JsonText};

use super::{Finding, FindingType, Inspection, shape::Shape, strings};
use crate::{
    Digest, Method, Policy,
    detect::injection::{self, Hit, Place},
    json::{Json, Strictness},
};

const MAX_SCHEMA_BYTES: usize = 1 << 20;
const MAX_KEYWORDS_LEFT_OUT: usize = 16;
const MAX_BACKTRACKS: usize = 100_000;

pub struct Tool {
    digest: Digest,
    schema: Option<Box<str>>,
    /// These two are made when first needed, which for most tools is never.
    shape: OnceLock<Option<Shape>>,
    validator: OnceLock<Option<Validator<JsonText>>>,
    injection: Option<(String, Hit)>,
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
        strings::for_each(definition, |leaf| {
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

    fn surely_takes(&self, arguments: Json<'_>) -> bool {
        let read = || {
            Some(Shape::read(
                Json::parse(self.schema.as_ref()?.as_bytes(), Strictness::STRICT).ok()?,
                0,
            ))
        };
        self.shape.get_or_init(read).as_ref().is_some_and(|shape| shape.surely_fits(arguments))
    }

    /// `None` if the schema cannot be used. References to files and URLs are never followed.
    pub(super) fn validator(&self) -> Option<&Validator<JsonText>> {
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

impl Policy {
    /// A definition with a finding that blocks is kept from the model too.
    pub fn inspect_definition(
        &self,
        server: &str,
        name: &str,
        tool: &Tool,
        standing: Standing,
    ) -> Vec<Finding> {
        let by_policy = |policy: &Self| {
            let plan = policy.plan(Method::CallTool, server, name);
            let mut inspection = Inspection::new(policy, &plan);
            inspection.definition(tool, standing);
            inspection.into_findings().0
        };
        let mut all = self.with_outer().map(by_policy);
        all.find(|findings| findings.iter().any(Finding::blocks)).unwrap_or_else(|| by_policy(self))
    }
}

impl Inspection<'_> {
    pub(super) fn definition(&mut self, tool: &Tool, standing: Standing) {
        if let Some(mode) = self.plan.layers.pinning.filter(|_| standing == Standing::Changed) {
            let detail = || {
                (
                    String::new(),
                    "that this tool's definition has changed since it was pinned".into(),
                )
            };
            self.report(FindingType::ToolChanged, "definition", 80, mode, detail);
        }
        if let (Some(mode), Some((at, hit))) =
            (self.plan.layers.injection.filter(|_| standing != Standing::Accepted), &tool.injection)
        {
            let detail = || (at.clone(), format!("{} in the tool's definition", hit.what));
            self.report(FindingType::PromptInjection, hit.pattern, hit.score, mode, detail);
        }
    }

    /// Returns whether the arguments break the schema.
    pub(super) fn schema(&mut self, tool: &Tool, arguments: Json<'_>) -> bool {
        let Some(mode) = self
            .plan
            .layers
            .schema
            .filter(|_| tool.schema.is_some() && !tool.surely_takes(arguments))
        else {
            return false;
        };
        let Some(validator) = tool.validator() else {
            let detail = || {
                (
                    String::new(),
                    "an input schema that is not valid, so the arguments were not checked".into(),
                )
            };
            self.report(FindingType::SchemaDrift, "unusable_schema", 10, mode, detail);
            return false;
        };
        let (at, why) = match JsonText::parse(arguments.text().as_bytes()) {
            Ok(document) if validator.is_valid(document.root()) => return false,
            Ok(document) => match validator.validate(document.root()) {
                Ok(()) => return false,
                Err(error) => (error.instance_path().to_string(), error.masked().to_string()),
            },
            Err(_) => (String::new(), "half a surrogate pair or a number out of range".into()),
        };
        self.report(FindingType::SchemaDrift, "input_schema", 65, mode, || {
            (at, format!("arguments that do not fit the schema ({why})"))
        });
        true
    }
}
