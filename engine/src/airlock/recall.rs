//! Inspecting a call again from its record. Definitions, results and secrets are not in a record,
//! so what was found in them then is judged again, and not looked for again.

use super::{Action, FindingType, Inspection};
use crate::{
    Call, Reason,
    decision::Verdict,
    detect::own_files::Guard,
    json::{Json, Strictness},
    policy::{Mode, ToolKind},
    recalled::Recalled,
};

const MARKER: &str = "[REDACTED:";
const STAND_IN: &str = "hidden-host.example.com";

impl Inspection<'_> {
    pub(super) fn recall(&mut self, call: &Call<'_>, recalled: &Recalled<'_>, own_files: &Guard) {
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
            self.unsure = self.doubt(call, recalled, own_files);
        }
    }

    fn doubt(
        &self,
        call: &Call<'_>,
        recalled: &Recalled<'_>,
        own_files: &Guard,
    ) -> Option<Verdict> {
        let (layers, was_found) = (self.plan.layers, |kind: FindingType| {
            recalled.findings().any(|found| found.kind == kind.name())
        });
        let unsure = |kind: FindingType, what: &str| {
            Some(Verdict::new(
                Reason::Airlock,
                "airlock",
                kind.name(),
                format!("{what} may be in what the record hides."),
            ))
        };
        // The layer was off then, or it would have reported this.
        if layers.credentials == Some(Mode::Enforce)
            && !was_found(FindingType::CredentialLeak)
            && hides_a_token(call.arguments.text())
        {
            return unsure(FindingType::CredentialLeak, "A secret");
        }
        let could_refuse = self.settings.allowed.is_some()
            || !self.settings.blocked.is_empty()
            || was_found(FindingType::ExfiltrationAttempt)
            || was_found(FindingType::IpAddressUsed);
        let may_hide_one = || {
            (recalled.is_cut() && self.plan.kind != ToolKind::File)
                || self.hides_a_host(call, own_files)
        };
        unsure(FindingType::ExfiltrationAttempt, "A destination").filter(|_| {
            layers.destinations == Some(Mode::Enforce) && could_refuse && may_hide_one()
        })
    }

    /// `user@host` is redacted as an address. With a host in each marker's place, does one count?
    fn hides_a_host(&self, call: &Call<'_>, own_files: &Guard) -> bool {
        let mut parts = call.arguments.text().split(MARKER);
        let start = parts.next().unwrap_or_default().to_owned();
        let filled = parts.fold(start, |filled, part| {
            let (kind, rest) = part.split_once(']').unwrap_or(("", part));
            format!("{filled}{}{STAND_IN}{rest}", if kind == "email" { "user@" } else { "" })
        });
        Json::parse(filled.as_bytes(), Strictness::LENIENT).ok().is_none_or(|arguments| {
            self.policy
                .destinations_of(&Call { arguments, ..*call }, own_files)
                .iter()
                .any(|host| host.to_string().contains(STAND_IN))
        })
    }
}

/// Of a kind that is known by its shape, and not by the name beside it.
fn hides_a_token(arguments: &str) -> bool {
    const BY_NAME: [&str; 4] = ["email]", "credential]", "password]", "ssn]"];
    arguments.split(MARKER).skip(1).any(|rest| !BY_NAME.iter().any(|kind| rest.starts_with(kind)))
}
