//! The policy as the running proxy enforces it, and the commands that work on one.

mod airlock;
mod approvals;
mod budgets;
mod commands;
mod elicitation;
mod history;
mod holds;
mod one_run;
mod pins;
pub(crate) mod ready;
mod reload;
mod rules;
mod secrets;

use std::sync::Arc;

use crate::support::{Home, Rig, Route, Setup};

/// One more proxy of the same agent, in front of a server of the same name.
fn proxy_in(home: &Arc<Home>, route: Route, policy: &'static str) -> Rig {
    Setup::new(route).home(home).policy(policy).args(&["--name", "notes"]).start()
}

/// Has the shape of a GitHub token.
pub(crate) fn fake_token() -> String {
    ["gh", "p_", "Zq8Lm3Vx7Rt1Kc5N", "b9Wd2Hs6Jf4Yg0PaEu3T"].concat()
}
