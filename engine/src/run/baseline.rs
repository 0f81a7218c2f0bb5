//! An agent's usual behaviour, as rolling means and variances.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::CENT;

/// Roughly how many recent calls make up "usual".
const WINDOW: u32 = 200;
/// The weight of the newest call in a rate, so that it takes a burst to stand out, not one call.
const BURST_WEIGHT: f64 = 0.2;
const MAX_TOOLS: usize = 1024;
/// Nothing quicker than this is slow.
const QUICK_MS: f64 = 100.0;

#[derive(Clone, Copy)]
pub(crate) enum Axis<'a> {
    Cost(u64),
    Latency { tool: &'a str, millis: u64 },
    Refused(bool),
    SchemaViolation(bool),
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Baseline {
    cost: Series,
    /// By tool, since a build is slow beside a read every time. This is stored, and a name is the
    /// agent's text, so the key is its hash.
    latency: HashMap<u64, Series>,
    refusals: Rate,
    schema_violations: Rate,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Series {
    count: u32,
    mean: f64,
    variance: f64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Rate {
    recent: f64,
    usual: Series,
}

impl Baseline {
    /// Learns a sample, and returns how many standard deviations it lay above the mean. Each
    /// axis has a least deviation, or any change in a steady series would be infinitely far out.
    pub(crate) fn observe(&mut self, axis: Axis<'_>, warmup: u32) -> Option<f64> {
        match axis {
            Axis::Cost(cost) => {
                let least = (self.cost.mean / 4.0).max(0.1);
                self.cost.observe(cost as f64 / CENT as f64, least, warmup)
            }
            Axis::Latency { tool, millis } => {
                let tool = xxhash_rust::xxh3::xxh3_64(tool.as_bytes());
                if !self.latency.contains_key(&tool) && self.latency.len() < MAX_TOOLS {
                    self.latency.insert(tool, Series::default());
                }
                // Times vary by factors, not by amounts.
                self.latency.get_mut(&tool)?.observe(
                    (millis as f64).max(QUICK_MS).ln(),
                    0.7,
                    warmup,
                )
            }
            Axis::Refused(happened) => self.refusals.observe(happened, warmup),
            Axis::SchemaViolation(happened) => self.schema_violations.observe(happened, warmup),
        }
    }
}

impl Series {
    fn observe(&mut self, sample: f64, least_deviation: f64, warmup: u32) -> Option<f64> {
        let distance = sample - self.mean;
        let z =
            (self.count >= warmup).then(|| distance / self.variance.sqrt().max(least_deviation));
        self.count = self.count.saturating_add(1);
        let weight = 1.0 / f64::from(self.count.min(WINDOW));
        self.mean += weight * distance;
        self.variance = (1.0 - weight) * (self.variance + weight * distance * distance);
        z
    }
}

impl Rate {
    fn observe(&mut self, happened: bool, warmup: u32) -> Option<f64> {
        self.recent += BURST_WEIGHT * (f64::from(u8::from(happened)) - self.recent);
        // Left to decay for ever, it would reach the slow subnormal numbers.
        self.recent = if self.recent < 1e-6 { 0.0 } else { self.recent };
        self.usual.observe(self.recent, 0.15, warmup)
    }
}
