//! The service's metrics. They are over all tenants and name none.

use std::time::{Duration, Instant};

use ferrule_api::telemetry::metrics::{self, Counter, Gauge, Histogram};
use serde::Deserialize;
use tokio::sync::Mutex;

use crate::{app::App, error::Result, sidecars, store::sql};

/// Anyone may ask, so the database is asked at most this often.
const COUNTED_EVERY: Duration = Duration::from_secs(5);

static REQUESTS: Counter<3> = Counter::new(
    "ferrule_http_requests_total",
    "Requests to the API.",
    ["method", "route", "status"],
);
static DURATIONS: Histogram<1> = Histogram::new(
    "ferrule_http_request_duration_seconds",
    "Until the answer begins; some routes wait by design.",
    ["route"],
);
pub(crate) static AUDITED: Counter<0> =
    Counter::new("ferrule_audit_records_total", "Records that this replica added to an audit.", []);
pub(crate) static INJECTIONS: Counter<1> =
    Counter::new("ferrule_injections_total", "Pods that the webhook was asked about.", ["result"]);
static WAITING: Gauge<0> =
    Gauge::new("ferrule_approvals_pending", "Requests that wait for a person.", []);
static JOBS: Gauge<1> = Gauge::new("ferrule_jobs", "Runs that are for workers.", ["state"]);
static SIDECARS: Gauge<1> =
    Gauge::new("ferrule_sidecars", "Proxies heard from in the last 30 seconds.", ["policy"]);
static DATABASE: Gauge<0> = Gauge::new("ferrule_database_up", "Whether the database answered.", []);
static COUNTED_AT: Mutex<Option<Instant>> = Mutex::const_new(None);

pub(crate) fn count_request(method: &str, route: &str, status: http::StatusCode, took: Duration) {
    REQUESTS.add([method, route, status.as_str()], 1.0);
    DURATIONS.observe([route], took.as_secs_f64());
}

pub(crate) async fn render(app: &App) -> String {
    let mut counted_at = COUNTED_AT.lock().await;
    if counted_at.is_none_or(|at| at.elapsed() > COUNTED_EVERY) {
        let counted = tokio::time::timeout(COUNTED_EVERY, count(app)).await;
        DATABASE.set([], u8::from(matches!(counted, Ok(Ok(())))).into());
        *counted_at = Some(Instant::now());
    }
    metrics::render()
}

async fn count(app: &App) -> Result<()> {
    #[derive(Deserialize)]
    struct Attached {
        current: f64,
        behind: f64,
    }
    WAITING.set(
        [],
        sql!("SELECT COUNT(*) AS value FROM approvals WHERE status = 'pending'")
            .value(&app.db)
            .await?
            .unwrap_or(0.0),
    );
    for state in ["ready", "held", "waiting", "dead"] {
        JOBS.set([state], sql!("SELECT COUNT(*) AS value FROM tenants t JOIN jobs j ON j.tenant_id = t.id WHERE j.state = ?", state).value(&app.db).await?.unwrap_or(0.0));
    }
    let Attached { current, behind } = sql!(
        r#"SELECT COUNT(CASE WHEN s.generation >= a.generation THEN 1 END) AS "current", COUNT(CASE WHEN s.generation < a.generation THEN 1 END) AS behind
        FROM agents a JOIN sidecars s ON s.agent_id = a.id WHERE s.state = 'live' AND s.last_contact_at >= ?"#,
        sidecars::heard_since()
    ).one(&app.db).await?;
    SIDECARS.set(["current"], current);
    SIDECARS.set(["behind"], behind);
    Ok(())
}
