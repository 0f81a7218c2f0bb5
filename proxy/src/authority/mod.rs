//! Where the gate gets its policy, the state of its run and agent, approvals and pins. The local
//! authority keeps them in files under `FERRULE_HOME`. With control, only rate counts, baselines
//! and pins stay there.

pub mod approvals;
mod baseline;
mod client_run;
pub(crate) mod control;
mod identity;
pub mod kept_policies;
mod ledger;
pub mod pins;
pub mod policy_file;
pub mod sealed;
mod store;

use std::{path::Path, sync::Arc, time::Duration};

use approvals::{Inbox, Petition};
use baseline::StoredBaseline;
use client_run::ClientRun;
use control::Control;
use ferrule_api::{
    approvals::{Approval, Status},
    now,
};
use ferrule_engine::{
    AgentState, Completion, Digest, Memory, Method, Millis, Policy, Reason, Run,
    detect::own_files::Guard,
};
use kept_policies::KeptPolicies;
use ledger::Ledger;
use parking_lot::{Mutex, MutexGuard};
use pins::Pins;
use policy_file::{PolicyFile, Reload};
pub use store::Error;
pub(crate) use store::Stamp;

pub(crate) use self::identity::Identity;
use crate::{Home, attest::Receivers, journal::Journal, log::note, platform::ClientProcess};

const VERDICT_CHECK: Duration = Duration::from_millis(50);

pub(crate) struct Authority {
    source: Source,
    ledger: Ledger<AgentState>,
    /// For a wrapper whose client may have started others.
    client_run: Option<Ledger<ClientRun>>,
    kept_policies: KeptPolicies,
    run: Arc<Mutex<Run>>,
    baseline: StoredBaseline,
    pub(crate) pins: Pins,
    pub(crate) own_files: Guard,
    pub(crate) receivers: Option<Arc<Receivers>>,
    /// For a worker's run: the span that its calls belong to.
    pub(crate) traceparent: Option<String>,
}

enum Source {
    Local(PolicyFile, Inbox),
    Control(Control),
}

/// Why no call may run, whatever the policy says of it.
pub(crate) struct Halt {
    pub(crate) reason: Reason,
    pub(crate) why: &'static str,
}

/// A request for approval as one call found it. If it is approved, that call has used it up.
pub(crate) struct Claimed {
    pub(crate) approval: Approval,
    claim_id: String,
}

/// The run's state and the agent's, held against every other thread and process.
pub(crate) struct State<'a> {
    pub(crate) run: MutexGuard<'a, Run>,
    pub(crate) agent: AgentState,
    page: Result<Option<ledger::Page<AgentState>>, Error>,
    run_page: Result<Option<ledger::Page<ClientRun>>, Error>,
    control: Option<&'a Control>,
}

impl Authority {
    pub(crate) fn local(home: &Home, file: PolicyFile, identity: &Identity) -> Self {
        let own_files = own_files(home, file.path());
        Self::new(home, identity, Source::Local(file, Inbox::new(home)), Arc::default(), own_files)
    }

    pub(crate) fn attach(
        home: &Home,
        settings: control::Settings,
        key_file: Option<&Path>,
        journal: Arc<Journal>,
        identity: &Identity,
    ) -> Result<Self, String> {
        // On record before control sets anything aside, so that a successor can give it back.
        journal.append("start", identity).map_err(|error| error.to_string())?;
        let run = Arc::<Mutex<Run>>::default();
        let control = Control::start(home, settings, journal, run.clone(), identity.run.clone())?;
        Ok(Self::new(
            home,
            identity,
            Source::Control(control),
            run,
            own_files(home, key_file.unwrap_or(home.path())),
        ))
    }

    /// For one of a worker's runs.
    pub(crate) async fn drive(
        home: &Home,
        settings: control::Settings,
        key_file: Option<&Path>,
        journal: Arc<Journal>,
        identity: &Identity,
        memory: Memory,
    ) -> Result<Self, String> {
        let mut run = Run::default();
        run.is_metered = true;
        run.recall(memory);
        let run = Arc::new(Mutex::new(run));
        let control =
            Control::drive(settings, journal.clone(), run.clone(), identity.run.clone()).await?;
        let own_files = own_files(home, key_file.unwrap_or(home.path()));
        // The first record makes the stream's files, which waits for the disk.
        let started = identity.clone();
        let appended = tokio::task::spawn_blocking(move || {
            journal.append("start", &started).map_err(|error| error.to_string())
        })
        .await;
        appended.map_err(|error| error.to_string())??;
        Ok(Self::new(home, identity, Source::Control(control), run, own_files))
    }

    fn new(
        home: &Home,
        identity: &Identity,
        source: Source,
        run: Arc<Mutex<Run>>,
        own_files: Guard,
    ) -> Self {
        let baseline = StoredBaseline::open(home, identity);
        run.lock().baseline = baseline.last();
        Self {
            source,
            ledger: Ledger::new(
                store::Folder::new(home, "agents"),
                &identity.agent,
                &[identity.agent.as_bytes()],
            ),
            client_run: None,
            kept_policies: KeptPolicies::new(home),
            run,
            baseline,
            pins: Pins::new(home),
            own_files,
            receivers: None,
            traceparent: None,
        }
    }

    /// Joins the run of the client's other wrappers, or begins one. Control names its runs itself.
    pub(crate) fn begin_run(
        &mut self,
        home: &Home,
        identity: &Identity,
        client: Option<&ClientProcess>,
    ) -> Result<(), Error> {
        let id;
        (self.client_run, id) = client
            .map(|client| client_run::join(home, &identity.agent, client))
            .transpose()?
            .unzip();
        if self.control().is_none() {
            let _ = identity.run.set(id.map_or_else(|| ferrule_api::id::new("run"), Ok)?);
        }
        Ok(())
    }

    /// Losing it costs only the replay of a decision, so a failure stops nothing.
    pub(crate) fn keep_policy(&self) {
        self.kept_policies.keep(&self.policy()).unwrap_or_else(|error| note!("{error}"));
    }

    fn control(&self) -> Option<&Control> {
        if let Source::Control(control) = &self.source { Some(control) } else { None }
    }

    /// Only the local authority takes a verdict from the client's own user.
    pub(crate) fn inbox(&self) -> Option<&Inbox> {
        if let Source::Local(_, inbox) = &self.source { Some(inbox) } else { None }
    }

    pub(crate) fn policy(&self) -> Arc<Policy> {
        match &self.source {
            Source::Local(file, _) => file.policy(),
            Source::Control(control) => control.policy(),
        }
    }

    pub(crate) fn contact(&self) -> Option<(bool, u64)> {
        self.control().map(Control::contact)
    }

    pub(crate) fn halt(&self) -> Option<Halt> {
        self.control()?.halt()
    }

    /// A pin that has moved on, or that another proxy has accepted already, is no error.
    pub(crate) fn accept_if_control_did(&self, server: &str, tool: &str, digest: Digest) {
        if self.control().is_some_and(|control| control.has_accepted(server, digest)) {
            let _ = self.pins.accept(server, &pins::key(tool), digest);
        }
    }

    pub(crate) fn governs(&self, method: Method) -> bool {
        self.policy().governs(method) || self.halt().is_some()
    }

    /// Waits for `look_every` at most.
    pub(crate) async fn next_reload(&self, look_every: Duration) -> Option<Reload> {
        match &self.source {
            Source::Local(file, _) => {
                tokio::time::sleep(look_every).await;
                file.reload_if_changed()
            }
            Source::Control(control) => {
                let _ = tokio::time::timeout(look_every, control.policy_changed()).await;
                control.take_reload()
            }
        }
    }

    pub(crate) fn with_run<T>(&self, act: impl FnOnce(&mut Run) -> T) -> T {
        act(&mut self.run.lock())
    }

    pub(crate) fn lacks_budget(
        &self,
        is_short: impl Fn(&Policy, &mut Run, Millis) -> bool,
    ) -> bool {
        self.control()
            .is_some_and(|control| is_short(&control.policy(), &mut self.run.lock(), now()))
    }

    pub(crate) async fn top_up(&self, is_short: impl Fn(&Policy, &mut Run, Millis) -> bool) {
        if let Some(control) = self.control().filter(|control| control.halt().is_none()) {
            control.top_up(|| self.lacks_budget(&is_short)).await;
        }
    }

    pub(crate) async fn post_with_journal<T: serde::Serialize>(
        &self,
        path: &str,
        body: impl FnOnce(String) -> T,
    ) -> Result<(), ferrule_api::Error> {
        let control = self.control().ok_or_else(|| {
            ferrule_api::Error::Unreachable("this run is not under control".into())
        })?;
        control.post_with_journal(path, body).await
    }

    /// Joins the request for a call, opens one, or uses up its approval.
    pub(crate) async fn claim(&self, petition: &Petition<'_>) -> Result<Claimed, Error> {
        match self.control() {
            Some(control) => control.claim(petition.check().map(|()| petition)?).await,
            None => self.claim_at_once(petition),
        }
    }

    pub(crate) fn claim_at_once(&self, petition: &Petition<'_>) -> Result<Claimed, Error> {
        petition.check()?;
        let inbox = self.inbox().ok_or(Error::Refused(
            "it needs approval, and a server's request cannot wait for control".into(),
        ))?;
        Ok(Claimed { approval: inbox.claim(petition)?, claim_id: String::new() })
    }

    pub(crate) async fn verdict_on(&self, approval: &Approval) -> Status {
        match &self.source {
            Source::Control(control) => control.verdict_on(approval).await,
            Source::Local(_, inbox) => loop {
                tokio::time::sleep(VERDICT_CHECK).await;
                match inbox.status(approval) {
                    Ok(Status::Pending) | Err(_) => {}
                    Ok(status) => return status,
                }
            },
        }
    }

    /// An approval is used by a call that may have run, and by no other.
    pub(crate) fn give_back(&self, claimed: Claimed) {
        match &self.source {
            Source::Control(control) => control.give_back(claimed),
            Source::Local(_, inbox) => {
                inbox.give_back(&claimed.approval).unwrap_or_else(|error| note!("{error}"))
            }
        }
    }

    /// For when the journal has been closed.
    pub(crate) fn close(&self) {
        self.keep_baseline();
        self.control().into_iter().for_each(Control::hand_over_and_wait);
    }

    pub(crate) async fn hand_over(&self) {
        if let Some(control) = self.control() {
            control.hand_over().await;
        }
    }

    pub(crate) fn keep_baseline(&self) {
        self.baseline.keep(self.run.lock().baseline.clone());
    }

    /// If the agent's state cannot be read it is blank here, and [`State::save`] says why.
    pub(crate) fn state(&self, policy: &Policy) -> State<'_> {
        let mut run = self.run.lock();
        let run_page = self.client_run.as_ref().map(Ledger::open).transpose();
        run_page.iter().flatten().for_each(|page| run.take_up(page.state.run.clone()));
        let page = policy.uses_agent_state().then(|| self.ledger.open()).transpose();
        let agent = page.iter().flatten().next().map(|page| page.state.clone()).unwrap_or_default();
        State { run, agent, page, run_page, control: self.control() }
    }
}

impl State<'_> {
    pub(crate) fn completion(&mut self) -> Completion<'_> {
        Completion { now: now(), run: &mut self.run, agent_state: &mut self.agent }
    }

    pub(crate) fn save(self) -> Result<(), Error> {
        self.control.inspect(|control| control.report_if_due(&self.run));
        if let Some(page) = self.run_page? {
            let mut shared = page.state.clone();
            shared.run = self.run.shared();
            page.save(shared)?;
        }
        self.page?.map_or(Ok(()), |page| page.save(self.agent))
    }
}

/// What `protect_ferrule` protects.
pub fn own_files(home: &Home, policy: &Path) -> Guard {
    let text = |path: &Path| path.to_string_lossy().into_owned();
    let spellings = |path: &Path| [std::path::absolute(path).ok(), path.canonicalize().ok()];
    let mut paths: Vec<String> = [home.path(), policy]
        .into_iter()
        .flat_map(spellings)
        .flatten()
        .map(|path| text(&path))
        .collect();
    paths.dedup();
    let (user_home, folder) = (std::env::home_dir(), std::env::current_dir().ok());
    Guard::new(
        &paths,
        user_home.as_deref().map(text).as_deref(),
        folder.as_deref().map(text).as_deref(),
    )
}
