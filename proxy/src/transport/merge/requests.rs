//! What the client says: answered here, or handed to the member whose it is.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use ferrule_engine::json::{self, DEEPEST, Json};
use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{Member, Merge, lists::Subject, translate};
use crate::{
    mcp::{Fault, Field, Frame, Id, LEGACY, MODERN, Message, REVISIONS, Sender, method, write},
    transport::line::{self, Guest},
};

const INSTRUCTIONS_WAIT: Duration = Duration::from_secs(5);
const MAX_INPUT_ROUNDS: usize = 16;
const COMPLETE: &str = "completion/complete";
const SET_LEVEL: &str = "logging/setLevel";
const ROOTS_CHANGED: &str = "notifications/roots/list_changed";
const ABOUT_A_RESOURCE: [&str; 3] =
    [method::READ_RESOURCE, "resources/subscribe", "resources/unsubscribe"];
const INVALID_PARAMS: i32 = -32602;
const NO_SUCH_RESOURCE: i32 = -32002;
const UNSUPPORTED_VERSION: i32 = -32022;

impl Merge {
    /// Returns the answer, if it is a request.
    pub(super) async fn take(self: &Arc<Self>, message: &Message<'_>) -> Option<Bytes> {
        let Some(id) = message.request_id() else {
            match message.method.as_deref() {
                None => self.pass_answer(message).await,
                Some(method::INITIALIZED) => _ = self.is_ready.send_replace(true),
                Some(ROOTS_CHANGED) => {
                    let legacy = self
                        .members
                        .iter()
                        .filter_map(|member| member.line().ok())
                        .filter(|line| line.wire.session().revision().is_some());
                    join_all(
                        legacy
                            .map(|line| {
                                line::tell(&line.wire, write::notification(ROOTS_CHANGED, "{}"))
                            })
                            .collect::<Vec<_>>(),
                    )
                    .await;
                }
                Some(_) => {}
            }
            return None;
        };
        Some(self.answer(id, message).await.unwrap_or_else(|fault| fault.response(id)))
    }

    async fn answer(self: &Arc<Self>, id: &Id, request: &Message<'_>) -> Result<Bytes, Fault> {
        let (name, revision) = (request.method.as_deref().unwrap_or_default(), request.revision());
        if let Some(requested) = revision.as_ref().filter(|revision| **revision != MODERN) {
            let data = json!({"supported": REVISIONS, "requested": requested});
            return Ok(write::error(
                id,
                &json!({"code": UNSUPPORTED_VERSION, "message": "Unsupported protocol version", "data": data}),
            ));
        }
        let is_modern = revision.is_some();
        match (name, is_modern) {
            // At once and with no server started, since some clients ask in a process of its own.
            (method::DISCOVER, true) => {
                return Ok(translate::cacheable(
                    id,
                    &format!(
                        r#""supportedVersions":{},"capabilities":{}"#,
                        json!(REVISIONS),
                        capabilities(true)
                    ),
                    true,
                ));
            }
            (method::INITIALIZE, false) => {
                return Ok(write::result(id, &self.initialize(request).await));
            }
            (method::PING, false) => return Ok(write::result(id, "{}")),
            _ => self.welcome(Guest {
                revision: if is_modern { MODERN } else { LEGACY },
                capabilities: json!({}),
            }),
        }
        // A client that skips `initialized` must not leave a server's question waiting.
        self.is_ready.send_if_modified(|is_ready| !std::mem::replace(is_ready, true));
        if let Some(subject) = Subject::ALL.into_iter().find(|subject| subject.method() == name) {
            let items = write::array(&self.list(subject).await);
            return Ok(translate::cacheable(
                id,
                &format!(r#""{}":{}"#, subject.key(), String::from_utf8_lossy(&items)),
                is_modern,
            ));
        }
        let params = request.payload.unwrap_or(Json::EMPTY_OBJECT);
        let about = if name == COMPLETE { params.get("ref").unwrap_or(Json::NULL) } else { params };
        let (written_name, uri) = (about.get("name"), about.get("uri").and_then(Json::as_str));
        let public = written_name.and_then(Json::as_str).unwrap_or_default();
        let (member, own_name) = match (name, uri) {
            (method::LISTEN, _) if is_modern => return self.serve_subscription(id, params).await,
            (SET_LEVEL, _) if !is_modern => {
                let set = async |member: &Arc<Member>| {
                    let greeted = member.line().ok()?.greeted().await.ok()?;
                    (greeted.offers("logging") && !greeted.is_modern())
                        .then(|| member.request(SET_LEVEL, params.text()))?
                        .await
                        .ok()
                };
                let _ = timeout(
                    INSTRUCTIONS_WAIT,
                    join_all(self.members.iter().map(set).collect::<Vec<_>>()),
                )
                .await;
                return Ok(write::result(id, "{}"));
            }
            (method::CALL_TOOL, _) => match self.owner(Subject::Tools, &public).await {
                Some((member, own)) => (member, Some(own)),
                None => return Ok(self.refuse_unknown(id, &public, request, is_modern)),
            },
            (method::GET_PROMPT, _) | (COMPLETE, None) => {
                match self.owner(Subject::Prompts, &public).await {
                    Some((member, own)) => (member, Some(own)),
                    None => {
                        return Ok(write::error(
                            id,
                            &json!({"code": INVALID_PARAMS, "message": "No server has this prompt."}),
                        ));
                    }
                }
            }
            (_, uri) if name == COMPLETE || ABOUT_A_RESOURCE.contains(&name) => {
                match self.owner_of_resource(&uri.unwrap_or_default()).await {
                    Some(member) => (member, None),
                    None => {
                        return Ok(write::error(
                            id,
                            &json!({"code": if is_modern { INVALID_PARAMS } else { NO_SUCH_RESOURCE }, "message": "No server has this resource."}),
                        ));
                    }
                }
            }
            _ => return Ok(write::no_such_method(id)),
        };
        let renamed = json::splice(
            params.text().as_bytes(),
            written_name.zip(own_name.as_deref().map(json::quote)).as_slice(),
        );
        self.relay(member, id, name, Json::parse(&renamed, translate::DEEP)?, is_modern).await
    }

    /// A legacy client knows no `input_required`, so the server's questions are put to it one by one.
    async fn relay(
        self: &Arc<Self>,
        member: &Member,
        id: &Id,
        name: &str,
        params: Json<'_>,
        is_modern: bool,
    ) -> Result<Bytes, Fault> {
        let (to_modern, mut inputs) = (member.line()?.greeted().await?.is_modern(), String::new());
        for _ in 0..MAX_INPUT_ROUNDS {
            let answer = member
                .request(name, &translate::params(params, &inputs, to_modern, self.guest.get()))
                .await?;
            let frame = Frame::read(&answer, Sender::Server, DEEPEST)?;
            let answer =
                frame.messages().first().ok_or_else(|| Fault::lost("its answer is empty"))?;
            if is_modern || answer.text(Field::ResultType).as_deref() != Some("input_required") {
                answer.payload.inspect(|result| self.note_links(member, *result));
                return Ok(translate::answer(id, name, answer, is_modern));
            }
            let mut given = Vec::new();
            for (key, question) in answer
                .field(Field::InputRequests)
                .into_iter()
                .flat_map(Json::members)
                .collect::<Vec<_>>()
            {
                given.push(format!("{}:{}", json::quote(&key), self.ask_client(question).await?));
            }
            let state = answer
                .field(Field::RequestState)
                .map(|state| format!(r#""requestState":{},"#, state.text()));
            inputs = format!(
                r#"{}"inputResponses":{{{}}},"#,
                state.unwrap_or_default(),
                given.join(",")
            );
        }
        Err(Fault::lost(format!("the server asked for input more than {MAX_INPUT_ROUNDS} times")))
    }

    fn refuse_unknown(&self, id: &Id, name: &str, call: &Message<'_>, is_modern: bool) -> Bytes {
        let down: Vec<&str> = self
            .members
            .iter()
            .filter(|member| member.trouble.lock().is_some())
            .map(|member| member.gate.server())
            .collect();
        let hint = if down.is_empty() {
            String::new()
        } else {
            format!(" These servers are not available: {}.", down.join(", "))
        };
        let message = format!("No server has a tool of this name. Use a tool from the list.{hint}");
        let decision = self.inlet.session.gate.refuse_unknown(
            name,
            call.field(Field::Arguments).unwrap_or(Json::EMPTY_OBJECT),
            message,
        );
        write::refusal(id, true, &decision, is_modern)
    }

    /// The first client to say who it is decides how the members are greeted.
    fn welcome(&self, guest: Guest) {
        let guest = self.guest.get_or_init(|| guest);
        for line in self.members.iter().filter_map(|member| member.line().ok()) {
            line.guest.get_or_init(|| guest.clone());
        }
    }

    async fn initialize(&self, request: &Message<'_>) -> Value {
        let asked = request.text(Field::ProtocolVersion).unwrap_or_default();
        let revision = REVISIONS
            .into_iter()
            .find(|known| *known == asked && *known != MODERN)
            .unwrap_or(LEGACY);
        self.welcome(Guest {
            revision,
            capabilities: translate::capabilities(
                request.payload.and_then(|params| params.get("capabilities")),
            ),
        });
        // As tasks, so that a slow member's start is not cut off.
        let greet = |member: &Arc<Member>| {
            let member = member.clone();
            let instructions = async move {
                let said = member
                    .line()
                    .ok()?
                    .greeted()
                    .await
                    .ok()?
                    .about
                    .get("instructions")?
                    .as_str()?;
                Some(format!("From the server `{}`:\n{said}", member.gate.server()))
            };
            timeout(INSTRUCTIONS_WAIT, tokio::spawn(instructions))
        };
        let said: Vec<String> = join_all(self.members.iter().map(greet).collect::<Vec<_>>())
            .await
            .into_iter()
            .flatten()
            .flatten()
            .flatten()
            .collect();
        let mut result = json!({"protocolVersion": revision, "capabilities": capabilities(false), "serverInfo": line::client()});
        result
            .as_object_mut()
            .filter(|_| !said.is_empty())
            .map(|result| result.insert("instructions".into(), said.join("\n\n").into()));
        result
    }
}

/// All that a member might offer, since one may come up later.
fn capabilities(is_modern: bool) -> Value {
    let changing = json!({"listChanged": true});
    json!({"tools": changing, "prompts": changing, "resources": {"listChanged": true, "subscribe": !is_modern}, "completions": {}, "logging": {}})
}
