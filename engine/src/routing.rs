//! Choosing an agent for what a step needs.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Digest;

/// Of match, health, load and cost.
const WEIGHTS: [f64; 4] = [0.4, 0.3, 0.2, 0.1];
/// An agent starts with this many runs to its credit, so that one failure does not shut it out.
const ASSUMED_SUCCESSES: u64 = 4;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Wanted {
    /// A candidate has all of these.
    pub capabilities: Vec<String>,
    /// Each of these adds to its match.
    pub prefer: Vec<String>,
}

/// What is known of an agent when the choice is made.
pub struct Contender {
    pub agent: String,
    pub model: Option<String>,
    pub capabilities: Vec<String>,
    /// These three are of its recent runs.
    pub completed: u64,
    pub failed: u64,
    pub mean_cost: Option<f64>,
    pub running: u64,
    pub barred: Option<Barred>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Barred {
    BreakerOpen,
    Paused,
}

/// Each measure is from 0 to 1, and higher is better.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Candidate {
    pub agent: String,
    pub model: Option<String>,
    #[serde(rename = "match")]
    pub fit: f64,
    pub health: f64,
    pub load: f64,
    pub cost: f64,
    pub score: f64,
    /// Its runs that were under way.
    pub running: u64,
    pub barred: Option<Barred>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RoutingReason {
    BestScore,
    /// A better one was barred.
    Fallback,
    NoneAvailable,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Choice {
    /// The best first.
    pub candidates: Vec<Candidate>,
    pub chosen: Option<String>,
    pub reason_code: RoutingReason,
    /// Of what was wanted, and of the agent and the model that got it. Scores, which always move, are not in it.
    pub content_hash: Digest,
}

impl Wanted {
    pub fn is_met_by(&self, capabilities: &[String]) -> bool {
        self.capabilities.iter().all(|wanted| capabilities.contains(wanted))
    }

    /// Among those that meet it. Equal scores go by name.
    pub fn choose(&self, contenders: Vec<Contender>) -> Choice {
        let cheapest =
            contenders.iter().filter_map(|it| it.mean_cost).fold(f64::INFINITY, f64::min);
        let weigh = |it: Contender| {
            let all = || self.capabilities.iter().chain(&self.prefer);
            let fit = all().filter(|wanted| it.capabilities.contains(wanted)).count() as f64
                / all().count().max(1) as f64;
            let health = (it.completed + ASSUMED_SUCCESSES) as f64
                / (it.completed + it.failed + ASSUMED_SUCCESSES) as f64;
            let (load, cost) = (
                1.0 / (1 + it.running) as f64,
                it.mean_cost.filter(|own| *own > 0.0).map_or(1.0, |own| cheapest / own),
            );
            let score = WEIGHTS
                .iter()
                .zip([fit, health, load, cost])
                .map(|(weight, measure)| weight * measure)
                .sum();
            Candidate {
                agent: it.agent,
                model: it.model,
                fit,
                health,
                load,
                cost,
                score,
                running: it.running,
                barred: it.barred,
            }
        };
        let mut candidates: Vec<Candidate> = contenders.into_iter().map(weigh).collect();
        candidates.sort_by(|a, b| b.score.total_cmp(&a.score).then_with(|| a.agent.cmp(&b.agent)));
        let best = candidates.iter().enumerate().find(|(_, candidate)| candidate.barred.is_none());
        let bound = best.map(|(_, candidate)| (&candidate.agent, &candidate.model));
        Choice {
            content_hash: Digest::of(&[&serde_json::to_vec(&(self, bound)).unwrap_or_default()]),
            chosen: bound.map(|(agent, _)| agent.clone()),
            reason_code: match best {
                Some((0, _)) => RoutingReason::BestScore,
                Some(_) => RoutingReason::Fallback,
                None => RoutingReason::NoneAvailable,
            },
            candidates,
        }
    }
}

#[cfg(test)]
#[test]
fn each_measure_can_decide_and_a_barred_agent_is_passed_over() {
    let wanted = Wanted { capabilities: vec!["read".into()], prefer: vec!["pdf".into()] };
    let usual = |agent: &str| Contender {
        agent: agent.into(),
        model: None,
        capabilities: vec!["read".into(), "pdf".into()],
        completed: 5,
        failed: 0,
        mean_cost: Some(1.0),
        running: 0,
        barred: None,
    };
    let against = |first: Contender| {
        let choice = wanted.choose(vec![usual("b"), first]);
        (choice.chosen.unwrap(), choice.reason_code)
    };
    assert_eq!(against(usual("a")), ("a".into(), RoutingReason::BestScore));
    assert_eq!(
        against(Contender { barred: Some(Barred::BreakerOpen), ..usual("a") }),
        ("b".into(), RoutingReason::Fallback)
    );
    for worse in [
        Contender { capabilities: vec!["read".into()], ..usual("a") },
        Contender { failed: 1, ..usual("a") },
        Contender { running: 1, ..usual("a") },
        Contender { mean_cost: Some(2.0), ..usual("a") },
    ] {
        assert_eq!(against(worse), ("b".into(), RoutingReason::BestScore));
    }
}
