//! Telling a worse result from an unlucky one.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Eval;

/// For 95%, on both sides.
const Z: f64 = 1.96;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Comparison {
    pub baseline: String,
    pub current: String,
    /// Only the tasks that both have are compared.
    pub shared_tasks: u64,
    /// In points of percent.
    pub pass_rate_change: f64,
    /// Newcombe's, at 95%. With recorded turns there is no chance, and it is the change itself.
    pub interval: [f64; 2],
    /// Whether all of the interval is below zero; with recorded turns, whether any task is worse.
    pub regression: bool,
    pub worse_tasks: Vec<String>,
    pub better_tasks: Vec<String>,
    /// In the model and the harness.
    pub differences: Vec<Difference>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Difference {
    pub dimension: String,
    /// Of a list, only what was removed, and what was added.
    pub before: Value,
    pub after: Value,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    passed: u64,
    trials: u64,
}

/// Wilson's interval for a share, which holds for few trials and at 0 and 1.
pub fn interval(passed: u64, trials: u64) -> [f64; 2] {
    let (count, share) = (trials.max(1) as f64, passed as f64 / trials.max(1) as f64);
    let middle = share + Z * Z / (2.0 * count);
    let reach = Z * (share * (1.0 - share) / count + Z * Z / (4.0 * count * count)).sqrt();
    [middle - reach, middle + reach].map(|end| (end / (1.0 + Z * Z / count)).clamp(0.0, 1.0))
}

impl Tally {
    fn share(self) -> f64 {
        self.passed as f64 / self.trials.max(1) as f64
    }

    fn plus(self, other: Self) -> Self {
        Self { passed: self.passed + other.passed, trials: self.trials + other.trials }
    }

    fn change_to(self, after: Self) -> [f64; 2] {
        let ([low, high], [its_low, its_high]) =
            (interval(self.passed, self.trials), interval(after.passed, after.trials));
        let change = after.share() - self.share();
        [
            change - (after.share() - its_low).hypot(high - self.share()),
            change + (its_high - after.share()).hypot(self.share() - low),
        ]
    }
}

impl Comparison {
    pub fn of(baseline: &Eval, current: &Eval) -> Self {
        let (before, after) = (by_task(baseline), by_task(current));
        let pairs: Vec<(&str, Tally, Tally)> = before
            .iter()
            .filter_map(|(task, was)| Some((*task, *was, *after.get(task)?)))
            .collect();
        let (was, now) =
            pairs.iter().fold((Tally::default(), Tally::default()), |(was, now), pair| {
                (was.plus(pair.1), now.plus(pair.2))
            });
        let tasks = |is_so: fn(&f64, &f64) -> bool| -> Vec<String> {
            pairs
                .iter()
                .filter(|(_, was, now)| is_so(&now.share(), &was.share()))
                .map(|(task, ..)| task.to_string())
                .collect()
        };
        let (change, worse_tasks, is_exact) = (
            now.share() - was.share(),
            tasks(f64::lt),
            baseline.setting.mock && current.setting.mock,
        );
        let [low, high] = if is_exact { [change; 2] } else { was.change_to(now) };
        Self {
            baseline: baseline.id.clone(),
            current: current.id.clone(),
            shared_tasks: pairs.len() as u64,
            pass_rate_change: 100.0 * change,
            interval: [100.0 * low, 100.0 * high],
            regression: !worse_tasks.is_empty() && (is_exact || high < 0.0),
            worse_tasks,
            better_tasks: tasks(f64::gt),
            differences: differences(baseline, current),
        }
    }

    pub fn summary(&self) -> String {
        let [low, high] = self.interval;
        let verdict = match self.regression {
            _ if self.shared_tasks == 0 => return "The two have no task in common.".into(),
            true => "A regression",
            false if self.pass_rate_change < 0.0 => {
                "Lower, but within chance; more repeats would tell"
            }
            false => "No regression",
        };
        let chance =
            if low < high { format!(" (95%: {low:+.0} to {high:+.0})") } else { String::new() };
        format!("{verdict}: the pass rate changed by {:+.0} points{chance}.", self.pass_rate_change)
    }
}

fn by_task(eval: &Eval) -> BTreeMap<&str, Tally> {
    let mut tasks = BTreeMap::<&str, Tally>::new();
    for trial in &eval.trials {
        let tally = tasks.entry(&trial.task_id).or_default();
        *tally = tally.plus(Tally { passed: trial.passed.into(), trials: 1 });
    }
    tasks
}

fn differences(baseline: &Eval, current: &Eval) -> Vec<Difference> {
    let [before, after] = [baseline, current].map(|eval| {
        let suite = format!("{:.12}", eval.setting.suite_hash.to_string());
        let mut all = eval.harness.clone();
        all.extend([("model".into(), json!(eval.model)), ("suite".into(), json!(suite))]);
        all
    });
    let only_in = |list: &[Value], other: &[Value]| {
        list.iter().filter(|item| !other.contains(item)).cloned().collect()
    };
    let difference = |dimension: &String| {
        let (before, after) = match (before.get(dimension), after.get(dimension)) {
            (Some(Value::Array(was)), Some(Value::Array(now))) => {
                (only_in(was, now), only_in(now, was))
            }
            (was, now) => (json!(was), json!(now)),
        };
        (before != after).then(|| Difference { dimension: dimension.clone(), before, after })
    };
    before
        .keys()
        .chain(after.keys())
        .collect::<BTreeSet<_>>()
        .into_iter()
        .filter_map(difference)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Newcombe's own example (Statistics in Medicine 17, 1998): 56 of 70 against 48 of 80.
    #[test]
    fn the_interval_is_the_published_one() {
        let interval = Tally { passed: 48, trials: 80 }.change_to(Tally { passed: 56, trials: 70 });
        assert_eq!(interval.map(|end| (end * 1e4).round()), [524.0, 3339.0]);
    }

    #[test]
    fn a_coin_is_seldom_called_worse_than_itself() {
        let chance = |heads: u64| {
            (0..heads).fold(0.5_f64.powi(10), |so_far, k| so_far * (10 - k) as f64 / (k + 1) as f64)
        };
        let pairs = (0..=10).flat_map(|before| (0..=10).map(move |after| (before, after)));
        let alarms = pairs.filter(|&(passed, after)| {
            Tally { passed, trials: 10 }.change_to(Tally { passed: after, trials: 10 })[1] < 0.0
        });
        let rate: f64 = alarms.map(|(before, after)| chance(before) * chance(after)).sum();
        assert!(rate > 0.0 && rate < 0.03, "{rate}");
    }
}
