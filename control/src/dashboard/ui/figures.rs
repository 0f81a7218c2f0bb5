//! Numbers with their units.

pub(crate) fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// For where there is little room.
pub(crate) fn rounded(number: f64) -> String {
    let (number, unit) = [(1e9, "G"), (1e6, "M"), (1e3, "k")]
        .into_iter()
        .find(|(size, _)| number >= *size)
        .map_or((number, ""), |(size, unit)| (number / size, unit));
    format!("{}{unit}", format!("{number:.1}").trim_end_matches(".0"))
}

pub(crate) fn dollars(cents: f64) -> String {
    match cents {
        small if small > 0.0 && small < 0.005 => "<$0.0001".into(),
        small if small > 0.0 && small < 0.995 => {
            format!("${}", format!("{:.4}", small / 100.0).trim_end_matches('0'))
        }
        _ => format!("${}.{:02}", count(cents.round() as u64 / 100), cents.round() as u64 % 100),
    }
}

pub(crate) fn duration(microseconds: f64) -> String {
    match microseconds {
        ..=0.0 => "0".into(),
        ..1e3 => format!("{microseconds:.0} µs"),
        ..1e6 => format!("{} ms", rounded(microseconds / 1e3)),
        ..6e7 => format!("{} s", rounded(microseconds / 1e6)),
        _ => span_of_time((microseconds / 1e6) as u64),
    }
}

pub(super) fn span_of_time(seconds: u64) -> String {
    match seconds {
        ..60 => format!("{seconds} s"),
        60..3600 if seconds.is_multiple_of(60) => format!("{} min", seconds / 60),
        60..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        _ => format!("{} h {} min", seconds / 3600, seconds % 3600 / 60),
    }
}

pub(crate) fn percent(part: u64, whole: u64) -> String {
    format!("{}%", rounded(100.0 * part as f64 / whole.max(1) as f64))
}

/// For a noun whose plural ends in s.
pub(crate) fn several(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_their_size() {
        assert_eq!([0, 999, 1_234_567].map(count), ["0", "999", "1,234,567"]);
        assert_eq!(
            [0.0, 0.001, 0.0288, 0.5, 99.9, 123_456.0].map(dollars),
            ["$0.00", "<$0.0001", "$0.0003", "$0.005", "$1.00", "$1,234.56"]
        );
        assert_eq!(
            [40.0, 1500.0, 2e6, 9e7].map(duration),
            ["40 µs", "1.5 ms", "2 s", "1 min 30 s"]
        );
    }
}
