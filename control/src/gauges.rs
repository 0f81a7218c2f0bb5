//! The metrics that are counted in the database when someone asks.

use std::time::{Duration, Instant};

use ferrule_api::telemetry::metrics::{self, Gauge};
use serde::Deserialize;
use tokio::sync::Mutex;

use crate::{app::App, error::Result, sidecars, store::sql};

/// Anyone may ask, so the database is asked at most this often.
const COUNTED_EVERY: Duration = Duration::from_secs(5);

static WAITING: Gauge<0> =
    Gauge::new("ferrule_approvals_pending", "Requests that wait for a person.", []);
static JOBS: Gauge<1> = Gauge::new("ferrule_jobs", "Runs that are for workers.", ["state"]);
static SIDECARS: Gauge<1> =
    Gauge::new("ferrule_sidecars", "Proxies heard from in the last 30 seconds.", ["policy"]);
static DATABASE: Gauge<0> = Gauge::new("ferrule_database_up", "Whether the database answered.", []);
static COUNTED_AT: Mutex<Option<Instant>> = Mutex::const_new(None);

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
