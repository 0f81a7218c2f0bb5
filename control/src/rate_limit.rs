//! Requests a minute for each tenant, counted in Redis if there is one and here if not.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use ferrule_api::access::Role;
use http::{HeaderMap, header};
use parking_lot::Mutex;

use crate::{
    bus::Bus,
    caller::Caller,
    error::{Error, Result},
};

const SIDECAR_LIMIT: u32 = 600_000;
/// After a failure, so that a Redis that hangs does not slow every request.
const REDIS_REST_SECONDS: u64 = 3;

pub(crate) struct RateLimiter {
    default_limit: u32,
    /// The minute, and its counts.
    counts: Mutex<(u64, HashMap<String, u64>)>,
    redis_rests_until: AtomicU64,
}

impl RateLimiter {
    pub(crate) fn new(default_limit: u32) -> Self {
        Self { default_limit, counts: Mutex::default(), redis_rests_until: AtomicU64::new(0) }
    }
    pub(crate) async fn admit(
        &self,
        bus: &Bus,
        caller: &Caller,
        headers: &mut HeaderMap,
    ) -> Result<()> {
        let (class, limit) = match caller.role {
            Role::Sidecar | Role::Worker => (
                "sidecars",
                caller.quotas.sidecar_requests_per_minute.map_or(SIDECAR_LIMIT, u32::from),
            ),
            _ => ("api", caller.quotas.requests_per_minute.map_or(self.default_limit, u32::from)),
        };
        let (limit, second) = (u64::from(limit), ferrule_api::now() / 1000);
        let (minute, wait) = (second / 60, 60 - second % 60);
        let key = format!("ferrule:rate:{}:{class}:{minute}", caller.tenant_id);
        // Counted here as well, so that emptying or losing Redis lifts no limit on this replica.
        let count = self
            .count_here(&key, minute)
            .max(self.count_shared(bus, &key, second).await.unwrap_or(0));
        headers.insert("x-ratelimit-limit", limit.into());
        headers.insert("x-ratelimit-remaining", limit.saturating_sub(count).into());
        headers.insert("x-ratelimit-reset", (second + wait).into());
        if count <= limit {
            return Ok(());
        }
        headers.insert(header::RETRY_AFTER, wait.into());
        Err(Error::rate_limited(format!(
            "the tenant's limit of {limit} requests a minute is reached; try again in {wait} s"
        )))
    }

    fn count_here(&self, key: &str, minute: u64) -> u64 {
        let (counted_minute, counts) = &mut *self.counts.lock();
        if std::mem::replace(counted_minute, minute) != minute {
            counts.clear();
        }
        *counts.entry(key.into()).and_modify(|count| *count += 1).or_insert(1)
    }

    async fn count_shared(&self, bus: &Bus, key: &str, second: u64) -> Option<u64> {
        let mut redis =
            bus.redis.clone().filter(|_| second >= self.redis_rests_until.load(Relaxed))?;
        let mut commands = redis::pipe();
        commands.incr(key, 1).expire(key, 120).ignore();
        let counted = commands.query_async(&mut redis).await.map(|(count,)| count);
        counted
            .inspect_err(|_| self.redis_rests_until.store(second + REDIS_REST_SECONDS, Relaxed))
            .ok()
    }
}
