//! Prometheus metrics. A label's values come from the code or the configuration, never from a caller.

use std::sync::OnceLock;

use prometheus::{
    CounterVec, GaugeVec, HistogramOpts, HistogramVec, Opts, TextEncoder, core::Collector,
};

pub const MEDIA_TYPE: &str = prometheus::TEXT_FORMAT;
const SECONDS: [f64; 11] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0, 600.0];

/// It is registered when it is first used.
pub struct Metric<T, const N: usize> {
    name: &'static str,
    help: &'static str,
    labels: [&'static str; N],
    registered: OnceLock<Option<T>>,
}

pub type Counter<const N: usize> = Metric<CounterVec, N>;
pub type Gauge<const N: usize> = Metric<GaugeVec, N>;
pub type Histogram<const N: usize> = Metric<HistogramVec, N>;

impl<T: Collector + Clone + 'static, const N: usize> Metric<T, N> {
    pub const fn new(name: &'static str, help: &'static str, labels: [&'static str; N]) -> Self {
        Self { name, help, labels, registered: OnceLock::new() }
    }

    fn family(&self, make: fn(Opts, &[&str]) -> prometheus::Result<T>) -> Option<&T> {
        let register = || {
            make(Opts::new(self.name, self.help), &self.labels)
                .ok()
                .filter(|family| prometheus::register(Box::new(family.clone())).is_ok())
        };
        self.registered.get_or_init(register).as_ref()
    }
}

impl<const N: usize> Counter<N> {
    pub fn add(&self, labels: [&str; N], amount: f64) {
        self.family(CounterVec::new)
            .inspect(|family| family.with_label_values(&labels).inc_by(amount));
    }
}

impl<const N: usize> Gauge<N> {
    pub fn set(&self, labels: [&str; N], amount: f64) {
        self.family(GaugeVec::new).inspect(|family| family.with_label_values(&labels).set(amount));
    }
}

impl<const N: usize> Histogram<N> {
    pub fn observe(&self, labels: [&str; N], seconds: f64) {
        let make = |opts: Opts, labels: &[&str]| {
            HistogramVec::new(HistogramOpts::from(opts).buckets(SECONDS.into()), labels)
        };
        self.family(make).inspect(|family| family.with_label_values(&labels).observe(seconds));
    }
}

/// In the classic text format.
pub fn render() -> String {
    TextEncoder::new().encode_to_string(&prometheus::gather()).unwrap_or_default()
}
