//! What a handler takes from a request.

use bytes::Bytes;
use ferrule_api::{Paging, sidecar::MAX_BATCH_BYTES};

use schemars::{JsonSchema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::JSON_LINES;
use crate::error::{Error, Result};

pub(crate) trait Input: Sized + 'static {
    const MAX_BODY: usize = 1024;

    fn read(query: &str, body: Bytes) -> Result<Self>;

    fn parameters(_: &mut SchemaGenerator) -> Map<String, Value> {
        Map::new()
    }

    fn body(_: &mut SchemaGenerator) -> Option<Value> {
        None
    }
}

/// JSON of up to this many MiB.
pub(crate) struct Body<T, const MIB: usize = 1>(pub(crate) T);
/// The same, or nothing.
pub(crate) struct OptionalBody<T, const MIB: usize = 1>(pub(crate) T);
pub(crate) struct Query<T>(pub(crate) T);
pub(crate) struct List<Filter = ()>(pub(crate) Filter, pub(crate) Paging);
/// JSON Lines, as they came.
pub(crate) struct Upload<T>(pub(crate) T, pub(crate) Bytes);

impl Input for () {
    fn read(_: &str, _: Bytes) -> Result<Self> {
        Ok(())
    }
}

impl<T: DeserializeOwned + JsonSchema + 'static, const MIB: usize> Input for Body<T, MIB> {
    const MAX_BODY: usize = MIB << 20;

    fn read(_: &str, body: Bytes) -> Result<Self> {
        ferrule_api::read_strictly(&body).map(Self).map_err(Error::bad_request)
    }

    fn body(schemas: &mut SchemaGenerator) -> Option<Value> {
        Some(json!({"application/json": {"schema": schemas.subschema_for::<T>()}}))
    }
}

impl<T: DeserializeOwned + JsonSchema + Default + 'static, const MIB: usize> Input
    for OptionalBody<T, MIB>
{
    const MAX_BODY: usize = MIB << 20;

    fn read(query: &str, body: Bytes) -> Result<Self> {
        Ok(Self(if body.is_empty() { T::default() } else { Body::<T>::read(query, body)?.0 }))
    }

    fn body(schemas: &mut SchemaGenerator) -> Option<Value> {
        Body::<T>::body(schemas)
    }
}

impl<T: DeserializeOwned + JsonSchema + 'static> Input for Query<T> {
    fn read(query: &str, _: Bytes) -> Result<Self> {
        from_query(query).map(Self)
    }

    fn parameters(schemas: &mut SchemaGenerator) -> Map<String, Value> {
        T::json_schema(schemas)
            .get("properties")
            .and_then(Value::as_object)
            .cloned()
            .unwrap_or_default()
    }
}

impl<T: DeserializeOwned + JsonSchema + 'static> Input for List<T> {
    fn read(query: &str, _: Bytes) -> Result<Self> {
        Ok(Self(from_query(if size_of::<T>() == 0 { "" } else { query })?, from_query(query)?))
    }

    fn parameters(schemas: &mut SchemaGenerator) -> Map<String, Value> {
        Query::<T>::parameters(schemas)
            .into_iter()
            .chain(Query::<Paging>::parameters(schemas))
            .collect()
    }
}

impl<T: DeserializeOwned + JsonSchema + 'static> Input for Upload<T> {
    const MAX_BODY: usize = MAX_BATCH_BYTES;

    fn read(query: &str, body: Bytes) -> Result<Self> {
        Ok(Self(from_query(query)?, body))
    }

    fn parameters(schemas: &mut SchemaGenerator) -> Map<String, Value> {
        Query::<T>::parameters(schemas)
    }

    fn body(_: &mut SchemaGenerator) -> Option<Value> {
        Some(json!({JSON_LINES: {"schema": {"type": "string"}}}))
    }
}

fn from_query<T: DeserializeOwned>(query: &str) -> Result<T> {
    serde_urlencoded::from_str(query)
        .map_err(|why| Error::bad_request(format!("the query cannot be read: {why}")))
}
