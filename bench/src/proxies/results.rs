//! What a run found.

use serde::Serialize;

use super::options::{Case, Contender, Transport};

#[derive(Default)]
pub(super) struct Results {
    pub(super) loads: Vec<Load>,
    pub(super) start_ups: Vec<StartUp>,
    pub(super) idles: Vec<Idle>,
    pub(super) failures: Vec<Failure>,
    /// Those that are measured for their own sake.
    pub(super) targets: Vec<super::targets::Target>,
}

#[derive(Serialize)]
pub(super) struct Load {
    #[serde(flatten)]
    pub(super) case: Case,
    pub(super) contender: Contender,
    pub(super) calls: usize,
    pub(super) p50_us: f64,
    pub(super) p99_us: f64,
    /// Shows how far scheduler placement and other load moved the median.
    pub(super) round_p50s_us: Vec<f64>,
    pub(super) calls_per_second: f64,
    pub(super) peak_kib: Option<u64>,
}

#[derive(Serialize)]
pub(super) struct StartUp {
    pub(super) contender: Contender,
    pub(super) starts: usize,
    pub(super) median_us: f64,
}

#[derive(Serialize)]
pub(super) struct Idle {
    pub(super) transport: Transport,
    pub(super) contender: Contender,
    pub(super) rss_kib: u64,
    pub(super) pss_kib: u64,
    /// What is not pages of a program's or a library's file.
    pub(super) own_kib: u64,
}

#[derive(Serialize)]
pub(super) struct Failure {
    pub(super) contender: Contender,
    pub(super) during: String,
    pub(super) error: String,
}

impl Results {
    pub(super) fn load(&self, case: Case, contender: Contender) -> Option<&Load> {
        self.loads.iter().find(|row| row.case == case && row.contender == contender)
    }

    pub(super) fn p50_us(&self, case: Case, contender: Contender) -> Option<f64> {
        self.load(case, contender).map(|row| row.p50_us)
    }

    pub(super) fn added_us(&self, case: Case, contender: Contender) -> Option<f64> {
        Some(self.p50_us(case, contender)? - self.p50_us(case, Contender::Direct)?)
    }

    pub(super) fn added_start_up_ms(&self, row: &StartUp) -> Option<f64> {
        let direct = self.start_ups.iter().find(|row| row.contender == Contender::Direct)?;
        Some((row.median_us - direct.median_us) / 1e3)
    }
}
