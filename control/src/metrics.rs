//! The service's metrics. They are over all tenants and name none.

use std::time::Duration;

use ferrule_api::telemetry::metrics::{Counter, Histogram};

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

pub(crate) fn count_request(method: &str, route: &str, status: http::StatusCode, took: Duration) {
    REQUESTS.add([method, route, status.as_str()], 1.0);
    DURATIONS.observe([route], took.as_secs_f64());
}
