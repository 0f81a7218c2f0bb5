//! Ferrule's speed and memory targets, judged within one run.

use serde::Serialize;

use super::options::{Contender, Transport};
use super::results::Results;

#[derive(Serialize)]
pub(super) struct Target {
    pub(super) contender: Contender,
    pub(super) name: String,
    /// Absent when the run has nothing to compare with.
    pub(super) measured: Option<f64>,
    pub(super) limit: f64,
    pub(super) met: Option<bool>,
}

pub(super) fn judge(results: &Results) -> Vec<Target> {
    let loads = results.loads.iter().map(|row| {
        let (case, contender) = (row.case, row.contender);
        match case.transport {
            Transport::Http => {
                let ratio = ratio(
                    results.added_us(case, contender),
                    results.added_us(case, Contender::McpProxy),
                );
                (contender, format!("added p50 ÷ mcp-proxy's: {case}"), ratio, 0.5)
            }
            Transport::Stdio => {
                let ratio = ratio(Some(row.p50_us), results.p50_us(case, Contender::Socat));
                (contender, format!("p50 ÷ socat's: {case}"), ratio, 1.5)
            }
        }
    });
    let start_ups = results.start_ups.iter().map(|row| {
        (row.contender, "added start-up, ms".into(), results.added_start_up_ms(row), 10.0)
    });
    let idles = results.idles.iter().map(|row| {
        (
            row.contender,
            format!("idle RSS, MiB: {}", row.transport),
            Some(row.rss_kib as f64 / 1024.0),
            10.0,
        )
    });
    let mut targets: Vec<_> = loads
        .chain(start_ups)
        .chain(idles)
        .filter(|(contender, ..)| contender.is_ferrule())
        .map(|(contender, name, measured, limit)| Target {
            contender,
            name,
            measured,
            limit,
            met: measured.map(|value| value <= limit),
        })
        .collect();
    targets.sort_by_key(|target| target.contender as u8);
    targets
}

/// Noise can make a peer seem to add nothing, and dividing by that would pass any figure.
fn ratio(ours: Option<f64>, theirs: Option<f64>) -> Option<f64> {
    Some(ours? / theirs.filter(|theirs| *theirs > 0.0)?)
}

#[cfg(test)]
mod tests {
    use super::super::options::Case;
    use super::super::results::Load;
    use super::Contender::{Direct, Ferrule, McpProxy, Socat};
    use super::*;

    fn verdict(transport: Transport, rows: &[(Contender, f64)]) -> Option<bool> {
        let case = Case { transport, bytes: 200, callers: 1 };
        let load = |&(contender, p50_us)| Load {
            case,
            contender,
            calls: 1,
            p50_us,
            p99_us: p50_us,
            round_p50s_us: vec![p50_us],
            calls_per_second: 1.0,
            peak_kib: None,
        };
        judge(&Results { loads: rows.iter().map(load).collect(), ..Results::default() })[0].met
    }

    #[test]
    fn http_compares_added_time_and_stdio_the_round_trip() {
        let http = |peer, ours| {
            verdict(Transport::Http, &[(Direct, 100.0), (McpProxy, peer), (Ferrule, ours)])
        };
        assert_eq!(http(400.0, 250.0), Some(true));
        assert_eq!(http(400.0, 251.0), Some(false));
        assert_eq!(http(90.0, 250.0), None);
        let stdio =
            |ours| verdict(Transport::Stdio, &[(Direct, 10.0), (Socat, 20.0), (Ferrule, ours)]);
        assert_eq!(stdio(30.0), Some(true));
        assert_eq!(stdio(31.0), Some(false));
        assert_eq!(verdict(Transport::Stdio, &[(Ferrule, 1.0)]), None);
    }
}
