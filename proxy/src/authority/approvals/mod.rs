//! Requests for approval. There is one file for each exact call of an agent, so a repeat finds the
//! same request, from any proxy and after a restart.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use ferrule_api::approvals::{Approval, MAX_PENDING, Status, Verdict, check_size};
use ferrule_engine::{Call, Decision, Digest, redact};
use jiff::{SignedDuration, Timestamp};
use serde_json::value::RawValue;

use super::store::{self, Error, Folder};
use crate::Home;

/// How long a request stays listed after it has expired. The journal keeps it for good.
const KEPT_AFTER_EXPIRY: SignedDuration = SignedDuration::from_hours(24);

pub struct Inbox(Folder);

/// A call that needs approval.
pub(crate) struct Petition<'a> {
    pub(crate) identity: &'a crate::authority::Identity,
    pub(crate) call: &'a Call<'a>,
    pub(crate) decision: &'a Decision,
    pub(crate) lasts: Duration,
}

impl Petition<'_> {
    pub(super) fn check(&self) -> Result<(), Error> {
        check_size(self.call).map_err(Error::Refused)
    }
}

fn is_live(approval: &Approval) -> bool {
    approval.status != Status::Used && Timestamp::now() < approval.expires_at
}

impl Inbox {
    pub fn new(home: &Home) -> Self {
        Self(Folder::new(home, "approvals"))
    }

    /// Oldest first.
    pub fn all(&self) -> Result<Vec<Approval>, Error> {
        let mut all: Vec<Approval> = self
            .0
            .files()?
            .iter()
            .filter_map(|path| read(path).transpose())
            .collect::<Result<_, _>>()?;
        all.sort_by_key(|approval| approval.created_at);
        Ok(all)
    }

    /// All of the call's arguments, with credentials masked. They are kept only until the verdict.
    pub fn arguments(&self, approval: &Approval) -> Result<Option<Box<RawValue>>, Error> {
        match approval.status {
            Status::Pending => {
                let path = self.sealed_path(approval);
                let read = |plain: Vec<u8>| {
                    serde_json::from_slice(&plain).map_err(|why| store::damaged(&path, why))
                };
                super::sealed::open(&self.0, &path)?.map(read).transpose()
            }
            _ => Ok(None),
        }
    }

    /// The first verdict stands. `record` puts it on record before it takes effect.
    pub fn decide(
        &self,
        id: &str,
        verdict: Verdict,
        by: &str,
        record: impl FnOnce(&Approval) -> Result<(), String>,
    ) -> Result<Approval, Error> {
        let _lock = self.0.lock()?;
        let found = self.all()?.into_iter().find(|approval| approval.id == id);
        let mut approval = found.ok_or_else(|| {
            Error::Refused("no request has that id; see `ferrule approval list`".into())
        })?;
        if approval.status != Status::Pending {
            return Err(Error::NotPending { id: approval.id, status: approval.status.name() });
        }
        approval.status = if verdict.approved { Status::Approved } else { Status::Rejected };
        (approval.resolved_by, approval.resolved_at) = (Some(by.into()), Some(Timestamp::now()));
        approval.resolution_note = verdict.note.map(|note| redact::text(&note).into_owned());
        record(&approval).map_err(Error::Refused)?;
        store::write(&self.path(&approval), &approval)?;
        let _ = fs::remove_file(self.sealed_path(&approval));
        Ok(approval)
    }

    /// Joins the request for this call, or opens one. An approved request comes back as
    /// [`Status::Approved`] to one caller only: it is used up by then.
    pub(crate) fn claim(&self, petition: &Petition<'_>) -> Result<Approval, Error> {
        let _lock = self.0.lock()?;
        let path = self.path_of(&petition.identity.agent, petition.decision.request_hash);
        match read(&path)?.filter(is_live) {
            Some(approval) if approval.status == Status::Approved => {
                store::write(&path, &Approval { status: Status::Used, ..approval.clone() })
                    .map(|()| approval)
            }
            Some(approval) => Ok(approval),
            None => self.open(petition),
        }
    }

    /// Makes a claimed approval good again, since its call is known not to have been sent.
    pub(crate) fn give_back(&self, claimed: &Approval) -> Result<(), Error> {
        let _lock = self.0.lock()?;
        match read(&self.path(claimed))? {
            Some(current) if current.id == claimed.id => store::write(&self.path(claimed), claimed),
            _ => Ok(()),
        }
    }

    /// What has become of a request. One that another has replaced was used.
    pub(crate) fn status(&self, approval: &Approval) -> Result<Status, Error> {
        let current = read(&self.path(approval))?.filter(|current| current.id == approval.id);
        Ok(current.map_or(Status::Used, |current| current.status))
    }

    fn open(&self, petition: &Petition<'_>) -> Result<Approval, Error> {
        if self.tidy()? >= MAX_PENDING {
            return Err(Error::Refused(format!(
                "{MAX_PENDING} requests for approval are open already"
            )));
        }
        let (identity, now) = (petition.identity, Timestamp::now());
        let approval = Approval {
            id: ferrule_api::id::new("apr")?,
            status: Status::Pending,
            agent: identity.agent.clone(),
            run_id: identity.run.get().cloned().unwrap_or_default(),
            server: petition.call.server.into(),
            method: petition.call.method,
            tool: redact::text(petition.call.name).into_owned(),
            request_hash: petition.decision.request_hash,
            reason: petition.decision.reasons_for_approval(&petition.call.framing),
            created_at: now,
            expires_at: now.saturating_add(petition.lasts).unwrap_or(now),
            arguments: None,
            resolved_by: None,
            resolved_at: None,
            resolution_note: None,
        };
        super::sealed::write(
            &self.0,
            &self.sealed_path(&approval),
            redact::for_approval(petition.call.arguments).get().as_bytes(),
        )?;
        store::write(&self.path(&approval), &approval).map(|()| approval)
    }

    /// Removes what has expired, and counts the pending requests.
    fn tidy(&self) -> Result<usize, Error> {
        let all = self.all()?;
        for over in all.iter().filter(|approval| !is_live(approval)) {
            let _ = fs::remove_file(self.sealed_path(over));
            if all.len() > MAX_PENDING
                || Timestamp::now().duration_since(over.expires_at) > KEPT_AFTER_EXPIRY
            {
                let _ = fs::remove_file(self.path(over));
            }
        }
        Ok(all.iter().filter(|approval| approval.status == Status::Pending).count())
    }

    fn path(&self, approval: &Approval) -> PathBuf {
        self.path_of(&approval.agent, approval.request_hash)
    }

    fn path_of(&self, agent: &str, request: Digest) -> PathBuf {
        self.0.path_for(&[agent.as_bytes(), &request.0])
    }

    fn sealed_path(&self, approval: &Approval) -> PathBuf {
        self.path(approval).with_extension("sealed")
    }
}

fn read(path: &Path) -> Result<Option<Approval>, Error> {
    Ok(store::read(path)?.map(|approval: Approval| match approval.status {
        Status::Pending | Status::Approved if !is_live(&approval) => {
            Approval { status: Status::Expired, ..approval }
        }
        _ => approval,
    }))
}
