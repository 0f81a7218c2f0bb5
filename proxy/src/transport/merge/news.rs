//! What members say unasked: notifications, and questions for the client.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use ferrule_engine::json::{self, Json};
use serde_json::{Map, Value, json};
use tokio::sync::oneshot;

use super::{Member, Merge, lists::Subject};
use crate::{
    limits::{MAX_IN_FLIGHT, WAIT_FOR_CLIENT},
    mcp::{Fault, Field, Id, MODERN, Message, meta, method, write},
    transport::line,
};

const ACKNOWLEDGED: &str = "notifications/subscriptions/acknowledged";

#[derive(Default)]
pub(super) struct News {
    last_id: i64,
    /// Members count their ids alike, so the client gets the merge's own.
    questions: HashMap<Id, Asker>,
    /// A modern client's open `subscriptions/listen` requests, with what each wants.
    subscriptions: HashMap<Id, Map<String, Value>>,
}

enum Asker {
    Member(Arc<Member>, Id),
    Merge(oneshot::Sender<Result<String, String>>),
}

struct Subscription<'a>(&'a Merge, &'a Id);

impl Drop for Subscription<'_> {
    fn drop(&mut self) {
        self.0.news.lock().subscriptions.remove(self.1);
    }
}

/// Withdraws the merge's own question if it is dropped unanswered.
struct Question<'a>(&'a Arc<Merge>, &'a Id);

impl Drop for Question<'_> {
    fn drop(&mut self) {
        if self.0.news.lock().questions.remove(self.1).is_some() {
            let (merge, cancellation) =
                (self.0.clone(), write::cancellation(self.1, "no longer wanted"));
            tokio::spawn(async move { merge.tell_client(cancellation).await });
        }
    }
}

impl News {
    fn open(&mut self, asker: Asker) -> Option<Id> {
        self.last_id += 1;
        let id = (self.questions.len() < MAX_IN_FLIGHT).then_some(Id::Integer(self.last_id))?;
        self.questions.insert(id.clone(), asker);
        Some(id)
    }
}

impl Merge {
    /// Only a legacy client that has shaken hands takes requests, and notifications about no request.
    fn has_session(&self) -> bool {
        self.guest.get().is_some_and(|guest| {
            guest.revision != MODERN
                && (self.inlet.session.revision().is_some() || !*self.is_ready.borrow())
        })
    }

    pub(super) async fn hear(self: &Arc<Self>, member: &Arc<Member>, message: &Message<'_>) {
        let (name, text) =
            (message.method.as_deref().unwrap_or_default(), message.whole.text().as_bytes());
        let changed = Subject::ALL.into_iter().find(|subject| name == changed(*subject));
        let with_id = |written: Option<Json<'_>>, id: &Id| {
            Bytes::from(json::splice(
                text,
                written.map(|written| (written, id.to_json())).as_slice(),
            ))
        };
        let frame = match (message.request_id(), changed) {
            (Some(own), _) => {
                let wants_client = self.has_session() && name != method::PING;
                let Some(id) = wants_client
                    .then(|| self.news.lock().open(Asker::Member(member.clone(), own.clone())))
                    .flatten()
                else {
                    // Not awaited, as a server that is not reading would hold up its own answers.
                    return member.line().into_iter().for_each(|line| {
                        _ = tokio::spawn(line::reply(
                            line.wire.clone(),
                            own.clone(),
                            name == method::PING,
                        ))
                    });
                };
                with_id(message.written_id, &id)
            }
            (None, Some(subject)) => return self.announce(subject).await,
            (None, None) if name == method::CANCELLED => {
                let written = message.field(Field::RequestId);
                let is_it = |asker: &Asker| matches!(asker, Asker::Member(asking, own) if Arc::ptr_eq(asking, member) && Some(own) == written.and_then(Id::read).as_ref());
                let Some((id, _)) =
                    self.news.lock().questions.extract_if(|_, asker| is_it(asker)).next()
                else {
                    return;
                };
                with_id(written, &id)
            }
            (None, None) if message.meta(meta::SUBSCRIPTION).is_some() => return,
            (None, None)
                if name == method::PROGRESS
                    || self.has_session()
                    || member.line().is_ok_and(|line| line.is_modern()) =>
            {
                Bytes::copy_from_slice(text)
            }
            (None, None) => return,
        };
        if *self.is_ready.borrow() {
            return self.tell_client(frame).await;
        }
        // A question is kept until the client's handshake is over. A log line is not worth that.
        if message.request_id().is_some() {
            let (merge, mut is_ready) = (Arc::downgrade(self), self.is_ready.subscribe());
            tokio::spawn(async move {
                is_ready.wait_for(|is_ready| *is_ready).await.ok()?;
                merge.upgrade()?.tell_client(frame).await;
                Some(())
            });
        }
    }

    pub(super) async fn announce(&self, subject: Subject) {
        let wanted = format!("{}ListChanged", subject.capability());
        let subscribed: Vec<Id> = self
            .news
            .lock()
            .subscriptions
            .iter()
            .filter(|(_, wants)| wants.contains_key(&wanted))
            .map(|(id, _)| id.clone())
            .collect();
        let in_session = (self.has_session() && *self.is_ready.borrow()).then(|| "{}".into());
        for params in subscribed
            .iter()
            .map(|id| format!("{{{}}}", subscription_meta(id)))
            .chain(in_session)
            .collect::<Vec<String>>()
        {
            self.tell_client(write::notification(&changed(subject), &params)).await;
        }
    }

    /// It stays open until the client cancels it.
    pub(super) async fn serve_subscription(
        &self,
        id: &Id,
        params: Json<'_>,
    ) -> Result<Bytes, Fault> {
        let asked = params.get("notifications").into_iter().flat_map(Json::members);
        let is_known = |key: &str| {
            Subject::ALL
                .iter()
                .any(|subject| key.strip_suffix("ListChanged") == Some(subject.capability()))
        };
        let wants: Map<String, Value> = asked
            .filter(|(key, value)| is_known(key) && value.is_true())
            .map(|(key, _)| (key.into(), true.into()))
            .collect();
        self.tell_client(write::notification(
            ACKNOWLEDGED,
            &format!(r#"{{{},"notifications":{}}}"#, subscription_meta(id), json!(wants)),
        ))
        .await;
        self.news.lock().subscriptions.insert(id.clone(), wants);
        let _open = Subscription(self, id);
        std::future::pending().await
    }

    /// `question` is a modern server's `{method, params}`. Returns the client's result.
    pub(super) async fn ask_client(self: &Arc<Self>, question: Json<'_>) -> Result<String, Fault> {
        let (sender, answer) = oneshot::channel();
        let id = self.has_session().then(|| self.news.lock().open(Asker::Merge(sender))).flatten();
        let id = id.ok_or_else(|| {
            Fault::lost("the server wants input, and this client cannot be asked")
        })?;
        let mut params: Map<String, Value> = question
            .get("params")
            .and_then(|params| serde_json::from_str(params.text()).ok())
            .unwrap_or_default();
        if params.get("mode") == Some(&json!("url")) {
            params.entry("elicitationId").or_insert(id.to_json().into());
        }
        let _open = Question(self, &id);
        let name = question.get("method").unwrap_or(Json::NULL).text();
        self.tell_client(
            format!(
                r#"{{"jsonrpc":"2.0","id":{},"method":{name},"params":{}}}"#,
                id.to_json(),
                json!(params)
            )
            .into(),
        )
        .await;
        let answer = tokio::time::timeout(WAIT_FOR_CLIENT, answer)
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| Fault::lost("the client did not answer the server's question"))?;
        answer.map_err(|error| {
            Fault::lost(format!(
                "the client did not give the input that the server wants ({error:.200})"
            ))
        })
    }

    pub(super) async fn pass_answer(&self, answer: &Message<'_>) {
        let asker = answer.id.as_ref().and_then(|id| self.news.lock().questions.remove(id));
        let payload = answer.payload.unwrap_or(Json::NULL).text();
        match asker {
            Some(Asker::Merge(waiter)) => {
                _ = waiter.send(if answer.is_error {
                    Err(payload.into())
                } else {
                    Ok(payload.into())
                })
            }
            Some(Asker::Member(member, id)) => {
                let Ok(line) = member.line() else { return };
                line::tell(
                    &line.wire,
                    if answer.is_error {
                        write::error(&id, payload)
                    } else {
                        write::result(&id, payload)
                    },
                )
                .await;
            }
            None => {}
        }
    }
}

fn changed(subject: Subject) -> String {
    format!("notifications/{}/list_changed", subject.capability())
}

fn subscription_meta(id: &Id) -> String {
    format!(r#""_meta":{{"{}":{}}}"#, meta::SUBSCRIPTION, id.to_json())
}
