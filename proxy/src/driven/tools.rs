//! A run's tools, from all its servers.

use std::sync::Arc;

use ferrule_engine::{
    DELEGATE, OWN_SERVER,
    json::{self, Json, Strictness},
};
use serde_json::{Value, json};

use super::{Admitted, CallFailure, GatedRun, calls::Door};
use crate::{
    log::note,
    mcp::{method, public_names},
};

pub struct ListedTool {
    /// As a model is to call it.
    pub name: String,
    /// Its description and input schema, if the policy offers it.
    pub shown: Option<(String, Value)>,
    is_idempotent: bool,
    server: String,
    own_name: String,
}

pub(super) struct Toolset {
    tools: Vec<ListedTool>,
    /// Why a server's tools are missing.
    trouble: Option<String>,
}

impl GatedRun {
    /// A server that cannot be reached is left out, and is tried again the next time.
    async fn toolset(&self) -> Arc<Toolset> {
        let mut known = self.toolset.lock().await;
        if let Some(whole) = known.as_ref().filter(|toolset| toolset.trouble.is_none()) {
            return whole.clone();
        }
        let (mut tools, mut trouble) = (
            vec![ListedTool {
                name: String::new(),
                shown: None,
                is_idempotent: false,
                server: OWN_SERVER.into(),
                own_name: DELEGATE.into(),
            }],
            None,
        );
        for door in &self.servers {
            match self.list(door).await {
                Ok(listed) => tools.extend(listed),
                Err(why) => {
                    trouble = Some(format!("The server `{}` is not available: {why}", door.name))
                }
            }
        }
        if let Some(trouble) = trouble.as_ref().filter(|_| known.is_none()) {
            note!("{}: {trouble}", self.hold.run_id);
        }
        let names = public_names(
            &tools.iter().map(|tool| (&*tool.server, &*tool.own_name)).collect::<Vec<_>>(),
            true,
        );
        tools.iter_mut().zip(names).for_each(|(tool, name)| tool.name = name);
        known.insert(Arc::new(Toolset { tools, trouble })).clone()
    }

    /// Those that the policy hides are there too, so that a call to one is refused on record.
    async fn list(&self, door: &Door) -> Result<Vec<ListedTool>, String> {
        let Some(line) = &door.line else { return Ok(Vec::new()) };
        let all = line.tools().await.map_err(|fault| fault.cause().to_owned())?;
        let all = Json::parse(&all, Strictness::LENIENT).map_err(|why| why.to_string())?;
        let (gate, mut tools) = (&door.session.gate, Vec::<ListedTool>::new());
        let shown = gate.learn(all);
        for tool in all.items() {
            let Some(name) = tool
                .get("name")
                .and_then(Json::as_str)
                .filter(|name| !tools.iter().any(|known| known.own_name == *name))
            else {
                continue;
            };
            let hint = |key: &str| {
                tool.get("annotations").and_then(|hints| hints.get(key)).is_some_and(Json::is_true)
            };
            let describe = || {
                let schema = tool
                    .get("inputSchema")
                    .and_then(|schema| serde_json::from_str(schema.text()).ok());
                (
                    tool.get("description").and_then(Json::as_str).unwrap_or_default().into(),
                    schema.unwrap_or(json!({"type": "object"})),
                )
            };
            tools.push(ListedTool {
                name: String::new(),
                shown: shown.contains(&tool.text()).then(describe),
                is_idempotent: hint("readOnlyHint")
                    || hint("idempotentHint")
                    || gate.authority.policy().calls_idempotent(&door.name, &name),
                server: door.name.clone(),
                own_name: name.into(),
            });
        }
        Ok(tools)
    }

    pub async fn with_tools<T>(&self, read: impl FnOnce(&[ListedTool]) -> T) -> T {
        read(&self.toolset().await.tools)
    }

    pub async fn is_idempotent(&self, name: &str) -> bool {
        self.toolset().await.find(name).is_some_and(|tool| tool.is_idempotent)
    }

    /// Notes that a call may have run already.
    pub async fn doubt(&self, name: &str, arguments: &Value) {
        let (toolset, arguments) = (self.toolset().await, arguments.to_string());
        // With its server down, the tool is known only by the name that it was called by.
        let unprefixed = name.split_once('/').or(name.split_once("__")).map(|(_, tool)| tool);
        let names = toolset
            .find(name)
            .map_or([Some(name), unprefixed], |tool| [Some(&tool.own_name), None]);
        let arguments =
            Json::parse(arguments.as_bytes(), Strictness::LENIENT).unwrap_or(Json::NULL);
        self.own.session.gate.authority.with_run(|run| {
            names.into_iter().flatten().for_each(|tool| run.doubt(tool, arguments))
        });
    }

    /// `name` is a listed one, or `server/tool`.
    pub async fn admit(&self, name: &str, arguments: &Value) -> Result<Admitted<'_>, CallFailure> {
        let toolset = self.toolset().await;
        let tool = toolset.find(name);
        if let (None, Some(trouble)) = (tool, &toolset.trouble) {
            return Err(CallFailure::NotSent(trouble.clone()));
        }
        let door = tool
            .and_then(|tool| self.servers.iter().find(|door| door.name == tool.server))
            .unwrap_or(&self.own);
        let (own_name, arguments) =
            (tool.map_or(name, |tool| &tool.own_name), arguments.to_string());
        match door
            .admit(
                method::CALL_TOOL,
                &format!(r#""name":{},"arguments":{arguments}"#, json::quote(own_name)),
            )
            .await?
        {
            Admitted::Cleared(_) if tool.is_none() => {
                Err(CallFailure::Failed(format!("No server has a tool named `{name}`.")))
            }
            admitted => Ok(admitted),
        }
    }

    /// With one server, it need not be named.
    pub async fn admit_read(
        &self,
        server: Option<&str>,
        uri: &str,
    ) -> Result<Admitted<'_>, CallFailure> {
        let door = self
            .servers
            .iter()
            .find(|door| server.map_or(self.servers.len() == 1, |server| door.name == server));
        let door = door.ok_or_else(|| {
            CallFailure::Failed("`server` must name one of the worker's servers.".into())
        })?;
        door.admit(method::READ_RESOURCE, &format!(r#""uri":{}"#, json::quote(uri))).await
    }
}

impl ListedTool {
    pub fn is_delegation(&self) -> bool {
        self.server == OWN_SERVER
    }
}

impl Toolset {
    fn find(&self, name: &str) -> Option<&ListedTool> {
        self.tools.iter().find(|tool| {
            tool.name == name || name.split_once('/') == Some((&tool.server, &tool.own_name))
        })
    }
}
