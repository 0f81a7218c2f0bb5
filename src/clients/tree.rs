//! JSON with comments and TOML as one kind of tree, in which each key and value knows its place.

use std::ops::Range;

use jsonc_parser::{CollectOptions, ParseOptions, ast, common::Ranged};
use serde_json::Value;
use toml_edit::{Item, TableLike};

pub(super) struct Node {
    /// `None` for a TOML table under a header of its own, which is in no one place.
    pub(super) span: Option<Range<usize>>,
    pub(super) shape: Shape,
}

pub(super) enum Shape {
    Scalar(Value),
    List(Vec<Node>),
    Map(Vec<Member>),
}

pub(super) struct Member {
    pub(super) key: String,
    pub(super) key_span: Option<Range<usize>>,
    pub(super) node: Node,
}

impl Node {
    /// An error is the byte at which it is, and the cause.
    pub(super) fn parse(text: &str, is_toml: bool) -> Result<Self, (usize, String)> {
        if is_toml {
            let document = toml_edit::Document::parse(text).map_err(|error| {
                (error.span().map_or(0, |span| span.start), error.message().to_owned())
            })?;
            return Ok(of_item(document.as_item()));
        }
        let options = ParseOptions { allow_missing_commas: false, ..ParseOptions::default() };
        let parsed = jsonc_parser::parse_to_ast(text, &CollectOptions::default(), &options)
            .map_err(|error| (error.range().start, error.kind().to_string()))?;
        Ok(parsed
            .value
            .map_or(Self { span: None, shape: Shape::Map(Vec::new()) }, |value| of_json(&value)))
    }

    pub(super) fn members(&self) -> &[Member] {
        if let Shape::Map(members) = &self.shape { members } else { &[] }
    }

    pub(super) fn items(&self) -> &[Self] {
        if let Shape::List(items) = &self.shape { items } else { &[] }
    }

    /// Of two alike, clients take the last.
    pub(super) fn member(&self, key: &str) -> Option<&Member> {
        self.members().iter().rfind(|member| member.key == key)
    }

    pub(super) fn at(&self, path: &[String]) -> Option<&Self> {
        path.iter().try_fold(self, |node, key| Some(&node.member(key)?.node))
    }

    pub(super) fn value(&self) -> Value {
        match &self.shape {
            Shape::Scalar(value) => value.clone(),
            Shape::List(items) => items.iter().map(Self::value).collect(),
            Shape::Map(members) => {
                members.iter().map(|member| (member.key.clone(), member.node.value())).collect()
            }
        }
    }
}

fn of_json(value: &ast::Value<'_>) -> Node {
    let member = |property: &ast::ObjectProp<'_>| Member {
        key: property.name.as_str().into(),
        key_span: Some(property.name.start()..property.name.end()),
        node: of_json(&property.value),
    };
    let shape = match value {
        ast::Value::Object(object) => Shape::Map(object.properties.iter().map(member).collect()),
        ast::Value::Array(array) => Shape::List(array.elements.iter().map(of_json).collect()),
        ast::Value::StringLit(text) => Shape::Scalar(text.value.as_ref().into()),
        ast::Value::NumberLit(number) => {
            Shape::Scalar(serde_json::from_str(number.value).unwrap_or_default())
        }
        ast::Value::BooleanLit(flag) => Shape::Scalar(flag.value.into()),
        ast::Value::NullKeyword(_) => Shape::Scalar(Value::Null),
    };
    Node { span: Some(value.start()..value.end()), shape }
}

fn of_item(item: &Item) -> Node {
    match item {
        Item::Value(value) => of_toml(value),
        Item::Table(table) => Node { span: None, shape: of_table(table) },
        Item::ArrayOfTables(_) | Item::None => {
            Node { span: None, shape: Shape::Scalar(Value::Null) }
        }
    }
}

fn of_table(table: &dyn TableLike) -> Shape {
    Shape::Map(
        table
            .iter()
            .map(|(key, item)| Member {
                key: key.into(),
                key_span: table.key(key).and_then(|key| key.span()),
                node: of_item(item),
            })
            .collect(),
    )
}

fn of_toml(value: &toml_edit::Value) -> Node {
    let scalar = value
        .as_str()
        .map(Value::from)
        .or(value.as_bool().map(Value::from))
        .or(value.as_integer().map(Value::from))
        .or(value.as_float().map(Value::from));
    let shape = match value {
        toml_edit::Value::Array(items) => Shape::List(items.iter().map(of_toml).collect()),
        toml_edit::Value::InlineTable(table) => of_table(table),
        _ => Shape::Scalar(scalar.unwrap_or_default()),
    };
    Node { span: value.span(), shape }
}
