//! Sidecars that show a service account's token. The agent has to list the account, and the API
//! server has to vouch for the token.

use std::{
    collections::HashMap,
    path::PathBuf,
    time::{Duration, Instant},
};

use ferrule_api::{
    http::{Http, read_whole},
    registry::{Agents, Kind},
    service_account_in,
};
use ferrule_engine::{AgentSettings, Digest};
use http::{Request, header};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use crate::{
    caller::{AUDIENCE, Caller, FIRST_SLUG, hash_of},
    error::{Error, Result},
    store::{Db, sql},
    vouchers::ClusterArgs,
};

/// So also how long the token of a deleted pod still works.
const TRUSTED_FOR: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 50_000;
const REVIEWS_AT_ONCE: usize = 16;
const WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Cluster {
    url: String,
    own_token: PathBuf,
    http: Http,
    vouched: Mutex<HashMap<Digest, Instant>>,
    turns: Semaphore,
}

#[derive(Deserialize)]
struct Candidate {
    #[serde(flatten)]
    caller: Caller,
    spec: Value,
}

impl Cluster {
    pub(crate) fn new(args: &ClusterArgs) -> std::result::Result<Option<Self>, String> {
        let Some(url) = &args.kubernetes_url else { return Ok(None) };
        let ca_file = url.starts_with("https:").then(|| args.kubernetes_credentials.join("ca.crt"));
        Ok(Some(Self {
            url: format!(
                "{}/apis/authentication.k8s.io/v1/tokenreviews",
                url.trim_end_matches('/')
            ),
            own_token: args.kubernetes_credentials.join("token"),
            http: Http::trusting(false, ca_file.as_deref())?,
            vouched: Mutex::default(),
            turns: Semaphore::new(REVIEWS_AT_ONCE),
        }))
    }

    pub(crate) async fn identify(&self, db: &Db, token: &str, acts_as: &str) -> Result<Caller> {
        let (namespace, name) = service_account_in(token)
            .ok_or_else(|| Error::unauthorized("this is not a service account's token"))?;
        let (tenant, agent) = acts_as.split_once('/').unwrap_or((FIRST_SLUG, acts_as));
        let [tenant, agent] = [tenant, agent].map(|part| {
            percent_encoding::percent_decode_str(part).decode_utf8_lossy().into_owned()
        });
        let user = format!("system:serviceaccount:{namespace}:{name}");
        let candidate: Option<Candidate> = sql!(
            "SELECT ? AS id, 'service_account' AS kind, t.id AS tenant_id, 'sidecar' AS role, e.id AS agent_id, 0 AS may_start_runs_flag,
            t.root_flag AS is_root_flag, t.quotas_json, v.spec_json FROM tenants t JOIN entries e ON e.tenant_id = t.id
            JOIN versions v ON v.id = e.version_id WHERE t.slug = ? AND e.kind = ? AND e.name = ?",
            user, tenant, Agents::NAME, agent,
        ).optional(db).await?;
        let is_listed = |it: &Candidate| {
            AgentSettings::deserialize(&it.spec)
                .is_ok_and(|settings| settings.admits(&namespace, &name))
        };
        // One answer for every cause, since anyone can write a token that claims an account.
        match candidate.filter(is_listed) {
            Some(listed) if self.vouches(token, &user).await? => Ok(listed.caller),
            _ => Err(Error::unauthorized(format!(
                "the agent must list `{namespace:.63}/{name:.253}` under `service_accounts`, and the token must be valid for the audience `{AUDIENCE}`"
            ))),
        }
    }

    /// An API server that cannot be asked is no refusal, which would make the proxy drop its policy.
    async fn vouches(&self, token: &str, user: &str) -> Result<bool> {
        let (hash, is_fresh) = (hash_of(token), |at: &Instant| at.elapsed() < TRUSTED_FOR);
        if self.vouched.lock().get(&hash).is_some_and(is_fresh) {
            return Ok(true);
        }
        let review = tokio::time::timeout(2 * WAIT, self.review(token))
            .await
            .unwrap_or(Err("too many reviews are waiting".into()));
        let review = review.map_err(|why| {
            Error::unavailable(format!("the API server did not review a token: {why}"))
        })?;
        let status = |at: &str| review.pointer(at).unwrap_or(&Value::Null);
        let is_for_us = status("/status/audiences")
            .as_array()
            .is_some_and(|audiences| audiences.contains(&AUDIENCE.into()));
        let is_vouched = *status("/status/authenticated") == true
            && status("/status/user/username") == user
            && is_for_us;
        if is_vouched {
            let mut vouched = self.vouched.lock();
            if vouched.len() >= MAX_REMEMBERED {
                vouched.clear();
            }
            vouched.insert(hash, Instant::now());
        }
        Ok(is_vouched)
    }

    async fn review(&self, token: &str) -> std::result::Result<Value, String> {
        let _turn = self.turns.acquire().await;
        let body = json!({"apiVersion": "authentication.k8s.io/v1", "kind": "TokenReview", "spec": {"token": token, "audiences": [AUDIENCE]}});
        let request =
            Request::post(&self.url).header(header::CONTENT_TYPE, "application/json").header(
                header::AUTHORIZATION,
                format!("Bearer {}", ferrule_api::text_in(&self.own_token)?),
            );
        let (head, answer) = self
            .http
            .open(request.body(body.to_string().into()).map_err(|error| error.to_string())?, WAIT)
            .await?
            .into_parts();
        if !head.status.is_success() {
            return Err(format!(
                "HTTP {}; control's account needs the role system:auth-delegator",
                head.status
            ));
        }
        serde_json::from_slice(&read_whole(answer, 1 << 20, WAIT).await?)
            .map_err(|error| error.to_string())
    }
}
