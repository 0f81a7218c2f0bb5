//! A circuit breaker for one server, or one agent.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Millis;

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct BreakerSettings {
    /// Failures in a row that open the circuit: 5.
    pub(crate) failure_threshold: NonZeroU32,
    /// Trial calls in a row that close it again: 3.
    pub(crate) success_threshold: NonZeroU32,
    /// How long it stays open before a trial: 30.
    pub(crate) timeout_seconds: NonZeroU32,
}

impl Default for BreakerSettings {
    fn default() -> Self {
        let count = |count: u32| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
        Self {
            failure_threshold: count(5),
            success_threshold: count(3),
            timeout_seconds: count(30),
        }
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Breaker {
    Closed {
        failures: u32,
    },
    Open {
        until: Millis,
    },
    /// One trial call at a time. A trial that never reports back is given up at `trial_until`.
    HalfOpen {
        successes: u32,
        trial_until: Millis,
    },
}

/// What a call showed of its server. A tool's own error shows a server that works.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Answered,
    Failed,
    Unknown,
}

impl Default for Breaker {
    fn default() -> Self {
        Self::Closed { failures: 0 }
    }
}

impl Breaker {
    /// How long calls are still refused, if they are.
    pub fn wait(&self, now: Millis) -> Option<Millis> {
        match *self {
            Self::Open { until } | Self::HalfOpen { trial_until: until, .. } if now < until => {
                Some(until - now)
            }
            _ => None,
        }
    }

    /// Returns whether the call is a trial.
    pub fn begin_call(&mut self, settings: &BreakerSettings, now: Millis) -> bool {
        let successes = match *self {
            Self::Closed { .. } => return false,
            Self::Open { .. } => 0,
            Self::HalfOpen { successes, .. } => successes,
        };
        *self = Self::HalfOpen { successes, trial_until: pause_ends(settings, now) };
        true
    }

    pub fn end_call(
        &mut self,
        health: Health,
        is_trial: bool,
        settings: &BreakerSettings,
        now: Millis,
    ) {
        *self = match (*self, health) {
            (Self::Closed { .. }, Health::Answered) => Self::default(),
            (Self::Closed { failures }, Health::Failed)
                if failures + 1 < settings.failure_threshold.get() =>
            {
                Self::Closed { failures: failures + 1 }
            }
            (Self::Closed { .. }, Health::Failed) => {
                Self::Open { until: pause_ends(settings, now) }
            }
            (Self::HalfOpen { successes, .. }, health) if is_trial => match health {
                Health::Failed => Self::Open { until: pause_ends(settings, now) },
                Health::Answered if successes + 1 >= settings.success_threshold.get() => {
                    Self::default()
                }
                health => Self::HalfOpen {
                    successes: successes + u32::from(health == Health::Answered),
                    trial_until: 0,
                },
            },
            (unchanged, _) => unchanged,
        }
    }
}

fn pause_ends(settings: &BreakerSettings, now: Millis) -> Millis {
    now + Millis::from(settings.timeout_seconds.get()) * 1000
}
