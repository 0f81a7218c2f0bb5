//! The service's log: to stderr, and its latest lines for the API.

use std::collections::{BTreeMap, VecDeque};

use crate::caller::Caller;
use ferrule_api::logs::{LogFilter, LogLevel, LogLine, Logs};
use ferrule_engine::{redact, text};
use jiff::Timestamp;
use parking_lot::Mutex;

const KEPT_LINES: usize = 500;
const MAX_LINE_BYTES: usize = 2000;

/// By tenant, so that none pushes another's lines out. The service's own are under no name.
static KEPT: Mutex<BTreeMap<String, VecDeque<LogLine>>> = Mutex::new(BTreeMap::new());

pub(crate) fn info(message: &str) {
    write(LogLevel::Info, message);
}

pub(crate) fn warning(message: &str) {
    write(LogLevel::Warning, message);
}

pub(crate) fn error(message: &str) {
    write(LogLevel::Error, message);
}

/// Not for stderr, since the caller has been told.
pub(crate) fn refusal(tenant_id: &str, message: &str) {
    keep(tenant_id, LogLevel::Warning, &redact::text(message));
}

fn write(level: LogLevel, message: &str) {
    let message = redact::text(message);
    ferrule_api::telemetry::log::write(level, &format!("ferrule: {}", text::visible(&message)));
    keep("", level, &message);
}

fn keep(tenant_id: &str, level: LogLevel, message: &str) {
    let mut kept = KEPT.lock();
    let lines = kept.entry(tenant_id.into()).or_default();
    lines.truncate(KEPT_LINES - 1);
    lines.push_front(LogLine {
        time: Timestamp::now(),
        level,
        message: text::prefix(message, MAX_LINE_BYTES).into(),
    });
}

pub(crate) fn latest(caller: &Caller, filter: LogFilter) -> Logs {
    let (search, mut lines) = (filter.search.unwrap_or_default().to_lowercase(), Vec::new());
    for owner in [&*caller.tenant_id].into_iter().chain(caller.rules_all_tenants().then_some("")) {
        lines.extend(KEPT.lock().get(owner).into_iter().flatten().cloned());
    }
    lines.retain(|line| {
        filter.level.is_none_or(|level| level == line.level)
            && line.message.to_lowercase().contains(&search)
    });
    lines.sort_by_key(|line| std::cmp::Reverse(line.time));
    Logs { lines }
}
