//! Calls that the agent runs itself. They are decided, held and settled as any call is; what is kept
//! here is only where each one stands between its requests.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use ferrule_api::{
    actions::{self, Action, ActionStatus, Finished, Noted, Report, Request, Start},
    approvals::{Approval, Status},
};
use ferrule_engine::{
    Call, Ending, Policy, Run,
    json::{Json, Strictness},
};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{
    Gate, Outcome, Session,
    decide::{Ruling, Ticket},
    observe,
};

const ROOM_BYTES: usize = 64 << 20;
/// What an open action counts for beside its parameters.
const ENTRY_BYTES: usize = 8 << 10;
const ENDED_KEPT: usize = 1024;
/// Long enough to hear of a verdict that has been given.
const SHORTEST_LOOK: Duration = Duration::from_millis(250);

pub(crate) struct Actions {
    session: Arc<Session>,
    room: Arc<Semaphore>,
    table: Mutex<Table>,
}

pub(crate) struct Trouble(pub(crate) StatusCode, pub(crate) String);

#[derive(Default)]
struct Table {
    all: HashMap<String, Arc<tokio::sync::Mutex<Entry>>>,
    ended: VecDeque<String>,
}

struct Entry {
    action: Action,
    /// Until it is started.
    request: Option<Arc<Request>>,
    approval: Option<Approval>,
    ticket: Option<Box<Ticket>>,
    room: Option<OwnedSemaphorePermit>,
}

impl Actions {
    pub(crate) fn beside(gate: &Gate) -> Self {
        let own = Gate::new(
            gate.identity.at("actions"),
            gate.authority.clone(),
            gate.journal.clone(),
            gate.limits,
            false,
        );
        Self {
            session: Session::new(Arc::new(own)),
            room: Arc::new(Semaphore::new(ROOM_BYTES)),
            table: Mutex::default(),
        }
    }

    pub(crate) async fn decide(&self, request: &Request) -> Result<actions::Ruling, Trouble> {
        let (gate, call) = (&self.session.gate, self.call_of(request)?);
        let is_short =
            |policy: &Policy, run: &mut Run, now| policy.outgrows_leases(&call, run, now);
        gate.authority.top_up(is_short).await;
        Ok((&gate.try_out(&call, None)).into())
    }

    pub(crate) async fn submit(
        &self,
        request: Request,
        headers: &HeaderMap,
    ) -> Result<Action, Trouble> {
        let request = Arc::new(request);
        let (identity, call) = (&self.session.gate.identity, self.call_of(&request)?);
        let bytes = u32::try_from(ENTRY_BYTES + call.arguments.text().len()).unwrap_or(u32::MAX);
        let room = self.room.clone().try_acquire_many_owned(bytes).map_err(|_| {
            let why = format!(
                "open actions take up the limit of {} MiB; report the results of earlier ones",
                ROOM_BYTES >> 20
            );
            Trouble(StatusCode::TOO_MANY_REQUESTS, why)
        })?;
        let ruling = self.rule_on(&call, headers).await?;
        let action =
            Action::new(&identity.agent, identity.run.get().cloned(), &call, ruling.decision())
                .map_err(unavailable)?;
        let mut entry = Entry {
            action,
            request: Some(request.clone()),
            approval: None,
            ticket: None,
            room: Some(room),
        };
        self.follow(&mut entry, ruling);
        let action = entry.action.clone();
        self.table.lock().all.insert(action.id.clone(), Arc::new(entry.into()));
        Ok(action)
    }

    pub(crate) async fn get(&self, id: &str, wait: Duration) -> Result<Action, Trouble> {
        let (gate, shared) = (&self.session.gate, self.entry(id)?);
        let awaited = |entry: &Entry| {
            entry.approval.clone().filter(|_| entry.action.status == ActionStatus::PendingApproval)
        };
        let Some(approval) = awaited(&*shared.lock().await) else {
            return Ok(shared.lock().await.action.clone());
        };
        let verdict = timeout(wait.max(SHORTEST_LOOK), gate.authority.verdict_on(&approval)).await;
        let mut entry = shared.lock().await;
        match (verdict, entry.request.clone()) {
            _ if awaited(&entry).is_none_or(|now| now.id != approval.id) => {}
            (Err(_) | Ok(Status::Pending), _) | (_, None) => {}
            (Ok(Status::Expired), _) => self.give_up(&mut entry),
            (Ok(Status::Rejected), Some(request)) => {
                let ruling = self.rule_on(&self.call_of(&request)?, &HeaderMap::new()).await?;
                self.follow(&mut entry, ruling);
            }
            // If another call has used it, starting asks again.
            (Ok(Status::Approved | Status::Used), _) => {
                entry.action.approve();
                self.note(&mut entry);
            }
        }
        Ok(entry.action.clone())
    }

    pub(crate) async fn start(
        &self,
        id: &str,
        start: &Start,
        headers: &HeaderMap,
    ) -> Result<Action, Trouble> {
        self.get(id, Duration::ZERO).await?;
        let (gate, shared) = (&self.session.gate, self.entry(id)?);
        let mut entry = shared.lock().await;
        if entry.action.is_overdue() {
            self.give_up(&mut entry);
        }
        let request = entry.request.clone();
        let call = request.as_deref().map(|request| self.call_of(request)).transpose()?;
        entry.action.check_start(start, call.as_ref()).map_err(conflict)?;
        let call = call.ok_or_else(|| conflict(entry.action.cannot("start")))?;
        let decided = &entry.action.ruling;
        let is_outdated = gate.authority.halt().is_some()
            || gate.authority.with_run(|run| run.is_ended_by_rule())
            || gate.authority.policy().hash() != decided.policy_hash;
        let ruling = match entry.ticket {
            None => Some(self.rule_on(&call, headers).await?),
            Some(_) if is_outdated => {
                let objection = gate.try_out(&call, Some(decided.reason_code)).objection();
                objection.map(|refusal| gate.refuse(&call, refusal))
            }
            Some(_) => None,
        };
        match ruling {
            None => {}
            Some(Ruling::Forward(ticket)) => {
                entry.action.adopt(ticket.decision(), gate.take_last_step_id());
                entry.ticket = Some(ticket);
            }
            Some(otherwise) => {
                self.follow(&mut entry, otherwise);
                return Err(conflict(entry.action.cannot("start")));
            }
        }
        entry.action.start();
        entry.request = None;
        entry.room = entry.room.take().and_then(|mut room| room.split(ENTRY_BYTES));
        match self.note(&mut entry) {
            true => Ok(entry.action.clone()),
            false => {
                self.give_up(&mut entry);
                Err(unavailable("Ferrule cannot write its journal"))
            }
        }
    }

    pub(crate) async fn finish(&self, id: &str, report: &Report) -> Result<Finished, Trouble> {
        let (shared, output) = (self.entry(id)?, report.output());
        let mut entry = shared.lock().await;
        entry.action.check_report(report).map_err(conflict)?;
        let output = Json::parse(output.as_bytes(), Strictness::LENIENT).unwrap_or(Json::NULL);
        let ticket =
            entry.ticket.take().ok_or_else(|| conflict(entry.action.cannot("take a result")))?;
        let outcome = if report.success { Outcome::Ok } else { Outcome::ToolError };
        let release = self.session.gate.settle(*ticket, outcome, Ending::Answered(output));
        let finished = entry.action.finish(report, release);
        self.note(&mut entry);
        Ok(finished)
    }

    /// Gives up those that are overdue, or when the proxy ends, all that are open.
    pub(crate) fn tidy(&self, is_ending: bool) {
        let all: Vec<_> = self.table.lock().all.values().cloned().collect();
        for mut entry in all.iter().filter_map(|entry| entry.try_lock().ok()) {
            if entry.action.expires_at.is_some() && (is_ending || entry.action.is_overdue()) {
                self.give_up(&mut entry);
            }
        }
    }

    fn call_of<'a>(&self, request: &'a Request) -> Result<Call<'a>, Trouble> {
        let identity = &self.session.gate.identity;
        let differs =
            |given: &Option<String>, own: Option<&str>| given.is_some() && given.as_deref() != own;
        if differs(&request.agent_id, Some(&identity.agent))
            || differs(&request.run_id, identity.run_id())
        {
            let why = format!(
                "this proxy serves one run of the agent `{}`; leave `agent_id` and `run_id` out",
                identity.agent
            );
            return Err(Trouble(StatusCode::FORBIDDEN, why));
        }
        request.call().map_err(|why| Trouble(StatusCode::BAD_REQUEST, why))
    }

    fn entry(&self, id: &str) -> Result<Arc<tokio::sync::Mutex<Entry>>, Trouble> {
        let why = "this proxy has no such action, or has been restarted since; submit it again";
        self.table
            .lock()
            .all
            .get(id)
            .cloned()
            .ok_or_else(|| Trouble(StatusCode::NOT_FOUND, why.into()))
    }

    async fn rule_on(&self, call: &Call<'_>, headers: &HeaderMap) -> Result<Ruling, Trouble> {
        let mut span = self.session.gate.action_span(call.name, headers);
        let mut ruling = self
            .session
            .rule_on(call, None)
            .await
            .map_err(|_| unavailable("the proxy is ending"))?;
        observe::note_decision(&mut span, ruling.decision());
        if let Ruling::Forward(ticket) = &mut ruling {
            ticket.span = span;
        }
        Ok(ruling)
    }

    /// To be called with no wait since the ruling, whose record is then the gate's last.
    fn follow(&self, entry: &mut Entry, ruling: Ruling) {
        let step_id = self.session.gate.take_last_step_id();
        let approval_ends = if let Ruling::Pending(_, approval) = &ruling {
            Some(approval.expires_at)
        } else {
            None
        };
        entry.action.decided(ruling.decision(), step_id, approval_ends);
        match ruling {
            Ruling::Forward(ticket) => entry.ticket = Some(ticket),
            Ruling::Pending(_, approval) => {
                super::hold::announce(&approval);
                entry.approval = Some(*approval);
            }
            Ruling::Refuse(_) => {}
        }
        self.note(entry);
    }

    fn give_up(&self, entry: &mut Entry) {
        entry.action.give_up();
        self.note(entry);
    }

    /// Puts the action's state on record, and lets go of one that has ended. Returns whether it is on record.
    fn note(&self, entry: &mut Entry) -> bool {
        let gate = &self.session.gate;
        if entry.action.expires_at.is_none() {
            let outcome = if entry.action.status == ActionStatus::Denied {
                Outcome::Cancelled
            } else {
                Outcome::Unknown
            };
            entry.ticket.take().map(|ticket| gate.settle(*ticket, outcome, Ending::Abandoned));
            (entry.request, entry.room) = (None, None);
            let mut table = self.table.lock();
            table.ended.push_back(entry.action.id.clone());
            if table.ended.len() > ENDED_KEPT {
                table.ended.pop_front().map(|oldest| table.all.remove(&oldest));
            }
        }
        gate.append("action", &Noted { action: &entry.action }).is_some()
    }
}

fn conflict(why: String) -> Trouble {
    Trouble(StatusCode::CONFLICT, why)
}

fn unavailable(why: impl ToString) -> Trouble {
    Trouble(StatusCode::SERVICE_UNAVAILABLE, why.to_string())
}
