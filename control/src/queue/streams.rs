//! Handing jobs out through a Redis stream for each tenant, with the workers as the consumers of
//! one group. The database still says who holds a job, so Redis may lose an entry or give one twice.

use std::{collections::HashMap, time::Duration};

use redis::{Cmd, FromRedisValue, RedisResult, aio::ConnectionManager, cmd};

use crate::{app::App, tx::Tx};

const GROUP: &str = "workers";
const KEPT_ENTRIES: u32 = 100_000;
const KEPT_DEAD_LETTERS: u32 = 1000;

/// An entry's id, and its run's.
pub(crate) type Entry = (String, String);

/// What waiting workers subscribe to.
pub(crate) fn topic(tenant_id: &str) -> String {
    format!("ferrule:jobs:{tenant_id}")
}

pub(crate) fn offer(tx: &mut Tx, run_id: &str) {
    let (app, stream) = (tx.app().clone(), topic(&tx.tenant_id));
    let add = add(&stream, KEPT_ENTRIES, run_id);
    tx.after_commit(async move {
        send(&app, &[add]).await;
        app.bus.announce(vec![stream]);
    });
}

pub(crate) fn bury(tx: &mut Tx, run_id: &str) {
    let (app, add) = (
        tx.app().clone(),
        add(&format!("{}:dead", topic(&tx.tenant_id)), KEPT_DEAD_LETTERS, run_id),
    );
    tx.after_commit(async move { send(&app, &[add]).await });
}

pub(crate) fn acknowledge(tx: &mut Tx, entries: Vec<String>) {
    let (app, stream) = (tx.app().clone(), topic(&tx.tenant_id));
    if !entries.is_empty() {
        let commands = [
            cmd("XACK").arg(&stream).arg(GROUP).arg(&entries).clone(),
            cmd("XDEL").arg(&stream).arg(&entries).clone(),
        ];
        tx.after_commit(async move { send(&app, &commands).await });
    }
}

/// Claiming an entry again starts its idle time afresh.
pub(crate) async fn keep(app: &App, tenant_id: &str, worker: &str, entries: &[String]) {
    if !entries.is_empty() {
        send(
            app,
            &[cmd("XCLAIM")
                .arg(topic(tenant_id))
                .arg(GROUP)
                .arg(worker)
                .arg(0)
                .arg(entries)
                .arg("JUSTID")
                .clone()],
        )
        .await;
    }
}

/// Entries that another consumer has left idle for `lease`, and then new ones. `None` without Redis.
pub(crate) async fn read(
    app: &App,
    tenant_id: &str,
    worker: &str,
    count: usize,
    lease: Duration,
) -> Option<Vec<Entry>> {
    let (mut redis, stream) = (app.bus.redis.clone()?, topic(tenant_id));
    match read_group(&mut redis, &stream, worker, count, lease).await {
        Err(error) if error.code() == Some("NOGROUP") => {
            let _ = cmd("XGROUP")
                .arg("CREATE")
                .arg(&stream)
                .arg(GROUP)
                .arg(0)
                .arg("MKSTREAM")
                .exec_async(&mut redis)
                .await;
            read_group(&mut redis, &stream, worker, count, lease).await.ok()
        }
        entries => entries.ok(),
    }
}

/// Every start of a worker has a new name, and Redis keeps a consumer until it is told not to.
pub(crate) async fn forget_idle_consumers(
    app: &App,
    tenant_id: &str,
    idle: Duration,
) -> Option<()> {
    let (mut redis, stream) = (app.bus.redis.clone()?, topic(tenant_id));
    let consumers: Vec<HashMap<String, redis::Value>> =
        cmd("XINFO").arg("CONSUMERS").arg(&stream).arg(GROUP).query_async(&mut redis).await.ok()?;
    for consumer in consumers {
        let number = |key: &str| u64::from_redis_value_ref(consumer.get(key)?).ok();
        if number("pending")? == 0 && Duration::from_millis(number("idle")?) >= idle {
            let name = String::from_redis_value_ref(consumer.get("name")?).ok()?;
            cmd("XGROUP")
                .arg("DELCONSUMER")
                .arg(&stream)
                .arg(GROUP)
                .arg(name)
                .exec_async(&mut redis)
                .await
                .ok()?;
        }
    }
    Some(())
}

async fn read_group(
    redis: &mut ConnectionManager,
    stream: &str,
    worker: &str,
    count: usize,
    lease: Duration,
) -> RedisResult<Vec<Entry>> {
    let mut reclaim = cmd("XAUTOCLAIM");
    reclaim
        .arg(stream)
        .arg(GROUP)
        .arg(worker)
        .arg(lease.as_millis() as u64)
        .arg(0)
        .arg("COUNT")
        .arg(count);
    let reclaimed: Vec<redis::Value> = reclaim.query_async(redis).await?;
    let mut entries = entries_in(reclaimed.get(1));
    if let Some(room) = count.checked_sub(entries.len()).filter(|room| *room > 0) {
        let mut read = cmd("XREADGROUP");
        read.arg("GROUP")
            .arg(GROUP)
            .arg(worker)
            .arg("COUNT")
            .arg(room)
            .arg("STREAMS")
            .arg(stream)
            .arg(">");
        let streams: redis::Value = read.query_async(redis).await?;
        entries.extend(entries_in(
            streams.as_sequence().and_then(|streams| streams.first()?.as_sequence()?.get(1)),
        ));
    }
    Ok(entries)
}

fn entries_in(list: Option<&redis::Value>) -> Vec<Entry> {
    let entry = |entry: &redis::Value| {
        let (id, mut fields) = <(String, Vec<String>)>::from_redis_value_ref(entry).ok()?;
        Some((id, fields.pop()?))
    };
    list.and_then(redis::Value::as_sequence).into_iter().flatten().filter_map(entry).collect()
}

fn add(stream: &str, kept: u32, run_id: &str) -> Cmd {
    cmd("XADD")
        .arg(stream)
        .arg("MAXLEN")
        .arg("~")
        .arg(kept)
        .arg("*")
        .arg("run_id")
        .arg(run_id)
        .clone()
}

async fn send(app: &App, commands: &[Cmd]) {
    let Some(mut redis) = app.bus.redis.clone() else { return };
    for command in commands {
        let _ = command.exec_async(&mut redis).await;
    }
}
