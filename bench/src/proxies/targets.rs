//! Ferrule's speed and memory targets, judged within one run.

use serde::Serialize;

use super::options::{Contender, Size, Transport};
use super::results::{Load, Results};

#[derive(Clone, Serialize)]
pub(super) struct Target {
    pub(super) contender: Contender,
    pub(super) name: String,
    /// Absent when the run has nothing to compare with.
    pub(super) measured: Option<f64>,
    pub(super) limit: f64,
    pub(super) is_floor: bool,
    pub(super) met: Option<bool>,
}

impl Target {
    pub(super) fn at_most(
        limit: f64,
        contender: Contender,
        name: String,
        measured: Option<f64>,
    ) -> Self {
        Self {
            contender,
            name,
            measured,
            limit,
            is_floor: false,
            met: measured.map(|value| value <= limit),
        }
    }

    fn at_least(limit: f64, contender: Contender, name: String, measured: Option<f64>) -> Self {
        Self {
            contender,
            name,
            measured,
            limit,
            is_floor: true,
            met: measured.map(|value| value >= limit),
        }
    }
}

pub(super) fn judge(results: &Results) -> Vec<Target> {
    let loads = results.loads.iter().flat_map(|row| of_load(results, row));
    let standalone = results.start_ups.iter().filter(|row| row.contender != Contender::Attached);
    let start_ups = standalone.map(|row| {
        Target::at_most(
            10.0,
            row.contender,
            "added start-up, ms".into(),
            results.added_start_up_ms(row),
        )
    });
    let idles = results.idles.iter().map(|row| {
        Target::at_most(
            10.0,
            row.contender,
            format!("idle RSS, MiB: {}", row.transport),
            Some(row.rss_kib as f64 / 1024.0),
        )
    });
    let all = loads.chain(start_ups).chain(idles).chain(results.targets.iter().cloned());
    let mut targets: Vec<_> = all.filter(|target| target.contender.is_ferrule()).collect();
    targets.sort_by_key(|target| target.contender as u8);
    targets
}

fn of_load(results: &Results, row: &Load) -> Vec<Target> {
    let (case, contender) = (row.case, row.contender);
    let mut targets = vec![match case.transport {
        Transport::Http => Target::at_most(
            if case.bytes == Size::Medium as usize { 0.4 } else { 0.5 },
            contender,
            format!("added p50 ÷ mcp-proxy's: {case}"),
            ratio(results.added_us(case, contender), results.added_us(case, Contender::McpProxy)),
        ),
        Transport::Stdio => Target::at_most(
            1.5,
            contender,
            format!("p50 ÷ socat's: {case}"),
            ratio(Some(row.p50_us), results.p50_us(case, Contender::Socat)),
        ),
    }];
    if case.callers > 1 && case.bytes < Size::Large as usize {
        targets.push(Target::at_most(
            32.0,
            contender,
            format!("peak RSS, MiB: {case}"),
            row.peak_kib.map(|kib| kib as f64 / 1024.0),
        ));
        if case.transport == Transport::Http {
            let theirs = results.load(case, Contender::McpProxy).map(|row| row.calls_per_second);
            targets.push(Target::at_least(
                3.0,
                contender,
                format!("calls a second ÷ mcp-proxy's: {case}"),
                ratio(Some(row.calls_per_second), theirs),
            ));
        }
    }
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
