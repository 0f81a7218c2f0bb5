//! Which bundle is in force, whether another may replace it, and whether calls may run at all.

use std::sync::Arc;

use ferrule_api::{
    now,
    sidecar::{Bundle, View},
    signing::{Signed, lineage},
};
use ferrule_engine::{Millis, Policy, Reason, document::Document};

use crate::authority::{Halt, policy_file::Reload};

pub(super) struct Standing {
    /// Until a bundle comes, one that allows nothing.
    pub(super) policy: Arc<Policy>,
    pub(super) in_force: Option<InForce>,
    trust_key: Option<String>,
    /// The newest generation seen, and whether it pauses the agent.
    pause: (u64, bool),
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
}

impl Standing {
    pub(super) fn new(trust_key: Option<String>) -> Result<Self, String> {
        Ok(Self {
            policy: compile("allowed_tools: []")?,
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
    pub(super) fn note_pause(&mut self, verified: &Bundle) {
        self.pause = self.pause.max((verified.generation, verified.paused));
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
            Some(_) if self.pause.1 => halt(Reason::AgentPaused, "the agent is paused"),
            Some(_) if !self.is_current && is_stale() => {
                halt(Reason::PolicyUnavailable, "control has not confirmed the policy for too long")
            }
            Some(_) => None,
        }
    }

    /// The view's bundle, if it is a new one that may replace the one in force.
    pub(super) fn verify(&self, view: &View, agent: &str) -> Result<Option<InForce>, String> {
        if self.in_force.as_ref().is_some_and(|in_force| in_force.signed == view.bundle) {
            return Ok(None);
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
        }))
    }
}

pub(super) fn compile(text: &str) -> Result<Arc<Policy>, String> {
    let document = Document::decode(text.as_bytes());
    let policy = Policy::compile(&document).map(Arc::new);
    policy.map_err(|problem| {
        format!(
            "this proxy cannot read it, and may need an upgrade\n{}",
            document.render("policy", &problem)
        )
    })
}

#[cfg(test)]
mod tests {
    use ferrule_api::signing::{Signer, Succession};

    use super::*;

    fn signer() -> Signer {
        Signer::from_seed(&Signer::new_seed().unwrap()).unwrap()
    }

    fn view(signer: &Signer, tenant: &str, agent: &str, generation: u64) -> View {
        let (tenant_id, agent_id) = (tenant.into(), format!("agt_{agent}"));
        let bundle = Bundle {
            tenant_id,
            agent_id,
            agent: agent.into(),
            generation,
            paused: false,
            policy: "{}".into(),
        };
        View {
            bundle: signer.sign(&bundle).unwrap(),
            successions: Vec::new(),
            run_ended: false,
            labels: Vec::new(),
        }
    }

    #[test]
    fn a_pause_holds_while_its_policy_is_not_in_force_and_an_older_bundle_cannot_lift_it() {
        let mut standing = Standing::new(None).unwrap();
        standing.in_force = standing.verify(&view(&signer(), "t", "bot", 1), "bot").unwrap();
        standing.is_current = true;
        let first = standing.in_force.clone().unwrap().bundle;
        let reasons = [(3, true), (2, false), (4, false)].map(|(generation, paused)| {
            standing.note_pause(&Bundle { generation, paused, ..first.clone() });
            standing.halt().map(|halt| halt.reason)
        });
        assert_eq!(reasons, [Some(Reason::AgentPaused), Some(Reason::AgentPaused), None]);
    }

    #[test]
    fn only_a_newer_bundle_of_the_same_agent_from_the_same_hands_is_taken() {
        let (key, next, stranger) = (signer(), signer(), signer());
        let mut standing = Standing::new(Some(key.public_key())).unwrap();
        let why = |standing: &Standing, view: &View| {
            standing.verify(view, "bot").err().unwrap_or_default()
        };
        assert!(why(&standing, &view(&stranger, "t", "bot", 5)).contains("does not trust"));
        standing.in_force = standing.verify(&view(&key, "t", "bot", 5), "bot").unwrap();

        assert!(why(&standing, &view(&key, "t", "bot", 4)).contains("generation 4"));
        assert!(why(&standing, &view(&key, "t", "other", 6)).contains("another"));
        assert!(why(&standing, &view(&key, "u", "bot", 6)).contains("another"));
        let mut edited = view(&key, "t", "bot", 6);
        edited.bundle.payload = edited.bundle.payload.replace("false", "true");
        assert!(why(&standing, &edited).contains("signature"));

        let mut rotated = view(&next, "t", "bot", 6);
        let succession = Succession { next_key: next.public_key() };
        rotated.successions = vec![stranger.sign(&succession).unwrap()];
        assert!(why(&standing, &rotated).contains("does not trust"));
        rotated.successions = vec![key.sign(&succession).unwrap()];
        standing.in_force = standing.verify(&rotated, "bot").unwrap();
        assert_eq!(standing.generation(), 6);
        assert!(why(&standing, &view(&key, "t", "bot", 7)).contains("does not trust"));
    }
}
