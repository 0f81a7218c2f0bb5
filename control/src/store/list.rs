//! Paging through a table.

use ferrule_api::{Listed, Page, Paging};
use serde::de::DeserializeOwned;

use super::{Db, Sql, sql};
use crate::error::{Error, Result};

const DEFAULT_LIMIT: u32 = 50;
const MAX_LIMIT: u32 = 1000;
const MAX_OFFSET: u32 = 100_000;
/// Counting further would make a page cost more the more there is.
const COUNTED_UP_TO: u64 = 10_000;

pub(crate) struct Listing {
    pub(crate) columns: Sql,
    /// `FROM … WHERE …`.
    pub(crate) rows: Sql,
    pub(crate) order: Order,
}

/// By a unique column, whose value in the last row is the cursor.
#[derive(Clone, Copy)]
pub(crate) enum Order {
    NewestId(&'static str),
    OldestId(&'static str),
    Highest(&'static str),
    Lowest(&'static str),
}

impl Listing {
    pub(crate) fn newest_first(rows: Sql) -> Self {
        Self { columns: sql!("*"), rows, order: Order::NewestId("id") }
    }

    /// Of rows whose column `value_json` is the whole thing.
    pub(crate) async fn page_of_values<T: DeserializeOwned + Listed>(
        self,
        db: &Db,
        paging: Paging,
        cursor_of: fn(&T) -> String,
    ) -> Result<Page<T>> {
        #[derive(serde::Deserialize)]
        struct Row<T> {
            value: T,
        }
        impl<T: Listed> Listed for Row<T> {
            const KEY: &'static str = T::KEY;
        }
        self.page(db, paging, |row: &Row<T>| cursor_of(&row.value))
            .await?
            .try_map(|row| Ok(row.value))
    }

    pub(crate) async fn page<T: DeserializeOwned + Listed>(
        self,
        db: &Db,
        paging: Paging,
        cursor_of: impl Fn(&T) -> String,
    ) -> Result<Page<T>> {
        let (limit, offset) = (paging.limit.unwrap_or(DEFAULT_LIMIT), paging.offset.unwrap_or(0));
        if !(1..=MAX_LIMIT).contains(&limit) || offset > MAX_OFFSET {
            return Err(Error::bad_request(format!(
                "`limit` is from 1 to {MAX_LIMIT} and `offset` at most {MAX_OFFSET}; go on with `cursor`"
            )));
        }
        let (column, beyond, direction) = match self.order {
            Order::NewestId(column) | Order::Highest(column) => (column, "< ?", "DESC"),
            Order::OldestId(column) | Order::Lowest(column) => (column, "> ?", "ASC"),
        };
        let after = match (paging.cursor, self.order) {
            (None, _) => sql!(""),
            (Some(id), Order::NewestId(_) | Order::OldestId(_)) => {
                sql!("AND").then(sql!(column)).then(sql!(beyond, id))
            }
            (Some(number), _) => {
                let number: u64 = number
                    .parse()
                    .map_err(|_| Error::bad_request("`cursor` is not one that this list gave"))?;
                sql!("AND").then(sql!(column)).then(sql!(beyond, number))
            }
        };
        let ordered = || sql!("ORDER BY").then(sql!(column)).then(sql!(direction));
        let count = sql!("SELECT COUNT(*) AS value FROM (SELECT 1")
            .then(self.rows.clone())
            // The order keeps PostgreSQL to an index, and would keep SQLite from the smallest one.
            .then(if db.is_sqlite() { sql!("") } else { ordered() })
            .then(sql!("LIMIT ?) AS counted", COUNTED_UP_TO));
        let select = sql!("SELECT").then(self.columns).then(self.rows).then(after).then(ordered());
        let (total, mut items) = tokio::try_join!(
            count.value(db),
            select.then(sql!("LIMIT ? OFFSET ?", limit + 1, offset)).all::<T>(db)
        )?;
        let has_more = items.len() > limit as usize;
        items.truncate(limit as usize);
        let next_cursor = items.last().filter(|_| has_more).map(cursor_of);
        Ok(Page { key: T::KEY, items, total: total.unwrap_or(0), limit, offset, next_cursor })
    }
}
