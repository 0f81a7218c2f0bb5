//! Record times: UTC to the microsecond, at a fixed width so that they sort as text.

use std::fmt::Write;

use jiff::Timestamp;

/// Keeps the text of the current second, which most records share with the one before.
#[derive(Default)]
pub(super) struct TimeText {
    second: Option<i64>,
    text: String,
}

impl TimeText {
    pub(super) fn of(&mut self, time: Timestamp) -> &str {
        if self.second.replace(time.as_second()) != Some(time.as_second()) {
            self.text = format!("{time:.6}");
        } else {
            self.text.truncate(self.text.len().saturating_sub("000000Z".len()));
            let _ = write!(self.text, "{:06}Z", time.subsec_microsecond());
        }
        &self.text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_width_is_fixed_within_and_across_seconds() {
        let mut text = TimeText::default();
        for time in ["00.000000", "00.000070", "00.999999", "01.500000"] {
            let time = format!("2026-03-01T10:00:{time}Z");
            assert_eq!(text.of(time.parse().unwrap()), time);
        }
    }
}
