//! Stacked bars with axes. Places are in percent, so a chart fits any width and its text keeps its size.

use askama::Template;

use super::Html;

const MOST_TICKS: f64 = 4.0;
const LABELS: usize = 4;
const FEWEST_SLOTS: usize = 12;

pub(crate) struct Series {
    pub(crate) name: &'static str,
    pub(crate) tone: &'static str,
    pub(crate) values: Vec<f64>,
}

pub(crate) struct Chart<'a> {
    pub(crate) title: &'a str,
    /// Such as "per hour, UTC".
    pub(crate) unit: &'a str,
    pub(crate) labels: &'a [String],
    pub(crate) series: Vec<Series>,
    pub(crate) format: fn(f64) -> String,
    /// The least that two ticks are apart.
    pub(crate) finest: f64,
}

#[derive(Template)]
#[template(path = "chart.html")]
struct Drawing<'a> {
    chart: &'a Chart<'a>,
    summary: String,
    /// Each one's height and label.
    ticks: Vec<(String, String)>,
    bars: Vec<Bar>,
    width: String,
}

struct Bar {
    left: String,
    middle: String,
    label: Option<String>,
    tip: String,
    /// Each one's tone, top and height.
    parts: Vec<(&'static str, String, String)>,
}

impl Chart<'_> {
    pub(crate) fn draw(&self) -> Html {
        let values = |place: usize| {
            self.series
                .iter()
                .map(move |series| (series, series.values.get(place).copied().unwrap_or(0.0)))
        };
        let highest = (0..self.labels.len())
            .map(|place| values(place).map(|(_, value)| value).sum())
            .fold(0.0, f64::max);
        let step = round_step(highest / MOST_TICKS).max(self.finest);
        let (steps, slot) =
            ((highest / step).ceil().max(1.0), 1.0 / self.labels.len().max(FEWEST_SLOTS) as f64);
        let (top, share, every) = (
            steps * step,
            |part: f64| format!("{:.2}%", part * 100.0),
            self.labels.len().max(FEWEST_SLOTS).div_ceil(LABELS),
        );
        let bar = |(place, label): (usize, &String)| {
            let mut sum = 0.0;
            let parts = values(place).filter(|(_, value)| *value > 0.0).map(|(series, value)| {
                sum += value;
                (series.tone, share(1.0 - sum / top), share(value / top))
            });
            let tip = values(place)
                .map(|(series, value)| format!("\n{}: {}", series.name, (self.format)(value)));
            Bar {
                left: share(slot * (place as f64 + 0.14)),
                middle: share(slot * (place as f64 + 0.5)),
                label: (place % every == (every / 2).min(self.labels.len() - 1))
                    .then(|| label.clone()),
                tip: label.clone() + &tip.collect::<String>(),
                parts: parts.collect(),
            }
        };
        Html::of(&Drawing {
            chart: self,
            summary: format!("{} {}: at most {}", self.title, self.unit, (self.format)(highest)),
            ticks: (0..=steps as u32)
                .map(f64::from)
                .map(|tick| (share(1.0 - tick / steps), (self.format)(tick * step)))
                .collect(),
            bars: self.labels.iter().enumerate().map(bar).collect(),
            width: share(slot * 0.72),
        })
    }
}

/// The next of 1, 2, 5, 10, 20 and so on.
fn round_step(least: f64) -> f64 {
    let size = 10_f64.powf(least.max(f64::MIN_POSITIVE).log10().floor());
    [1.0, 2.0, 5.0]
        .into_iter()
        .map(|factor| factor * size)
        .find(|step| *step >= least)
        .unwrap_or(10.0 * size)
}
