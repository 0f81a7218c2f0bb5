//! The control service with real proxies, on each database.

mod access;
mod api;
mod approvals;
mod audit;
mod budgets;
mod bundles;
mod commands;
mod replay;
mod replicas;
mod shipping;
mod upgrade;
mod webhooks;

use crate::support::{Rig, message, wait};

const ECHO: &str = "allowed_tools: [echo]";

/// Makes a call, and returns the reason if it was refused. Notifications are passed over.
fn attempt(rig: &mut Rig, tool: &str, arguments: &str) -> Option<String> {
    rig.client.send(&rig.route.call(1, tool, arguments));
    let started = std::time::Instant::now();
    loop {
        rig.server.try_next().inspect(|call| call.reply_text("done"));
        match rig.client.try_next().filter(|answer| message::raw(answer, &["id"]).is_some()) {
            Some(answer) => {
                return message::string(
                    &answer,
                    &["result", "_meta", "dev.ferrule/decision", "reason_code"],
                );
            }
            None => std::thread::sleep(std::time::Duration::from_micros(500)),
        }
        assert!(started.elapsed() < wait::PATIENCE, "a call got no answer");
    }
}

/// Calls a tool until that is refused for `reason`, or with `None` until it runs.
#[track_caller]
pub(crate) fn until(rig: &mut Rig, tool: &str, reason: Option<&str>) {
    wait::until(&format!("{tool} to end as {reason:?}"), || {
        attempt(rig, tool, "{}").as_deref() == reason
    });
}
