//! Tells waiting tasks that something changed, here and on other replicas. It carries only the
//! changed thing's id. A waiter reads the database for the rest, and also looks now and then on
//! its own, so a lost notice costs a moment and nothing else.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::StreamExt;
use parking_lot::Mutex;
use redis::aio::{ConnectionManager, ConnectionManagerConfig};
use tokio::{sync::watch, time::timeout};

const CHANNEL: &str = "ferrule:changed";
const LOOK_ANYWAY: Duration = Duration::from_millis(400);
const REDIS_WAIT: Duration = Duration::from_millis(250);
const RESUBSCRIBE: Duration = Duration::from_secs(1);

type Topics = Arc<Mutex<HashMap<String, watch::Sender<()>>>>;

pub(crate) struct Bus {
    topics: Topics,
    pub(crate) redis: Option<ConnectionManager>,
}

pub(crate) struct Subscription(watch::Receiver<()>);

impl Bus {
    /// Redis need not be up yet.
    pub(crate) fn new(redis_url: Option<&str>) -> Result<Self, String> {
        let topics = Topics::default();
        let connect = |url: &str| {
            let client = redis::Client::open(url)?;
            tokio::spawn(relay(client.clone(), topics.clone()));
            let config = ConnectionManagerConfig::new().set_number_of_retries(0);
            client.get_connection_manager_lazy(
                config
                    .set_connection_timeout(Some(REDIS_WAIT))
                    .set_response_timeout(Some(REDIS_WAIT)),
            )
        };
        let redis = redis_url
            .map(connect)
            .transpose()
            .map_err(|error| format!("REDIS_URL cannot be used: {error}"))?;
        Ok(Self { topics, redis })
    }

    /// Subscribe before reading, so that no change falls between the two.
    pub(crate) fn subscribe(&self, id: &str) -> Subscription {
        Subscription(self.topics.lock().entry(id.into()).or_default().subscribe())
    }

    pub(crate) fn announce(&self, ids: Vec<String>) {
        ids.iter().for_each(|id| wake(&self.topics, id));
        if let Some(mut redis) = self.redis.clone().filter(|_| !ids.is_empty()) {
            tokio::spawn(async move {
                redis::cmd("PUBLISH").arg(CHANNEL).arg(ids.join(" ")).exec_async(&mut redis).await
            });
        }
    }

    pub(crate) fn forget_unwatched(&self) {
        self.topics.lock().retain(|_, topic| topic.receiver_count() > 0);
    }
}

impl Subscription {
    /// Returns when it is worth looking again.
    pub(crate) async fn next(&mut self) {
        let _ = timeout(LOOK_ANYWAY, self.0.changed()).await;
    }
}

fn wake(topics: &Topics, id: &str) {
    topics.lock().get(id).inspect(|topic| topic.send_replace(()));
}

async fn relay(client: redis::Client, topics: Topics) {
    loop {
        if let Ok(mut connection) = client.get_async_pubsub().await
            && connection.subscribe(CHANNEL).await.is_ok()
        {
            let mut messages = connection.on_message();
            while let Some(message) = messages.next().await {
                String::from_utf8_lossy(message.get_payload_bytes())
                    .split(' ')
                    .for_each(|id| wake(&topics, id));
            }
        }
        tokio::time::sleep(RESUBSCRIBE).await;
    }
}
