//! The parts of a pod that injection changes. Every other field is carried along unread, so one
//! from a newer Kubernetes is not lost.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

const USUAL_GRACE_SECONDS: u64 = 30;

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Spec {
    #[serde(default, deserialize_with = "list", skip_serializing_if = "Vec::is_empty")]
    pub(super) init_containers: Vec<Container>,
    pub(super) containers: Vec<Container>,
    #[serde(default, deserialize_with = "list")]
    pub(super) volumes: Vec<Value>,
    #[serde(flatten)]
    pub(super) rest: Value,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Container {
    pub(super) name: String,
    #[serde(default, deserialize_with = "list", skip_serializing_if = "Vec::is_empty")]
    pub(super) command: Vec<String>,
    #[serde(default, deserialize_with = "list", skip_serializing_if = "Vec::is_empty")]
    pub(super) env: Vec<Value>,
    #[serde(default, deserialize_with = "list", skip_serializing_if = "Vec::is_empty")]
    pub(super) volume_mounts: Vec<Value>,
    #[serde(flatten)]
    pub(super) rest: Map<String, Value>,
}

/// Templates leave null where a list is empty.
fn list<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

pub(super) fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

impl Spec {
    pub(super) fn all(&self) -> impl Iterator<Item = &Container> {
        self.init_containers.iter().chain(&self.containers)
    }

    pub(super) fn runs_to_an_end(&self) -> bool {
        matches!(self.rest["restartPolicy"].as_str(), Some("Never" | "OnFailure"))
    }

    pub(super) fn grace_seconds(&self) -> u64 {
        self.rest["terminationGracePeriodSeconds"].as_u64().unwrap_or(USUAL_GRACE_SECONDS)
    }

    pub(super) fn user_of(&self, container: &Container) -> Option<u64> {
        container.get("securityContext")["runAsUser"]
            .as_u64()
            .or(self.rest["securityContext"]["runAsUser"].as_u64())
    }
}

impl Container {
    pub(super) fn new(
        name: &str,
        command: impl IntoIterator<Item = impl ToString>,
        rest: Value,
    ) -> Self {
        let rest = if let Value::Object(rest) = rest { rest } else { Map::new() };
        Self {
            name: name.into(),
            command: command.into_iter().map(|word| word.to_string()).collect(),
            rest,
            ..Self::default()
        }
    }

    pub(super) fn get(&self, key: &str) -> &Value {
        self.rest.get(key).unwrap_or(&Value::Null)
    }

    /// Among the init containers, this makes it a native sidecar.
    pub(super) fn kept_running(mut self) -> Self {
        self.rest.insert("restartPolicy".into(), "Always".into());
        self
    }
}
