//! A module for each page, or for a part that several share.

mod agents;
mod airlock;
mod analytics;
mod approvals;
mod audit;
mod editor;
mod effects;
mod evals;
mod logs;
mod overview;
mod policies;
mod promotion;
mod runs;
mod settings;
mod sidecars;
mod signals;
mod steps;
mod threats;
mod tools;
mod versions;
mod workflows;

use super::serve::Pages;

pub(super) fn add_all(pages: &mut Pages) {
    overview::add(pages);
    approvals::add(pages);
    runs::add(pages);
    threats::add(pages);
    airlock::add(pages);
    analytics::add(pages);
    policies::add(pages);
    editor::add(pages);
    agents::add(pages);
    promotion::add(pages);
    evals::add(pages);
    tools::add(pages);
    workflows::add(pages);
    audit::add(pages);
    sidecars::add(pages);
    logs::add(pages);
    settings::add(pages);
}
