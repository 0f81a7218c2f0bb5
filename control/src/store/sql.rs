//! A statement and its values. Its text can only be made of literals, so no value becomes SQL.
//!
//! A row is read into any type that deserializes, by its columns' names. Three suffixes say what
//! a column holds beyond text or a number: `_at` a time, `_flag` a boolean, `_json` JSON; `_micro`
//! is a number of millionths. All but `_at` are dropped from the name.

use std::fmt::Write;

use ferrule_engine::{Digest, json::quote};
use jiff::Timestamp;
use serde::{Serialize, de::DeserializeOwned};
use sqlx::{
    Any, AnyConnection, AnyPool, AssertSqlSafe, Column, Row,
    any::{AnyArguments, AnyRow},
    query::Query,
};

use super::Db;
use crate::error::{Error, Result};

macro_rules! sql {
    ($text:expr $(, $value:expr)* $(,)?) => { $crate::store::Sql::new($text)$(.bind(&$value))* };
}
pub(crate) use sql;

#[derive(Clone)]
pub(crate) struct Sql {
    text: String,
    values: Vec<Value>,
}

#[derive(Clone)]
pub(crate) enum Value {
    Text(Option<String>),
    Number(Option<i64>),
}

pub(crate) enum On<'a> {
    Pool(&'a AnyPool),
    Connection(&'a mut AnyConnection),
}

impl<'a> From<&'a Db> for On<'a> {
    fn from(db: &'a Db) -> Self {
        Self::Pool(&db.readers)
    }
}

impl Sql {
    /// Values stand as `?`.
    pub(crate) fn new(text: &'static str) -> Self {
        Self { text: text.into(), values: Vec::new() }
    }

    pub(crate) fn bind<T: Bind + ?Sized>(mut self, value: &T) -> Self {
        self.values.push(value.value());
        self
    }

    pub(crate) fn then(mut self, more: Self) -> Self {
        self.text.extend([" ", &more.text]);
        self.values.extend(more.values);
        self
    }

    /// Adds a condition, if there is a value for it.
    pub(crate) fn and(self, condition: &'static str, value: Option<impl Bind>) -> Self {
        match value {
            Some(value) => self.then(sql!("AND")).then(sql!(condition, value)),
            None => self,
        }
    }

    /// Adds the parts with commas between them.
    pub(crate) fn list(self, parts: impl IntoIterator<Item = Self>) -> Self {
        parts.into_iter().enumerate().fold(self, |all, (place, part)| {
            if place > 0 { all.then(sql!(",")) } else { all }.then(part)
        })
    }

    /// Returns how many rows it changed.
    pub(crate) async fn run<'a>(self, on: impl Into<On<'a>>) -> Result<u64> {
        self.execute(on.into()).await
    }

    pub(crate) async fn all<'a, T: DeserializeOwned>(
        self,
        on: impl Into<On<'a>>,
    ) -> Result<Vec<T>> {
        self.rows(on.into())
            .await?
            .iter()
            .map(|row| Ok(serde_json::from_str(&as_json(row)?)?))
            .collect()
    }

    pub(crate) async fn optional<'a, T: DeserializeOwned>(
        self,
        on: impl Into<On<'a>>,
    ) -> Result<Option<T>> {
        Ok(self.all(on).await?.into_iter().next())
    }

    pub(crate) async fn one<'a, T: DeserializeOwned>(self, on: impl Into<On<'a>>) -> Result<T> {
        self.optional(on)
            .await?
            .ok_or_else(|| Error::not_found("there is no such thing, or no longer"))
    }

    /// The column named `value`, of each row.
    pub(crate) async fn values<'a, T: DeserializeOwned>(
        self,
        on: impl Into<On<'a>>,
    ) -> Result<Vec<T>> {
        #[derive(serde::Deserialize)]
        struct Only<T> {
            value: T,
        }
        Ok(self.all(on).await?.into_iter().map(|Only { value }| value).collect())
    }

    pub(crate) async fn value<'a, T: DeserializeOwned>(
        self,
        on: impl Into<On<'a>>,
    ) -> Result<Option<T>> {
        Ok(self.values(on).await?.into_iter().next())
    }

    async fn execute(self, on: On<'_>) -> Result<u64> {
        let done = match on {
            On::Pool(pool) => self.query().execute(pool).await,
            On::Connection(connection) => self.query().execute(connection).await,
        };
        Ok(done?.rows_affected())
    }

    async fn rows(self, on: On<'_>) -> Result<Vec<AnyRow>> {
        Ok(match on {
            On::Pool(pool) => self.query().fetch_all(pool).await,
            On::Connection(connection) => self.query().fetch_all(connection).await,
        }?)
    }

    fn query(self) -> Query<'static, Any, AnyArguments> {
        let mut text = String::with_capacity(self.text.len() + 4 * self.values.len());
        for (place, part) in self.text.split('?').enumerate() {
            let _ =
                if place == 0 { write!(text, "{part}") } else { write!(text, "${place}{part}") };
        }
        self.values.into_iter().fold(sqlx::query(AssertSqlSafe(text)), |query, value| match value {
            Value::Text(text) => query.bind(text),
            Value::Number(number) => query.bind(number),
        })
    }
}

fn as_json(row: &AnyRow) -> Result<String> {
    let mut json = String::from("{");
    for (place, column) in row.columns().iter().enumerate() {
        let name = column.name();
        let (stem, suffix) = name.rsplit_once('_').unwrap_or((name, ""));
        let value = match row.try_get::<Option<&str>, _>(place) {
            Ok(text) => text.map(|text| if suffix == "json" { text.into() } else { quote(text) }),
            Err(_) => row.try_get::<Option<i64>, _>(place)?.map(|number| match suffix {
                "at" => {
                    format!("\"{}\"", Timestamp::from_millisecond(number).unwrap_or(Timestamp::MAX))
                }
                "flag" => (number != 0).to_string(),
                "micro" => (number as f64 / 1e6).to_string(),
                _ => number.to_string(),
            }),
        };
        let key = if matches!(suffix, "json" | "flag" | "micro") { stem } else { name };
        let _ = write!(
            json,
            "{}\"{key}\":{}",
            if place > 0 { "," } else { "" },
            value.as_deref().unwrap_or("null")
        );
    }
    Ok(json + "}")
}

pub(crate) trait Bind {
    /// PostgreSQL wants a type for a null too.
    const NULL: Value = Value::Text(None);

    fn value(&self) -> Value;
}

/// A unit variant, as the word that it is in JSON.
pub(crate) struct Word<T>(pub(crate) T);

/// Anything, as JSON.
pub(crate) struct Stored<T>(pub(crate) T);

impl Bind for str {
    /// PostgreSQL's text cannot hold a NUL.
    fn value(&self) -> Value {
        Value::Text(Some(self.replace('\0', "\u{fffd}")))
    }
}

impl Bind for String {
    fn value(&self) -> Value {
        self.as_str().value()
    }
}

impl Bind for Digest {
    fn value(&self) -> Value {
        Value::Text(Some(self.to_string()))
    }
}

impl<T: Serialize> Bind for Word<T> {
    fn value(&self) -> Value {
        Value::Text(serde_json::to_string(&self.0).ok().map(|word| word.trim_matches('"').into()))
    }
}

impl<T: Serialize> Bind for Stored<T> {
    fn value(&self) -> Value {
        Value::Text(serde_json::to_string(&self.0).ok())
    }
}

impl<T: Bind + ?Sized> Bind for &T {
    const NULL: Value = T::NULL;

    fn value(&self) -> Value {
        T::value(self)
    }
}

impl<T: Bind> Bind for Option<T> {
    fn value(&self) -> Value {
        self.as_ref().map_or(T::NULL, T::value)
    }
}

macro_rules! numbers {
    ($($type:ty: $convert:expr;)*) => {$(
        impl Bind for $type {
            const NULL: Value = Value::Number(None);

            fn value(&self) -> Value {
                Value::Number(Some($convert(*self)))
            }
        }
    )*};
}

numbers! {
    u64: |number: u64| i64::try_from(number).unwrap_or(i64::MAX);
    i64: i64::from;
    u32: i64::from;
    u8: i64::from;
    bool: i64::from;
    Timestamp: Timestamp::as_millisecond;
}
