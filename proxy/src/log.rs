//! Notes for the person running the proxy. They go to stderr, since stdout may be the protocol.

use ferrule_api::{logs::LogLevel, telemetry::log::write};

use ferrule_engine::{redact, text};

const MAX_NOTE_BYTES: usize = 8 << 10;

macro_rules! note {
    ($($format:tt)*) => { $crate::log::line("ferrule: ", &format!($($format)*)) };
}
pub(crate) use note;

/// Writes one line that may hold an agent's or a server's text.
pub fn line(label: &str, message: &str) {
    let redacted = redact::text(message);
    write(
        LogLevel::Info,
        &format!("{label}{}", text::visible(text::prefix(&redacted, MAX_NOTE_BYTES))),
    );
}

/// Writes an error that is already fit for a terminal.
pub fn block(text: &str) {
    write(LogLevel::Error, text);
}
