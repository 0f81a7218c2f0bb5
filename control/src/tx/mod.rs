//! A change to one tenant, with its audit records.

mod event;

use std::pin::Pin;

pub(crate) use event::{Actor, Event, record};
use ferrule_engine::chain::Link;
use jiff::Timestamp;
use sqlx::{Any, Transaction};

use crate::{
    app::App,
    error::Result,
    store::{On, Sql, sql},
};

/// Rows go in by these sizes only, so that there are few statements to prepare.
const INSERT_SIZES: [usize; 3] = [128, 8, 1];

/// It holds the tenant's row from start to end, so one tenant's changes happen one at a time, on
/// any replica. That alone makes its audit one chain, a budget a ceiling and a verdict single.
pub(crate) struct Tx {
    inner: Transaction<'static, Any>,
    app: App,
    pub(crate) tenant_id: String,
    pub(crate) now: Timestamp,
    pub(crate) head: Link,
    audit_rows: Vec<Sql>,
    audited: u32,
    changed: Vec<String>,
    afterwards: Vec<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl Tx {
    pub(crate) async fn begin(app: &App, tenant_id: &str) -> Result<Self> {
        Self::begin_after(app, tenant_id, None).await
    }

    /// `first` may be the statement that creates the tenant.
    pub(crate) async fn begin_after(
        app: &App,
        tenant_id: &str,
        first: Option<Sql>,
    ) -> Result<Self> {
        let begin = if app.db.is_sqlite() { "BEGIN IMMEDIATE" } else { "BEGIN" };
        let inner = app.db.writers.begin_with(begin).await?;
        let (audit_rows, changed, afterwards, head, now) = Default::default();
        let mut tx = Self {
            inner,
            app: app.clone(),
            tenant_id: tenant_id.into(),
            now,
            head,
            audit_rows,
            audited: 0,
            changed,
            afterwards,
        };
        if let Some(first) = first {
            first.run(&mut tx).await?;
        }
        let lock = sql!(if app.db.is_sqlite() { "" } else { "FOR UPDATE" });
        tx.head = sql!(
            "SELECT audit_seq AS seq, audit_hash AS hash FROM tenants WHERE id = ?",
            tenant_id
        )
        .then(lock)
        .one(&mut tx)
        .await?;
        tx.now = Timestamp::from_millisecond(Timestamp::now().as_millisecond()).unwrap_or_default();
        Ok(tx)
    }

    pub(crate) fn audit(&mut self, event: &Event<'_>) -> Result<()> {
        let (row, head) = event.row_after(self.head, &self.tenant_id, self.now)?;
        self.audit_rows.push(row);
        (self.head, self.audited) = (head, self.audited + 1);
        Ok(())
    }

    /// Wakes whoever waits on this id, once the change is committed.
    pub(crate) fn announce(&mut self, id: &str) {
        self.changed.push(id.into());
    }

    pub(crate) async fn insert_all(&mut self, into: &'static str, rows: Vec<Sql>) -> Result<()> {
        self.upsert_all(into, rows, "").await
    }

    pub(crate) async fn upsert_all(
        &mut self,
        into: &'static str,
        rows: Vec<Sql>,
        on_conflict: &'static str,
    ) -> Result<()> {
        let mut rows = rows.into_iter();
        for size in INSERT_SIZES {
            while rows.len() >= size {
                sql!(into)
                    .list(rows.by_ref().take(size))
                    .then(sql!(on_conflict))
                    .run(&mut *self)
                    .await?;
            }
        }
        Ok(())
    }

    pub(crate) fn app(&self) -> &App {
        &self.app
    }

    /// For a hint to others, which may be lost.
    pub(crate) fn after_commit(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        self.afterwards.push(Box::pin(work));
    }

    /// Lets later statements read the audit records so far.
    pub(crate) async fn flush_audit(&mut self) -> Result<()> {
        let rows = std::mem::take(&mut self.audit_rows);
        if !rows.is_empty() {
            self.insert_all(Event::INSERT, rows).await?;
            sql!(
                "UPDATE tenants SET audit_seq = ?, audit_hash = ? WHERE id = ?",
                self.head.seq,
                self.head.hash,
                self.tenant_id
            )
            .run(&mut *self)
            .await?;
            self.changed.push(self.tenant_id.clone());
        }
        Ok(())
    }

    pub(crate) async fn commit(mut self) -> Result<()> {
        self.flush_audit().await?;
        self.inner.commit().await?;
        crate::metrics::AUDITED.add([], self.audited.into());
        self.app.bus.announce(self.changed);
        self.afterwards.into_iter().for_each(|work| drop(tokio::spawn(work)));
        Ok(())
    }
}

impl<'a> From<&'a mut Tx> for On<'a> {
    fn from(tx: &'a mut Tx) -> Self {
        Self::Connection(&mut tx.inner)
    }
}
