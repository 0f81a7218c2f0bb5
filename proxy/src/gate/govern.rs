//! A request that the policy governs: reading it as a call, and holding it while a person decides.

use std::borrow::Cow;

use ferrule_api::approvals::Status;
use ferrule_engine::{
    Call, Method, Policy, Run, Via,
    json::{Json, Kind, Strictness},
};
use tokio::sync::oneshot;

use super::{
    Arrival, Cleared, Peers, Request, Session,
    admit::Stop,
    decide::{Ruling, Ticket},
    observe,
    session::Purpose,
};
use crate::{
    limits::MAX_NAME_BYTES,
    mcp::{Fault, FaultKind, Field, Message, mirror, write},
};

/// One message on its way in.
pub(super) struct Entry<'a, P> {
    pub(super) message: &'a Message<'a>,
    pub(super) request: Option<&'a Request>,
    pub(super) arrival: Arrival<'a>,
    pub(super) peers: &'a P,
    /// Holding one call would hold the rest of its batch.
    pub(super) in_batch: bool,
}

impl Session {
    /// With the ticket comes the message's new text, if the proxy had to take something out.
    pub(super) async fn govern(
        &self,
        method: Method,
        entry: &Entry<'_, impl Peers>,
        cleared: &mut Cleared,
    ) -> Result<(Box<Ticket>, Option<Vec<u8>>), Stop> {
        let (gate, message) = (&self.gate, entry.message);
        let (name, arguments) = read_call(method, message)?;
        // Without `_meta`, which differs from one repeat to the next.
        let located =
            (method == Method::ReadResource).then(|| format!(r#"{{"uri":{}}}"#, arguments.text()));
        let located = located.as_ref().map(|text| Json::parse(text.as_bytes(), Strictness::STRICT));
        let arguments = located.transpose().map_err(Fault::from)?.unwrap_or(arguments);
        let without_own_answer = gate.take_own_answer(message);
        let says_it_resumes = message
            .field(Field::RequestState)
            .or(message.field(Field::InputResponses).map(|_| Json::NULL));
        let resumes = says_it_resumes.filter(|_| without_own_answer.is_none());
        let call = Call {
            method,
            server: &gate.identity.server,
            name: &name,
            arguments,
            resumes,
            framing: Default::default(),
        };
        let mut span = gate.call_span(&call, message, entry.arrival);
        self.check_against_definition(&call, entry, cleared).await?;
        let mut ruling = self.rule_on(&call, entry.request).await?;

        if let Ruling::Pending(decision, approval) = &ruling {
            super::hold::announce(approval);
            let approvals = gate.authority.policy().approvals();
            if let Some(request) = entry.request.filter(|_| !entry.in_batch) {
                if approvals.via == Via::Elicitation && without_own_answer.is_none() {
                    self.elicit(request, approval, arguments, entry)?;
                }
                let status = self
                    .unless_cancelled(
                        Some(request),
                        gate.verdict_on(approval, &request.id, approvals.hold),
                    )
                    .await?;
                ruling = match status {
                    Status::Pending => ruling,
                    Status::Expired => gate.refuse(&call, decision.expired()),
                    Status::Rejected => self.rule_on(&call, entry.request).await?,
                    Status::Approved | Status::Used => {
                        // The tool may have changed during the wait.
                        self.check_against_definition(&call, entry, cleared).await?;
                        self.rule_on(&call, entry.request).await?
                    }
                };
            }
        }
        observe::note_decision(&mut span, ruling.decision());
        match (ruling, entry.request) {
            (Ruling::Forward(mut ticket), _) => {
                ticket.span = span;
                let new_text = gate.stamp(&mut ticket, &name, message, without_own_answer, cleared);
                Ok((ticket, new_text))
            }
            (Ruling::Refuse(decision) | Ruling::Pending(decision, _), Some(request)) => {
                Err(Stop::Answer(write::refusal(
                    &request.id,
                    method == Method::CallTool,
                    &decision,
                    request.modern,
                )))
            }
            (_, None) => Err(Stop::Silently),
        }
    }

    /// Waits only if the call lacks budget that may yet be had, or needs approval.
    pub(super) async fn rule_on(
        &self,
        call: &Call<'_>,
        request: Option<&Request>,
    ) -> Result<Ruling, Stop> {
        let (gate, authority) = (&self.gate, &self.gate.authority);
        let is_short = |policy: &Policy, run: &mut Run, now| policy.outgrows_leases(call, run, now);
        if authority.lacks_budget(is_short) {
            self.unless_cancelled(request, authority.top_up(is_short)).await?;
        }
        let asking = match gate.decide(call) {
            Ok(ruling) => return Ok(ruling),
            Err(asking) => asking,
        };
        let claimed =
            self.unless_cancelled(request, authority.claim(&gate.petition(call, &asking))).await?;
        // Another call may have used the slice meanwhile. An approval that is in hand is not let go of.
        if claimed.as_ref().is_ok_and(|claimed| claimed.approval.status == Status::Approved) {
            authority.top_up(is_short).await;
        }
        Ok(gate.decide_with(call, asking, claimed))
    }

    /// Fetches the tool's definition if this call needs it, and checks or derives its headers.
    async fn check_against_definition(
        &self,
        call: &Call<'_>,
        entry: &Entry<'_, impl Peers>,
        cleared: &mut Cleared,
    ) -> Result<(), Stop> {
        if call.method != Method::CallTool {
            return Ok(());
        }
        let (gate, message, tool) = (&self.gate, entry.message, call.name);
        let mut definition = gate.catalog.get(tool);
        if definition.is_none() {
            let (policy, server) = (gate.authority.policy(), &gate.identity.server);
            let for_headers = match entry.arrival {
                Arrival::Stdio => gate.derives_headers && message.revision().is_some(),
                Arrival::Http { headers, .. } => mirror::has_params(headers),
            };
            let requires = policy.needs_definition(server, tool);
            if (for_headers || requires) && policy.offers(server, tool) {
                definition = self
                    .unless_cancelled(
                        entry.request,
                        self.look_up(tool, requires, message, entry.peers),
                    )
                    .await??;
            }
        }
        let bindings = definition.as_ref().map_or(&[][..], |definition| &definition.bindings);
        match entry.arrival {
            Arrival::Stdio if gate.derives_headers => {
                cleared.headers = mirror::derive(message, bindings)
            }
            Arrival::Stdio => {}
            Arrival::Http { headers, last_hop } => {
                mirror::check_params(headers, message, bindings, last_hop)?
            }
        }
        Ok(())
    }

    /// Waits for `work`, unless the client cancels the request first.
    async fn unless_cancelled<T>(
        &self,
        request: Option<&Request>,
        work: impl Future<Output = T>,
    ) -> Result<T, Stop> {
        let Some(request) = request else { return Ok(Box::pin(work).await) };
        let (wanted, withdrawn) = oneshot::channel();
        self.state.lock().get(request).ok_or(Stop::Silently)?.purpose =
            Purpose::Undecided(Some(wanted));
        tokio::select! {
            biased;
            _ = withdrawn => Err(Stop::Silently),
            done = Box::pin(work) => Ok(done),
        }
    }
}

/// The name that rules pick by, and the arguments or the URI.
fn read_call<'a>(method: Method, message: &Message<'a>) -> Result<(Cow<'a, str>, Json<'a>), Fault> {
    let invalid = |why: &str| Fault { kind: FaultKind::InvalidParams, ..Fault::invalid(why) };
    let is_plain = |name: &Cow<'_, str>| {
        name.len() <= MAX_NAME_BYTES && name.trim() == name && !name.contains(char::is_control)
    };
    if method == Method::ReadResource {
        let uri = message.field(Field::Uri).filter(|uri| uri.kind() == Kind::String);
        return Ok((
            Cow::Borrowed(""),
            uri.ok_or_else(|| invalid("`params.uri` must be a string"))?,
        ));
    }
    let name = message.text(Field::Name).filter(is_plain);
    let name = name.ok_or_else(|| {
        invalid("`params.name` must be a name, with no control characters or outer spaces")
    })?;
    match message.field(Field::Arguments) {
        Some(arguments) if arguments.kind() == Kind::Object => Ok((name, arguments)),
        None | Some(Json::NULL) => Ok((name, Json::EMPTY_OBJECT)),
        Some(_) => Err(invalid("`params.arguments` must be an object")),
    }
}
