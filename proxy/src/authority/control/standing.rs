//! Which bundle is in force, whether another may replace it, and whether calls may run at all.

use std::sync::Arc;

use ferrule_api::{
    now,
    sidecar::{Bundle, View},
    signing::{Signed, lineage},
};
use ferrule_engine::{Millis, Policy, Reason};

use crate::authority::{
    Halt,
    policy_file::{NOTHING, Reload, compile},
};

pub(super) struct Standing {
    /// Until a bundle comes, one that allows nothing.
    pub(super) policy: Arc<Policy>,
    pub(super) in_force: Option<InForce>,
    trust_key: Option<String>,
    pub(super) allowlist: Option<String>,
    /// The newest generation seen, and whether it pauses the agent.
    pause: (u64, bool),
    is_outer_paused: bool,
    pub(super) confirmed_at: Millis,
    /// Whether control is connected and vouches for the bundle.
    pub(super) is_current: bool,
    pub(super) is_shut_out: bool,
    pub(super) run_ended: bool,
    pub(super) shared_run: Option<String>,
    /// Why the latest bundle is not in force.
    pub(super) problem: Option<String>,
    pub(super) news: Option<Reload>,
}

#[derive(Clone)]
pub(super) struct InForce {
    pub(super) bundle: Bundle,
    pub(super) signed: Signed,
    pub(super) successions: Vec<Signed>,
    /// Of the agents that a delegate works for.
    outer: Vec<Bundle>,
}

impl Standing {
    pub(super) fn new(
        trust_key: Option<String>,
        allowlist: Option<String>,
    ) -> Result<Self, String> {
        Ok(Self {
            policy: Arc::new(compile(NOTHING)?),
            allowlist,
            is_outer_paused: false,
            in_force: None,
            trust_key,
            pause: (0, false),
            confirmed_at: 0,
            is_current: false,
            is_shut_out: false,
            run_ended: false,
            shared_run: None,
            problem: None,
            news: None,
        })
    }

    pub(super) fn generation(&self) -> u64 {
        self.in_force.as_ref().map_or(0, |in_force| in_force.bundle.generation)
    }

    /// A pause counts even if its bundle's policy is too new to compile.
    pub(super) fn note_pause(&mut self, verified: &InForce) {
        self.pause = self.pause.max((verified.bundle.generation, verified.bundle.paused));
        self.is_outer_paused = verified.outer.iter().any(|outer| outer.paused);
    }

    pub(super) fn halt(&self) -> Option<Halt> {
        let halt = |reason, why| Some(Halt { reason, why });
        let is_stale = || {
            u128::from(now().saturating_sub(self.confirmed_at))
                > self.policy.max_staleness().as_millis()
        };
        match &self.in_force {
            _ if self.is_shut_out => {
                halt(Reason::PolicyUnavailable, "control no longer accepts this proxy's key")
            }
            None => halt(Reason::PolicyUnavailable, "Ferrule has no policy from control yet"),
            Some(_) if self.run_ended => {
                halt(Reason::RunEnded, "the run has been cancelled or has ended")
            }
            Some(_) if self.pause.1 || self.is_outer_paused => {
                halt(Reason::AgentPaused, "the agent is paused")
            }
            Some(_) if !self.is_current && is_stale() => {
                halt(Reason::PolicyUnavailable, "control has not confirmed the policy for too long")
            }
            Some(_) => None,
        }
    }

    /// The view's bundle, if it is a new one that may replace the one in force.
    pub(super) fn verify(&self, view: &View, agent: &str) -> Result<Option<InForce>, String> {
        let same = self.in_force.as_ref().filter(|in_force| in_force.signed == view.bundle);
        let outer = self.verify_outer(view)?;
        let generations =
            |bundles: &[Bundle]| bundles.iter().map(|bundle| bundle.generation).collect::<Vec<_>>();
        if let Some(same) = same {
            return Ok((generations(&same.outer) != generations(&outer))
                .then(|| InForce { outer, ..same.clone() }));
        }
        let trusted =
            self.in_force.as_ref().map(|in_force| &in_force.signed.key).or(self.trust_key.as_ref());
        if trusted.is_some_and(|key| !lineage(key, &view.successions).contains(&view.bundle.key)) {
            return Err("it is signed by a key that this proxy does not trust".into());
        }
        let bundle: Bundle = view.bundle.open().ok_or("its signature is not valid")?;
        let before = self.in_force.as_ref().map(|in_force| &in_force.bundle);
        let is_foreign = |before: &Bundle| {
            (&before.tenant_id, &before.agent_id) != (&bundle.tenant_id, &bundle.agent_id)
        };
        if (agent != bundle.agent && agent != bundle.agent_id) || before.is_some_and(is_foreign) {
            return Err("it is for another tenant or agent".into());
        }
        if bundle.generation <= self.generation() {
            return Err(format!(
                "its generation {} is not after {}, which is in force",
                bundle.generation,
                self.generation()
            ));
        }
        Ok(Some(InForce {
            bundle,
            signed: view.bundle.clone(),
            successions: view.successions.clone(),
            outer,
        }))
    }

    /// None that binds the run may be dropped, or go back.
    fn verify_outer(&self, view: &View) -> Result<Vec<Bundle>, String> {
        let is_by_same_hands = |signed: &&Signed| {
            [(&signed.key, &view.bundle.key), (&view.bundle.key, &signed.key)]
                .iter()
                .any(|(older, newer)| lineage(older, &view.successions).contains(newer))
        };
        let outer: Vec<Bundle> =
            view.outer.iter().filter(is_by_same_hands).filter_map(Signed::open).collect();
        let is_kept = |before: &Bundle| {
            outer
                .iter()
                .any(|now| now.agent_id == before.agent_id && now.generation >= before.generation)
        };
        let are_good = outer.len() == view.outer.len()
            && self.in_force.iter().flat_map(|in_force| &in_force.outer).all(is_kept);
        are_good.then_some(outer).ok_or(
            "the bundle of an agent that this run works for is missing, old or not signed".into(),
        )
    }
}

impl InForce {
    pub(super) fn compile(&self, allowlist: Option<&str>) -> Result<Arc<Policy>, String> {
        let outer = self.outer.iter().map(|bundle| bundle.policy.as_str()).chain(allowlist);
        Ok(Arc::new(
            compile(&self.bundle.policy)?.bound_by(outer.map(compile).collect::<Result<_, _>>()?),
        ))
    }
}
