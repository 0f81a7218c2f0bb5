//! A list, for which one string may stand.

use std::{borrow::Cow, fmt, marker::PhantomData, ops::Deref};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{DeserializeOwned, Error, IntoDeserializer, SeqAccess, Visitor, value},
};

use super::At;

#[derive(Clone, Debug, Serialize)]
pub struct List<T>(pub Vec<T>);

/// What can be made of the one string.
pub(crate) trait Single: DeserializeOwned {
    fn from_text<E: Error>(text: At<String>) -> Result<Self, E> {
        let text: value::StringDeserializer<E> = text.value.into_deserializer();
        Self::deserialize(text)
    }
}

impl Single for At<String> {
    fn from_text<E>(text: Self) -> Result<Self, E> {
        Ok(text)
    }
}

impl Single for String {}

impl Single for serde_json::Value {}

enum Written<T> {
    One(String),
    Many(Vec<T>),
}

impl<'de, T: Single> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let At { value, span } = At::<Written<T>>::deserialize(deserializer)?;
        Ok(Self(match value {
            Written::One(value) => vec![T::from_text(At { value, span })?],
            Written::Many(items) => items,
        }))
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Written<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Reader(PhantomData))
    }
}

struct Reader<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Reader<T> {
    type Value = Written<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list, or one string")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Written<T>, E> {
        // Taken as one name, `a b` would match nothing, and a denial would silently not be there.
        match text.trim().contains(|c: char| c == ',' || c.is_whitespace()) {
            true => Err(E::custom("this could be one item or several; write a list, as in [a, b]")),
            false => Ok(Written::One(text.into())),
        }
    }

    fn visit_unit<E>(self) -> Result<Written<T>, E> {
        Ok(Written::Many(Vec::new()))
    }

    fn visit_none<E: Error>(self) -> Result<Written<T>, E> {
        self.visit_unit()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Written<T>, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Written::Many)
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for List<T> {
    type Target = Vec<T>;

    fn deref(&self) -> &Vec<T> {
        &self.0
    }
}

impl<'a, T> IntoIterator for &'a List<T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.iter()
    }
}

impl<T: JsonSchema> JsonSchema for List<T> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        format!("List_of_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["array", "string"], "items": generator.subschema_for::<T>()})
    }
}
