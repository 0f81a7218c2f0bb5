//! One page of a list.

use std::{borrow::Cow, collections::HashMap};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{DeserializeOwned, Error},
    ser::SerializeMap,
};

use crate::Raw;

/// Something that is listed, under this key.
pub trait Listed {
    const KEY: &'static str;
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Paging {
    /// 50 by default.
    #[schemars(range(min = 1, max = 1000))]
    pub limit: Option<u32>,
    /// To go further than this reaches, use `cursor`.
    #[schemars(range(max = 100_000))]
    pub offset: Option<u32>,
    /// The `next_cursor` of the page before.
    pub cursor: Option<String>,
}

#[derive(Debug)]
pub struct Page<T> {
    pub key: &'static str,
    pub items: Vec<T>,
    pub total: u64,
    pub limit: u32,
    pub offset: u32,
    pub next_cursor: Option<String>,
}

impl<T> Page<T> {
    pub fn try_map<U: Listed, E>(
        self,
        convert: impl FnMut(T) -> Result<U, E>,
    ) -> Result<Page<U>, E> {
        let Self { items, total, limit, offset, next_cursor, .. } = self;
        let items = items.into_iter().map(convert).collect::<Result<_, _>>()?;
        Ok(Page { key: U::KEY, items, total, limit, offset, next_cursor })
    }
}

impl<T: Serialize> Serialize for Page<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry(self.key, &self.items)?;
        map.serialize_entry("total", &self.total)?;
        map.serialize_entry("limit", &self.limit)?;
        map.serialize_entry("offset", &self.offset)?;
        map.serialize_entry("next_cursor", &self.next_cursor)?;
        map.end()
    }
}

impl<'de, T: DeserializeOwned + Listed> Deserialize<'de> for Page<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        fn field<V: DeserializeOwned, E: Error>(
            fields: &HashMap<String, Raw>,
            key: &'static str,
        ) -> Result<V, E> {
            serde_json::from_str(fields.get(key).ok_or(E::missing_field(key))?.get())
                .map_err(E::custom)
        }
        let fields = &HashMap::deserialize(deserializer)?;
        Ok(Self {
            key: T::KEY,
            items: field(fields, T::KEY)?,
            total: field(fields, "total")?,
            limit: field(fields, "limit")?,
            offset: field(fields, "offset")?,
            next_cursor: field(fields, "next_cursor")?,
        })
    }
}

impl<T: JsonSchema + Listed> JsonSchema for Page<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("Page_of_{}", T::KEY).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "object",
            "required": [T::KEY, "total", "limit", "offset", "next_cursor"],
            "properties": {
                (T::KEY): generator.subschema_for::<Vec<T>>(),
                "total": {"type": "integer", "description": "How many match, counted up to 10,000."},
                "limit": {"type": "integer"},
                "offset": {"type": "integer"},
                "next_cursor": {"type": ["string", "null"]},
            },
        })
    }
}

macro_rules! listed {
    ($($item:ty => $key:literal),* $(,)?) => {
        $(impl $crate::Listed for $item {
            const KEY: &'static str = $key;
        })*
    };
}
pub(crate) use listed;
