//! Every bound on what the proxy accepts or waits for.

use std::time::Duration;

use ferrule_engine::json::DEEPEST;

pub(crate) const MAX_IN_FLIGHT: usize = 10_000;
/// How long a call may wait while its server waits for the client, and so maybe for a person.
pub(crate) const WAIT_FOR_CLIENT: Duration = Duration::from_secs(3600);
pub(crate) const MAX_BATCH: usize = 1024;
pub(crate) const MAX_ID_BYTES: usize = 1024;
pub(crate) const MAX_NAME_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Limits")]
pub(crate) struct Limits {
    /// Largest message in either direction
    #[arg(long, value_name = "SIZE", default_value = "32MiB", value_parser = size)]
    pub(crate) max_message_size: usize,
    /// Deepest nesting of a message
    #[arg(long, value_name = "LEVELS", default_value_t = 128,
          value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(8..=DEEPEST as u64))]
    pub(crate) max_depth: usize,
    /// How long a request may go without an answer or progress
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = seconds)]
    pub(crate) call_timeout: Duration,
    /// How long a model's provider may be silent
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = seconds)]
    pub(crate) model_timeout: Duration,
    /// How often a quiet event stream gets a comment, so that nothing closes it as idle
    #[arg(long, value_name = "SECONDS", default_value = "15", value_parser = seconds)]
    pub(crate) keep_alive: Duration,
    /// How long a listener keeps the server process of a session that nobody uses
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = seconds)]
    pub(crate) session_idle: Duration,
    /// Most sessions with a server process of their own
    #[arg(long, value_name = "COUNT", default_value_t = 64,
          value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..))]
    pub(crate) max_sessions: usize,
}

impl Limits {
    /// With no flag given.
    pub(crate) fn usual() -> Result<Self, String> {
        let flags = <Self as clap::Args>::augment_args(clap::Command::new("limits"))
            .try_get_matches_from(["limits"]);
        flags
            .and_then(|flags| clap::FromArgMatches::from_arg_matches(&flags))
            .map_err(|error| error.to_string())
    }
}

pub(crate) fn size(text: &str) -> Result<usize, String> {
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit: Option<usize> = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" | "kib" => Some(1 << 10),
        "m" | "mib" => Some(1 << 20),
        "g" | "gib" => Some(1 << 30),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        _ => None,
    };
    unit.and_then(|unit| number.parse::<usize>().ok()?.checked_mul(unit))
        .filter(|bytes| (1..usize::MAX / 2).contains(bytes))
        .ok_or_else(|| "write a whole number of bytes, or a size such as 64KiB or 32MiB".into())
}

pub(crate) fn seconds(text: &str) -> Result<Duration, String> {
    const YEAR: f64 = 365.0 * 86_400.0;
    let seconds = text.strip_suffix('s').unwrap_or(text).parse::<f64>().ok();
    seconds
        .filter(|seconds| (0.01..=YEAR).contains(seconds))
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "write a number of seconds, from 0.01 up to a year".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_read_as_people_write_them() {
        assert_eq!(size("32MiB"), Ok(32 << 20));
        assert_eq!(size("2 kb"), Ok(2000));
        assert_eq!(seconds("0.5s"), Ok(Duration::from_millis(500)));
        for bad in ["", "0", "-1", "1e99", "NaN", "99999999999999999999GiB"] {
            assert!(size(bad).is_err() && seconds(bad).is_err(), "{bad}");
        }
    }
}
