//! What a server says that the policy has a say in: results, the output of tasks, and its
//! requests for sampling or elicitation.

use bytes::Bytes;
use ferrule_engine::{
    Call, Decision, Digest, Ending, Method, Reason, Release,
    json::{self, Json, Strictness},
};

use super::{
    Cleared, Gate, Outcome, Request, Session,
    decide::{Ruling, Ticket},
    deliver::Fate,
};
use crate::mcp::{Field, Message, write};

impl Gate {
    pub(super) fn judge_result(
        &self,
        ticket: Ticket,
        request: &Request,
        response: &Message<'_>,
    ) -> Fate {
        let result = response.payload.unwrap_or(Json::NULL);
        let (outcome, ending) = if response.is_error {
            (Outcome::Error, Ending::Answered(result))
        } else if response.text(Field::ResultType).as_deref() == Some("input_required") {
            let state = response.field(Field::RequestState).unwrap_or(Json::NULL);
            (Outcome::InputRequired, Ending::InputRequired { result, state })
        } else if response.field(Field::IsError).is_some_and(Json::is_true) {
            (Outcome::ToolError, Ending::Answered(result))
        } else {
            (Outcome::Ok, Ending::Answered(result))
        };
        let is_tool_call = ticket.method == Method::CallTool;
        let refused = self.refused_inputs(response);
        let outcome = if refused.is_some() { Outcome::Withheld } else { outcome };
        let release = self.settle(ticket, outcome, ending);
        fate(refused.map_or(release, Release::Withheld), response, Some(request), is_tool_call)
    }

    /// `request` is `None` for a notification.
    pub(super) fn judge_task_output(
        &self,
        request: Option<&Request>,
        message: &Message<'_>,
    ) -> Fate {
        let (policy, output) = (self.authority.policy(), message.payload.unwrap_or(Json::NULL));
        let settlement =
            self.complete(&policy, |at| policy.inspect_output(&self.identity.server, output, at));
        self.record_task_output(&settlement.findings, settlement.charged);
        fate(
            self.refused_inputs(message).map_or(settlement.release, Release::Withheld),
            message,
            request,
            false,
        )
    }

    pub(super) fn judge_other_result(&self, request: &Request, response: &Message<'_>) -> Fate {
        fate(
            self.refused_inputs(response).map_or(Release::AsItCame, Release::Withheld),
            response,
            Some(request),
            false,
        )
    }

    /// From 2026-07-28 on, a server's requests come inside a result.
    fn refused_inputs(&self, message: &Message<'_>) -> Option<Box<Decision>> {
        message.field(Field::InputRequests)?.members().find_map(|(_, request)| {
            let mut methods = request
                .members()
                .filter(|(key, _)| key == "method")
                .filter_map(|(_, method)| Method::named(&method.as_str()?));
            methods.find_map(|method| self.refused_ask(method, request))
        })
    }

    /// Such a request is never held: a call waits on it already.
    fn refused_ask(&self, method: Method, request: Json<'_>) -> Option<Box<Decision>> {
        let policy = self.authority.policy();
        if !method.is_from_server() || !self.governs(method) {
            return None;
        }
        // Without `_meta`, which differs from one repeat to the next.
        let params = write::object(
            request
                .get("params")
                .into_iter()
                .flat_map(Json::members)
                .filter(|(key, _)| key != "_meta"),
        );
        let strictly = |text| Json::parse(text, Strictness::STRICT);
        let arguments =
            strictly(request.text().as_bytes()).and_then(|_| strictly(params.as_bytes()));
        let call = Call {
            method,
            server: &self.identity.server,
            name: "",
            arguments: *arguments.as_ref().unwrap_or(&Json::NULL),
            resumes: None,
            framing: Default::default(),
        };
        let ruling = match arguments {
            Ok(_) => self.decide(&call).unwrap_or_else(|asking| {
                let claimed = self.authority.claim_at_once(&self.petition(&call, &asking));
                self.decide_with(&call, asking, claimed)
            }),
            Err(why) => {
                let message = format!(
                    "The server's request was refused: {}.",
                    ferrule_engine::redact::text(&why.to_string())
                );
                self.refuse(
                    &call,
                    Box::new(Decision::new(
                        Reason::Unreadable,
                        message,
                        Digest::default(),
                        policy.hash(),
                    )),
                )
            }
        };
        match ruling {
            Ruling::Refuse(decision) | Ruling::Pending(decision, _) => Some(decision),
            Ruling::Forward(ticket) => {
                self.settle(*ticket, Outcome::Passed, Ending::Abandoned);
                None
            }
        }
    }
}

impl Session {
    /// Whether a request from a legacy server may reach the client. If not, the server is told.
    pub(super) fn lets_server_ask(&self, request: &Message<'_>) -> bool {
        let method = request.method.as_deref().and_then(Method::named);
        let Some(decision) = method.and_then(|method| self.gate.refused_ask(method, request.whole))
        else {
            return true;
        };
        if let Some(id) = &request.id {
            self.owe_server(Cleared::new(write::refusal(id, false, &decision, false)));
        }
        false
    }
}

fn fate(
    release: Release,
    message: &Message<'_>,
    request: Option<&Request>,
    is_tool_call: bool,
) -> Fate {
    match (release, message.payload, request) {
        (Release::AsItCame, ..) => Fate::Unchanged,
        (Release::Redacted(masked), Some(payload), _) => Fate::Replaced(Bytes::from(json::splice(
            message.whole.text().as_bytes(),
            &[(payload, masked)],
        ))),
        (Release::Withheld(decision), _, Some(request)) => {
            Fate::Replaced(write::refusal(&request.id, is_tool_call, &decision, request.modern))
        }
        _ => Fate::Dropped,
    }
}
