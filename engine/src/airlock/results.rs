//! What comes back from a tool: credentials, and instructions meant for the model.

use super::{Action, FindingType, Inspection, leaves};
use crate::{
    detect::injection::{self, Place},
    json::{self, Json, Kind},
    policy::{InjectionInResults, Mode, SecretsInResults},
    redact,
    secrets::{self, Kinds},
};

/// Nothing shorter holds a secret or an instruction.
const SHORTEST_TELLING_TEXT: usize = 12;

impl Inspection<'_> {
    /// Returns the result with its credentials masked, if the policy asks for that and it has any.
    pub(crate) fn result(&mut self, result: Json<'_>) -> Option<Vec<u8>> {
        let layers = self.plan.layers;
        let on_secrets = layers
            .credentials
            .map_or(SecretsInResults::Ignore, |_| self.settings.secrets_in_results);
        let on_injection = layers
            .injection
            .map_or(InjectionInResults::Ignore, |_| self.settings.injection_in_results);
        if on_secrets == SecretsInResults::Ignore && on_injection == InjectionInResults::Ignore {
            return None;
        }
        let mut edits = Vec::new();
        leaves::for_each(result, |leaf| {
            // The server's own opaque state must come back to it as it was.
            let is_state = leaf.is_near_top() && leaf.key() == "requestState";
            if leaf.text.len() < SHORTEST_TELLING_TEXT
                || leaf.json.kind() != Kind::String
                || is_state
            {
                return;
            }
            if on_secrets != SecretsInResults::Ignore {
                let found =
                    secrets::find(leaf.text, Kinds::SURE_CREDENTIALS | Kinds::ACCOUNT_NUMBERS);
                let redacts = on_secrets == SecretsInResults::Redact && !found.is_empty();
                for name in found.iter().map(|secret| secret.kind.name()) {
                    let action = if redacts { Action::Redacted } else { Action::Logged };
                    self.report_as(action, FindingType::CredentialLeak, name, 70, || {
                        (leaf.pointer(), format!("a secret ({name}) in the result"))
                    });
                }
                edits.extend(
                    redacts.then(|| (leaf.json, json::quote(&redact::replace(leaf.text, &found)))),
                );
            }
            if on_injection != InjectionInResults::Ignore
                && let Some(hit) = injection::scan(leaf.text, Place::Result)
            {
                let mode = if on_injection == InjectionInResults::Withhold {
                    Mode::Enforce
                } else {
                    Mode::Shadow
                };
                self.report(FindingType::PromptInjection, hit.pattern, hit.score, mode, || {
                    (leaf.pointer(), format!("{} in the result", hit.what))
                });
            }
        });
        (!edits.is_empty()).then(|| json::splice(result.text().as_bytes(), &edits))
    }
}
