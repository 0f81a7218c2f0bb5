//! Inspecting a call again from its record. Definitions, results and secrets are not in a record,
//! so what was found in them then is judged again, and not looked for again.

use super::{Action, FindingType, Inspection};
use crate::{
    Reason,
    decision::Verdict,
    history::Recalled,
    policy::{Mode, ToolKind},
};

impl Inspection<'_> {
    pub(super) fn recall(&mut self, recalled: &Recalled<'_>) {
        let (layers, is_partial) = (self.plan.layers, recalled.hides_any());
        let carried = [
            (FindingType::CredentialLeak, layers.credentials),
            (FindingType::SchemaDrift, layers.schema),
            (FindingType::ToolChanged, layers.pinning),
            (FindingType::PromptInjection, layers.injection),
            (FindingType::LoopDetection, layers.velocity),
            (FindingType::BehavioralDrift, layers.drift),
            (FindingType::CoherenceDivergence, layers.coherence),
            (FindingType::RcePattern, layers.code.filter(|_| is_partial)),
        ];
        for found in recalled.findings() {
            if let Some(&(kind, Some(mode))) =
                carried.iter().find(|(kind, _)| kind.name() == found.kind)
            {
                let is_held = kind == FindingType::CoherenceDivergence && mode == Mode::Enforce;
                let action = if is_held { Action::Held } else { Action::under(mode, found.score) };
                self.report_as(action, kind, "recorded", found.score, || {
                    (found.at.into(), found.detail.into())
                });
            }
        }
        if is_partial {
            // A marker in a URL is not the agent's doing.
            self.findings.retain(|finding| !finding.detail.contains("an unreadable host"));
            self.unsure = self.doubt(recalled);
        }
    }

    /// A destination may lie in what was cut, or in `user@host`, which is redacted as an address.
    fn doubt(&self, recalled: &Recalled<'_>) -> Option<Verdict> {
        let may_hide_one = match self.plan.kind {
            ToolKind::File => false,
            ToolKind::Other => recalled.is_cut(),
            ToolKind::Shell | ToolKind::Network => true,
        };
        let could_refuse = self.settings.allowed.is_some()
            || !self.settings.blocked.is_empty()
            || recalled.findings().any(|found| {
                [FindingType::ExfiltrationAttempt.name(), FindingType::IpAddressUsed.name()]
                    .contains(&&*found.kind)
            });
        (may_hide_one && could_refuse && self.plan.layers.destinations == Some(Mode::Enforce)).then(
            || {
                Verdict::new(
                    Reason::Airlock,
                    "airlock",
                    FindingType::ExfiltrationAttempt.name(),
                    "A destination may be in what the record hides.",
                )
            },
        )
    }
}
