//! Asking for approval through the client's own elicitation. The answer becomes a verdict in the
//! inbox like any other, so it is used once and for exactly one call.

use std::collections::VecDeque;

use ferrule_api::approvals::{Approval, Verdict};
use ferrule_engine::{
    json::{self, Json},
    redact, text,
};
use parking_lot::Mutex;
use serde_json::json;

use super::{Gate, Peers, Request, Session, admit::Stop, govern::Entry};
use crate::{
    log::note,
    mcp::{Field, Id, Message, meta, write},
};

const PREFIX: &str = "ferrule_ask";
const INPUT_KEY: &str = "ferrule_approval";
const MAX_OPEN_PROMPTS: usize = 1024;
/// A dialog would cut more than this short, so such a call is left to the inbox.
const MAX_SHOWN_BYTES: usize = 8 << 10;

/// Each open prompt's unguessable name, and the request for approval that it is about.
#[derive(Default)]
pub(super) struct Prompts(Mutex<VecDeque<(String, String)>>);

impl Session {
    /// A modern client is asked in the answer to its call, which ends that request.
    pub(super) fn elicit(
        &self,
        request: &Request,
        approval: &Approval,
        arguments: Json<'_>,
        entry: &Entry<'_, impl Peers>,
    ) -> Result<(), Stop> {
        let can_ask = match entry.message.meta(meta::CAPABILITIES) {
            Some(capabilities) => shows_forms(capabilities),
            None => self.client_shows_forms(),
        };
        let shown = redact::for_approval(arguments);
        let mut prompts = self.gate.prompts.0.lock();
        let is_being_asked = !request.modern && prompts.iter().any(|(_, id)| *id == approval.id);
        if !can_ask
            || self.gate.authority.inbox().is_none()
            || is_being_asked
            || shown.get().len() > MAX_SHOWN_BYTES
        {
            return Ok(());
        }
        let Ok(name) = ferrule_api::id::new(PREFIX) else { return Ok(()) };
        if prompts.len() == MAX_OPEN_PROMPTS {
            prompts.pop_front();
        }
        prompts.push_back((name.clone(), approval.id.clone()));
        let what = approval.subject();
        let lines = [
            &format!("Ferrule: let the agent run `{what}` on {}?", approval.server),
            &approval.reason,
            shown.get(),
        ];
        let params = json!({
            "message": lines.map(text::visible).join("\n\n"),
            "requestedSchema": {
                "type": "object",
                "properties": {"approve": {"type": "boolean", "title": "Approve this one call"}},
                "required": ["approve"],
            },
        });
        let method = ferrule_engine::Method::Elicit.name();
        if !request.modern {
            entry.peers.to_client(write::request(
                &Id::Text(name.into()),
                method,
                &params.to_string(),
            ));
            return Ok(());
        }
        let inputs = json!({INPUT_KEY: {"method": method, "params": params}});
        let result =
            json!({"resultType": "input_required", "inputRequests": inputs, "requestState": name});
        Err(Stop::Answer(write::result(&request.id, &result)))
    }
}

impl Gate {
    /// Whether this response is to a prompt of the proxy's, which the server must not see.
    pub(super) fn take_own_response(&self, response: &Message<'_>) -> bool {
        let Some(Id::Text(name)) = &response.id else { return false };
        self.take_answer(name, response.payload.filter(|_| !response.is_error))
    }

    /// If this repeat of a call answers a prompt of the proxy's, the call without that answer.
    pub(super) fn take_own_answer(&self, call: &Message<'_>) -> Option<Vec<u8>> {
        let answer = call.field(Field::InputResponses).and_then(|answers| answers.get(INPUT_KEY));
        let params = call.payload.filter(|_| {
            call.text(Field::RequestState).is_some_and(|name| self.take_answer(&name, answer))
        })?;
        let rest = write::object(
            params
                .members()
                .filter(|(key, _)| !matches!(&**key, "requestState" | "inputResponses")),
        );
        Some(json::splice(call.whole.text().as_bytes(), &[(params, rest)]))
    }

    fn take_answer(&self, name: &str, answer: Option<Json<'_>>) -> bool {
        if !name.starts_with(PREFIX) {
            return false;
        }
        let prompt = {
            let mut prompts = self.prompts.0.lock();
            prompts
                .iter()
                .position(|(open, _)| open == name)
                .and_then(|place| prompts.remove(place))
        };
        let ticked = answer.and_then(|answer| answer.get("content")?.get("approve"));
        let approved = match answer.and_then(|answer| answer.get("action")?.as_str()).as_deref() {
            Some("accept") => ticked.map(Json::is_true),
            Some("decline") => Some(false),
            // Dismissed: the request stays in the inbox.
            _ => None,
        };
        if let (Some((_, id)), Some(approved), Some(inbox)) =
            (prompt, approved, self.authority.inbox())
        {
            let verdict = Verdict { approved, note: None };
            let record = |approval: &Approval| {
                self.append("approval", approval)
                    .map(drop)
                    .ok_or("the journal cannot be written".into())
            };
            if let Err(error) = inbox.decide(&id, verdict, "the client's user", record) {
                note!("{error}");
            }
        }
        true
    }
}

/// An empty `elicitation` capability means forms.
pub(super) fn shows_forms(capabilities: Json<'_>) -> bool {
    let elicitation =
        capabilities.get("elicitation").filter(|modes| modes.kind() == json::Kind::Object);
    elicitation.is_some_and(|modes| modes.get("form").is_some() || modes.get("url").is_none())
}
