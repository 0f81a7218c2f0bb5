//! A control service inside a command, for whoever has none.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};

use ferrule_api::{
    Client, Home,
    access::{Key, NewKey, Role},
    os::private_file,
};
use ferrule_control::Embedded;

use crate::remote::{Outcome, Remote};

pub(crate) struct LocalControl {
    pub(crate) remote: Remote,
    pub(crate) control: Embedded,
    pub(crate) key_file: PathBuf,
}

/// It is revoked when it is dropped.
pub(crate) struct WorkerKey<'a> {
    remote: &'a Remote,
    id: String,
    pub(crate) secret: String,
}

impl LocalControl {
    pub(crate) fn start() -> Outcome<Self> {
        // Apart from `ferrule control serve`'s database, whose agents these must not replace.
        let home = Home::at(Home::locate()?.folder("local")?);
        let key_file = home.path().join("admin.key");
        let admin_key = key_in(&key_file)?;
        let control = Embedded::start(&home, &admin_key)?;
        Ok(Self {
            remote: Remote::new(Client::with_key(&control.url, &admin_key)?)?,
            control,
            key_file,
        })
    }
}

impl<'a> WorkerKey<'a> {
    pub(crate) fn new(remote: &'a Remote, name: &str) -> Result<Self, ferrule_api::Error> {
        // In case this command is killed.
        let expires_at =
            jiff::Timestamp::now().checked_add(jiff::SignedDuration::from_hours(7 * 24)).ok();
        let new = NewKey {
            role: Role::Worker,
            name: Some(name.into()),
            agent: None,
            may_start_runs: false,
            expires_at,
        };
        let Key { id, key, .. } = remote.post("/v1/api-keys", &new)?;
        Ok(Self { remote, id, secret: key.unwrap_or_default() })
    }
}

impl Drop for WorkerKey<'_> {
    fn drop(&mut self) {
        let _ = self.remote.post::<Key>(&format!("/v1/api-keys/{}/revoke", self.id), &());
    }
}

fn key_in(path: &Path) -> Outcome<String> {
    if !path.exists() {
        let draft = path.with_extension(ferrule_api::id::new("new")?);
        writeln!(
            private_file().create_new(true).open(&draft)?,
            "ferrule_{}",
            ferrule_engine::Digest(ferrule_api::id::random()?)
        )?;
        // A link does not replace the key of a command that started at the same moment.
        let _ = fs::hard_link(&draft, path);
        fs::remove_file(draft)?;
    }
    Ok(ferrule_api::text_in(path)?)
}
