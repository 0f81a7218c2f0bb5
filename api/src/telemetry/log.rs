//! Lines on stderr: as they are, or with `FERRULE_LOG_FORMAT=json` one JSON object each.

use std::{io::Write, sync::LazyLock};

use jiff::Timestamp;

use crate::logs::{LogLevel, LogLine};

static IS_JSON: LazyLock<bool> = LazyLock::new(|| {
    std::env::var("FERRULE_LOG_FORMAT").is_ok_and(|format| format.eq_ignore_ascii_case("json"))
});

/// `text` is redacted and fit for a terminal already.
pub fn write(level: LogLevel, text: &str) {
    let as_json = || {
        serde_json::to_string(&LogLine {
            time: Timestamp::now(),
            level,
            message: text.trim_start_matches("ferrule: ").into(),
        })
        .ok()
    };
    let line = IS_JSON.then(as_json).flatten().unwrap_or_else(|| text.into()) + "\n";
    // With stderr gone there is nobody left to tell.
    let _ = std::io::stderr().write_all(line.as_bytes());
}
