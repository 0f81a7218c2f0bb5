//! What decisions remember. The caller keeps these values and hands them in with each call.

mod accounts;
mod baseline;
mod breaker;
mod history;
mod lease;
mod window;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

pub(crate) use accounts::{Accounts, Cost, tokens_in};
pub use accounts::{CENT, Measure, Period, Usage};
pub(crate) use baseline::Axis;
pub use baseline::Baseline;
pub use breaker::{Breaker, BreakerSettings, Health};
pub(crate) use history::{History, MAX_LOOP_THRESHOLD};
pub use lease::Lease;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub(crate) use window::Window;

use crate::{Digest, document::Single, json::Json};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Label {
    Untrusted,
    Private,
}

impl Single for Label {}

/// Milliseconds since 1970.
pub type Millis = u64;

const MAX_SUSPENDED: usize = 1024;
const SUSPENSION_LASTS: Millis = 3_600_000;

/// The unit of budgets, loop detection and labels. Its JSON is a stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Run {
    pub(crate) accounts: Accounts,
    /// Where budgets are shared with other machines, these stand in for the policy's own.
    #[serde(skip)]
    pub leases: Option<Vec<Lease>>,
    labels: [bool; 2],
    /// Why every further call is refused.
    pub(crate) ended: Option<End>,

    pub(crate) history: History,
    pub(crate) spend: Window,
    pub(crate) memory: Memory,
    /// Whether its model's own count of tokens is known, so that tool traffic needs no estimate.
    pub is_metered: bool,
    /// What calls to models that are under way have set aside.
    pub(crate) reserved: Usage,
    pub(crate) breakers: HashMap<Box<str>, Breaker>,
    /// The agent's, which the caller carries from run to run.
    pub baseline: Baseline,
    /// Calls whose server asked for more input, oldest first.
    #[serde(skip)]
    suspended: VecDeque<Suspension>,
}

/// What a run takes from one worker to the next, beside its labels and budgets. Its JSON is a
/// stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    used_before: Usage,
    pub(crate) bytes_sent: HashMap<String, u64>,
    /// The tool that the model has just called in spite of a failure.
    pub(crate) divergence: Option<String>,
    /// Calls that may have run already. A person must approve their repeat.
    pub(crate) doubted: BTreeSet<Digest>,
}

/// What the proxies of one run on one machine have in common. Its JSON is a stored format.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SharedRun {
    accounts: Accounts,
    labels: Vec<Label>,
    ended: Option<End>,
    spend: Window,
    bytes_sent: HashMap<String, u64>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum End {
    /// Until the policy raises this limit.
    Budget(Measure, u64),
    Rule(std::sync::Arc<str>),
}

#[derive(Clone)]
struct Suspension {
    request: Digest,
    state: Digest,
    approved: bool,
    at: Millis,
}

/// What all runs of one agent share. Its JSON is a stored format.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AgentState {
    pub(crate) accounts: Accounts,
    pub(crate) rates: BTreeMap<String, Window>,
}

impl Run {
    pub(crate) fn holds(&self, label: Label) -> bool {
        self.labels.get(label as usize) == Some(&true)
    }

    pub fn take_label(&mut self, label: Label) {
        self.labels.iter_mut().skip(label as usize).take(1).for_each(|held| *held = true);
    }

    pub fn usage(&self) -> Usage {
        self.accounts.lifetime().usage
    }

    /// Of the whole run, also before this process took it over.
    pub(crate) fn used(&self, measure: Measure, now: Millis) -> u64 {
        self.accounts
            .lifetime()
            .used(measure, now)
            .saturating_add(self.memory.used_before.of(measure))
    }

    pub fn memory(&self) -> Memory {
        let mut memory = self.memory.clone();
        memory.used_before.combine(&self.usage(), u64::saturating_add);
        memory
    }

    /// Under control, which keeps the budgets, they share only what the run has seen and sent.
    pub fn shared(&self) -> SharedRun {
        let seen = SharedRun {
            labels: self.labels(),
            spend: self.spend.clone(),
            bytes_sent: self.memory.bytes_sent.clone(),
            ..SharedRun::default()
        };
        match self.leases {
            Some(_) => seen,
            None => {
                SharedRun { accounts: self.accounts.clone(), ended: self.ended.clone(), ..seen }
            }
        }
    }

    pub fn take_up(&mut self, shared: SharedRun) {
        shared.labels.into_iter().for_each(|label| self.take_label(label));
        (self.spend, self.memory.bytes_sent) = (shared.spend, shared.bytes_sent);
        if self.leases.is_none() {
            (self.accounts, self.ended) = (shared.accounts, shared.ended);
        }
    }

    pub fn doubt(&mut self, tool: &str, arguments: Json<'_>) {
        self.memory.doubted.insert(arguments.digest(&[tool]));
    }

    pub fn reserved(&self) -> Usage {
        self.reserved
    }

    pub fn recall(&mut self, memory: Memory) {
        self.memory = memory;
    }

    /// If one lease is too small, all note what they need, since a renewal may take back the rest.
    pub(crate) fn lacks_leases_for(&mut self, least: &Usage, most: &Usage, now: Millis) -> bool {
        let lacks = self.leases.iter().flatten().any(|lease| !lease.covers(most, now));
        self.leases
            .iter_mut()
            .flatten()
            .filter(|_| lacks)
            .for_each(|lease| lease.note_wish(least, most));
        lacks
    }

    /// The name of a leased budget of time that is over.
    pub fn overdue(&self, now: Millis) -> Option<String> {
        let is_over = |lease: &&Lease| {
            lease.measure == Measure::WallTime && lease.ends_at.is_some_and(|end| now >= end)
        };
        self.leases.iter().flatten().find(is_over).map(|lease| lease.name.clone())
    }

    pub fn is_ended_by_rule(&self) -> bool {
        matches!(self.ended, Some(End::Rule(_)))
    }

    pub fn labels(&self) -> Vec<Label> {
        [Label::Untrusted, Label::Private].into_iter().filter(|label| self.holds(*label)).collect()
    }

    pub(crate) fn label_names(&self) -> impl Iterator<Item = &'static str> {
        [(Label::Untrusted, "untrusted"), (Label::Private, "private")]
            .into_iter()
            .filter(|(label, _)| self.holds(*label))
            .map(|(_, name)| name)
    }

    /// A rule's end is final; a budget's gives way to the next.
    pub(crate) fn end(&mut self, end: End) {
        if !self.is_ended_by_rule() {
            self.ended = Some(end);
        }
    }

    pub(crate) fn breaker(&mut self, server: &str) -> &mut Breaker {
        self.breakers.entry(server.into()).or_default()
    }

    pub(crate) fn suspend(&mut self, request: Digest, state: Digest, approved: bool, now: Millis) {
        if self.suspended.len() == MAX_SUSPENDED {
            self.suspended.pop_front();
        }
        self.suspended.push_back(Suspension { request, state, approved, at: now });
    }

    /// The place of the suspended call that this one would continue.
    pub(crate) fn suspension(&self, request: Digest, state: Digest, now: Millis) -> Option<usize> {
        self.suspended.iter().position(|call| {
            (call.request, call.state) == (request, state) && now < call.at + SUSPENSION_LASTS
        })
    }

    pub(crate) fn was_approved(&self, place: usize) -> bool {
        self.suspended.get(place).is_some_and(|call| call.approved)
    }

    pub(crate) fn resume(&mut self, place: usize) {
        self.suspended.remove(place);
    }
}
