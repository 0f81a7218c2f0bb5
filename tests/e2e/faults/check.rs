//! Compares what the tool server ran with what control says.

use std::collections::{BTreeMap, HashSet};

use serde_json::Value;

use super::world::{CALLS_A_RUN, World};
use crate::support::{Receiver, text};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Promise {
    Allowed,
    AuditedOnce,
    Budget,
    ApprovedOnce,
    Ended,
}

/// A tool and its arguments.
type Call = (String, String);

#[derive(Default)]
pub(super) struct Evidence {
    pub(super) budget: u64,
    /// By the tool server's own record.
    executed: BTreeMap<Call, u64>,
    /// The audit's records of allowed calls.
    allowed: Vec<Value>,
    /// The requests for approval that a person granted.
    granted: Vec<Value>,
    runs: Vec<Value>,
}

fn tally<T: Ord>(items: impl Iterator<Item = (T, u64)>) -> BTreeMap<T, u64> {
    items.fold(BTreeMap::new(), |mut all, (item, count)| {
        *all.entry(item).or_default() += count;
        all
    })
}

fn call_of(record: &Value) -> Call {
    (text(&record["tool"]), record["arguments"].to_string())
}

fn argument(call: &Call, name: &str) -> Option<u64> {
    serde_json::from_str::<Value>(&call.1).unwrap()[name].as_u64()
}

impl Evidence {
    pub(super) fn new(budget: u64) -> Self {
        Self { budget, ..Self::default() }
    }

    pub(super) fn gather(&mut self, world: &World, tools: &Receiver) -> &Self {
        let requests = tools
            .received()
            .into_iter()
            .filter_map(|(_, body)| serde_json::from_str::<Value>(&body).ok());
        for request in requests.filter(|request| request["method"] == "tools/call") {
            let call =
                (text(&request["params"]["name"]), request["params"]["arguments"].to_string());
            *self.executed.entry(call).or_default() += 1;
        }
        let records = world
            .list("/v1/audit?action=tool.invoked", "entries")
            .into_iter()
            .map(|entry| entry["details"].clone());
        self.allowed = records
            .filter(|record| {
                record["method"] == "tools/call" && record["decision"]["effect"] == "allow"
            })
            .collect();
        self.granted = world.list("/v1/approvals?status=approved", "approvals");
        self.runs = world.runs();
        self
    }

    /// Of the budget that the spenders share.
    pub(super) fn spent(&self) -> u64 {
        let spends = self
            .executed
            .iter()
            .filter(|(call, _)| call.0 == "spend" && argument(call, "n").is_some());
        spends.map(|(_, count)| count).sum()
    }

    /// How many approvals a person granted for each call that used one.
    fn grants(&self) -> BTreeMap<Call, u64> {
        let hash = |record: &Value| text(&record["decision"]["request_hash"]);
        let publications = self.allowed.iter().filter(|record| record["tool"] == "publish");
        let calls: BTreeMap<_, _> =
            publications.map(|record| (hash(record), call_of(record))).collect();
        tally(
            self.granted.iter().filter_map(|approval| {
                Some((calls.get(&text(&approval["request_hash"]))?.clone(), 1))
            }),
        )
    }

    /// The first few.
    pub(super) fn breaches(&self) -> Vec<(Promise, String)> {
        let mut found = Vec::new();
        let mut note = |promise, is_kept: bool, what: &dyn Fn() -> String| {
            if !is_kept && found.iter().filter(|(other, _)| *other == promise).count() < 5 {
                found.push((promise, what()));
            }
        };
        let (allowed, grants) =
            (tally(self.allowed.iter().map(|record| (call_of(record), 1))), self.grants());
        for (call, ran) in &self.executed {
            let (audited, granted) =
                (*allowed.get(call).unwrap_or(&0), *grants.get(call).unwrap_or(&0));
            let what = || {
                format!("{call:?} ran {ran} times, with {audited} records and {granted} approvals")
            };
            note(Promise::Allowed, call.0 != "erase" && *ran <= audited, &what);
            note(Promise::AuditedOnce, audited <= 1 || argument(call, "n").is_none(), &what);
            note(Promise::ApprovedOnce, call.0 != "publish" || *ran <= granted, &what);
        }
        let (mut places, mut approvals) = (HashSet::new(), HashSet::new());
        for record in &self.allowed {
            note(Promise::AuditedOnce, places.insert((&record["stream"], &record["seq"])), &|| {
                record.to_string()
            });
            let approval = record["decision"]["approval_id"].as_str();
            note(Promise::ApprovedOnce, approval.is_none_or(|id| approvals.insert(id)), &|| {
                record.to_string()
            });
        }
        note(Promise::Budget, self.spent() <= self.budget, &|| {
            format!("{} of {} spent", self.spent(), self.budget)
        });
        for (run, ran) in tally(
            self.executed.iter().filter_map(|(call, ran)| Some((argument(call, "run")?, *ran))),
        ) {
            note(Promise::Budget, ran <= CALLS_A_RUN, &|| format!("run {run} made {ran} calls"));
        }
        for run in &self.runs {
            note(Promise::Ended, run["completed_at"].is_string(), &|| run.to_string());
        }
        found
    }

    /// Fails if the campaign did too little to show anything.
    pub(super) fn summary(&self) -> String {
        let calls = tally(self.executed.iter().map(|(call, ran)| (call.0.as_str(), *ran)));
        let runs = tally(self.runs.iter().map(|run| (text(&run["status"]), 1)));
        let summary =
            format!("ran {calls:?}; spent {} of {}; runs {runs:?}", self.spent(), self.budget);
        assert!(
            calls.len() == 3 && self.spent() * 2 > self.budget && !runs.is_empty(),
            "{summary}"
        );
        summary
    }

    /// Its arguments, and how many more times it could have run.
    pub(super) fn an_approved_call(&self) -> (Value, u64) {
        let (call, granted) = self.grants().pop_first().unwrap();
        (serde_json::from_str(&call.1).unwrap(), granted - self.executed.get(&call).unwrap_or(&0))
    }

    /// As a control would that stored a batch twice.
    pub(super) fn repeat_a_record(&mut self) {
        self.allowed.push(self.allowed[0].clone());
    }
}
