//! The part of JSON Schema that most tools keep to, checked in place on the arguments' text.
//!
//! It can only say that arguments fit. Anything else, a keyword that it does not know included,
//! goes to the full validator, which takes megabytes to start and parses the arguments again.

use crate::json::{Json, Kind};

const ANNOTATIONS: [&str; 9] = [
    "$schema",
    "$comment",
    "title",
    "description",
    "default",
    "examples",
    "format",
    "deprecated",
    "x-mcp-header",
];
const MAX_DEPTH: usize = 16;

#[derive(Default)]
pub(super) struct Shape {
    /// Any, if empty.
    types: Vec<Box<str>>,
    properties: Vec<(Box<str>, Shape)>,
    required: Vec<Box<str>>,
    closed: bool,
    items: Option<Box<Shape>>,
    /// The values of `enum`, as they are written.
    choices: Option<Vec<Box<str>>>,
    any_of: Option<Vec<Shape>>,
    /// It has a keyword that only the full validator knows.
    beyond: bool,
}

impl Shape {
    pub(super) fn read(schema: Json<'_>, depth: usize) -> Self {
        let mut shape =
            Self { beyond: schema.kind() != Kind::Object || depth > MAX_DEPTH, ..Self::default() };
        let names = |list: Json<'_>| {
            list.items().map(|name| name.as_str().unwrap_or_default().into()).collect()
        };
        for (keyword, value) in schema.members().filter(|_| depth <= MAX_DEPTH) {
            let inner = |schema: Json<'_>| Self::read(schema, depth + 1);
            match (&*keyword, value.kind()) {
                ("type", Kind::String) => {
                    shape.types = value.as_str().map(Box::from).into_iter().collect()
                }
                ("type", Kind::Array) => shape.types = names(value),
                ("properties", Kind::Object) => {
                    shape.properties =
                        value.members().map(|(key, schema)| (key.into(), inner(schema))).collect()
                }
                ("required", Kind::Array) => shape.required = names(value),
                ("additionalProperties", Kind::Bool) => shape.closed = !value.is_true(),
                ("items", Kind::Object) => shape.items = Some(Box::new(inner(value))),
                ("enum", Kind::Array) => {
                    shape.choices = Some(value.items().map(|choice| choice.text().into()).collect())
                }
                ("anyOf", Kind::Array) => shape.any_of = Some(value.items().map(inner).collect()),
                (keyword, _) => shape.beyond |= !ANNOTATIONS.contains(&keyword),
            }
        }
        shape
    }

    pub(super) fn surely_fits(&self, value: Json<'_>) -> bool {
        let has_type = |name: &str| match (name, value.kind()) {
            ("integer", Kind::Number) => !value.text().contains(['.', 'e', 'E']),
            ("number", Kind::Number) | ("string", Kind::String) | ("boolean", Kind::Bool) => true,
            ("object", Kind::Object) | ("array", Kind::Array) | ("null", Kind::Null) => true,
            _ => false,
        };
        !self.beyond
            && (self.types.is_empty() || self.types.iter().any(|name| has_type(name)))
            && self
                .choices
                .as_ref()
                .is_none_or(|choices| choices.iter().any(|choice| **choice == *value.text()))
            && self
                .any_of
                .as_ref()
                .is_none_or(|shapes| shapes.iter().any(|shape| shape.surely_fits(value)))
            && self
                .items
                .as_ref()
                .is_none_or(|shape| value.items().all(|item| shape.surely_fits(item)))
            && (value.kind() != Kind::Object || self.members_fit(value))
    }

    /// Keys are not repeated in a call, so counting the required ones is enough.
    fn members_fit(&self, object: Json<'_>) -> bool {
        let mut required = 0;
        let fit = object.members().all(|(key, member)| {
            required += usize::from(self.required.iter().any(|name| **name == *key));
            let property = self.properties.iter().rfind(|(name, _)| **name == *key);
            property.map_or(!self.closed, |(_, shape)| shape.surely_fits(member))
        });
        fit && required == self.required.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::testing::{parse, seeded};

    fn schemas() -> impl Strategy<Value = Value> {
        let leaves = vec![
            json!({}),
            json!({"type": "integer"}),
            json!({"type": ["string", "null"], "description": "x"}),
            json!({"type": "number", "minimum": 2}),
            json!({"enum": [1, "a"]}),
        ];
        prop::sample::select(leaves).prop_recursive(3, 8, 2, |inner| {
            prop_oneof![
                inner.clone().prop_map(|item| json!({"items": item})),
                (inner.clone(), inner.clone()).prop_map(|(a, b)| json!({"anyOf": [a, b]})),
                (inner, any::<bool>(), prop::sample::subsequence(vec!["a", "b"], 0..=2))
                    .prop_map(|(a, open, required)| json!({"properties": {"a": a}, "additionalProperties": open, "required": required})),
            ]
        })
    }

    fn values() -> impl Strategy<Value = Value> {
        prop::sample::select(vec![json!(null), json!(1), json!(2.5), json!("a"), json!(true)])
            .prop_recursive(3, 8, 2, |inner| {
                prop_oneof![
                    prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
                    prop::collection::vec(("[abc]", inner), 0..3).prop_map(Value::from_iter),
                ]
            })
    }

    proptest! {
        #![proptest_config(seeded(600))]

        #[test]
        fn it_agrees_with_the_full_validator_wherever_it_knows_the_keywords(schema in schemas(), value in values()) {
            let fits = Shape::read(parse(&schema.to_string()), 0).surely_fits(parse(&value.to_string()));
            let is_valid = jsonschema::is_valid(&schema, &value);
            prop_assert!(fits == is_valid || (is_valid && schema.to_string().contains("minimum")));
        }
    }
}
