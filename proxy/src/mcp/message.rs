//! A view of one JSON-RPC message, made in the pass that checks it.

use std::borrow::Cow;

use ferrule_engine::{
    json::{Json, Kind, Strictness},
    text::{self, same_but_for_case},
};

use super::{Fault, Id, meta, method};
use crate::limits::{MAX_BATCH, MAX_ID_BYTES};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sender {
    Client,
    Server,
}

/// The members of `params`, `result` or `error` that the proxy reads.
#[derive(Clone, Copy)]
pub(crate) enum Field {
    Name,
    Arguments,
    Uri,
    Meta,
    RequestId,
    ProgressToken,
    TaskId,
    Tools,
    NextCursor,
    CacheScope,
    ResultType,
    IsError,
    ProtocolVersion,
    Code,
    RequestState,
    InputRequests,
    InputResponses,
}

/// In the order of [`Field`].
const FIELDS: [&str; 17] = [
    "name",
    "arguments",
    "uri",
    "_meta",
    "requestId",
    "progressToken",
    "taskId",
    "tools",
    "nextCursor",
    "cacheScope",
    "resultType",
    "isError",
    "protocolVersion",
    "code",
    "requestState",
    "inputRequests",
    "inputResponses",
];
const ENVELOPE: [&str; 6] = ["jsonrpc", "id", "method", "params", "result", "error"];
const GOVERNED: [&str; 8] = [
    method::CALL_TOOL,
    method::LIST_TOOLS,
    method::READ_RESOURCE,
    method::GET_PROMPT,
    method::SAMPLE,
    method::ELICIT,
    method::TASK_GET,
    method::TASK_RESULT,
];

/// What a transport carries at once: one message, or a batch.
#[expect(
    clippy::large_enum_variant,
    reason = "the large one is the usual one, and lives on the stack"
)]
pub(crate) enum Frame<'a> {
    One(Message<'a>),
    Batch(Vec<Message<'a>>),
}

impl<'a> Frame<'a> {
    pub(crate) fn read(bytes: &'a [u8], sender: Sender, max_depth: usize) -> Result<Self, Fault> {
        // A server's own data may repeat keys: what is inspected of it is read whole.
        let strictness = Strictness { max_depth, unique_keys: sender == Sender::Client };
        if bytes.trim_ascii_start().first() != Some(&b'[') {
            return Message::read(bytes, sender, strictness).map(Self::One);
        }
        let items: Vec<Json<'_>> =
            Json::parse(bytes, strictness)?.items().take(MAX_BATCH + 1).collect();
        if !(1..=MAX_BATCH).contains(&items.len()) {
            return Err(Fault::invalid(format!("a batch holds from 1 to {MAX_BATCH} messages")));
        }
        let read = |item: Json<'a>| Message::read(item.text().as_bytes(), sender, strictness);
        items.into_iter().map(read).collect::<Result<_, _>>().map(Self::Batch)
    }

    pub(crate) fn messages(&self) -> &[Message<'a>] {
        match self {
            Self::One(message) => std::slice::from_ref(message),
            Self::Batch(messages) => messages,
        }
    }

    pub(crate) fn is_batch(&self) -> bool {
        matches!(self, Self::Batch(_))
    }
}

pub(crate) struct Message<'a> {
    pub(crate) whole: Json<'a>,
    pub(crate) id: Option<Id>,
    pub(crate) written_id: Option<Json<'a>>,
    /// `None` for a response.
    pub(crate) method: Option<Cow<'a, str>>,
    /// `params`, `result` or `error`.
    pub(crate) payload: Option<Json<'a>>,
    pub(crate) is_error: bool,
    fields: [Option<Json<'a>>; FIELDS.len()],
}

impl<'a> Message<'a> {
    fn read(bytes: &'a [u8], sender: Sender, strictness: Strictness) -> Result<Self, Fault> {
        let mut envelope = Slots::new(&ENVELOPE);
        let (mut inner, mut fields) = (Slots::new(&FIELDS), Slots::new(&FIELDS));
        let whole = Json::parse_outline(bytes, strictness, |depth, key, value| {
            if depth == 2 {
                return inner.offer(&key, value);
            }
            envelope.offer(&key, value);
            if value.kind() == Kind::Object {
                let its_fields = std::mem::replace(&mut inner, Slots::new(&FIELDS));
                if matches!(&*key, "params" | "result" | "error") {
                    fields = its_fields;
                }
            }
        })?;
        envelope.unambiguous()?;
        let [jsonrpc, written_id, method, params, result, error] = envelope.values;
        let not_null = |value: &Json<'_>| value.kind() != Kind::Null;
        let error = error.filter(not_null);
        let result = result.filter(|result| error.is_none() || not_null(result));
        let payload = match (method, result, error) {
            // Servers' JSON log lines have keys such as `method` and `error` too.
            _ if sender == Sender::Server
                && jsonrpc.is_none()
                && (method.is_some() || written_id.is_none()) =>
            {
                return Err(Fault::invalid("it is not JSON-RPC"));
            }
            (Some(_), None, None) => params,
            (None, Some(answer), None) | (None, None, Some(answer)) if params.is_none() => {
                Some(answer)
            }
            _ => {
                return Err(Fault::invalid(
                    "it needs exactly one of `method`, `result` and `error`",
                ));
            }
        };
        let method = method.map(read_method).transpose()?;
        if method.as_deref().is_some_and(|method| GOVERNED.contains(&method)) || fields.repeated {
            fields.unambiguous()?;
        }
        let bad_id = || {
            Fault::invalid(format!("an id is a number or a string of up to {MAX_ID_BYTES} bytes"))
        };
        let id = written_id.map(|id| Id::read(id).ok_or_else(bad_id)).transpose()?;
        Ok(Self {
            whole,
            id,
            written_id,
            method,
            payload,
            is_error: error.is_some(),
            fields: fields.values,
        })
    }

    pub(crate) fn is(&self, method: &str) -> bool {
        self.method.as_deref() == Some(method)
    }

    /// The id, if this message expects an answer.
    pub(crate) fn request_id(&self) -> Option<&Id> {
        self.method.as_ref().and(self.id.as_ref())
    }

    pub(crate) fn field(&self, field: Field) -> Option<Json<'a>> {
        self.fields.get(field as usize).copied().flatten()
    }

    pub(crate) fn text(&self, field: Field) -> Option<Cow<'a, str>> {
        self.field(field)?.as_str()
    }

    pub(crate) fn meta(&self, key: &str) -> Option<Json<'a>> {
        self.field(Field::Meta)?.get(key)
    }

    /// The revision that a request of 2026-07-28 or later carries. Older ones carry none.
    pub(crate) fn revision(&self) -> Option<Cow<'a, str>> {
        self.meta(meta::VERSION)?.as_str()
    }

    /// The tool, prompt, resource or task that a request is about.
    pub(crate) fn subject(&self) -> Option<Cow<'a, str>> {
        match self.method.as_deref()? {
            method::CALL_TOOL | method::GET_PROMPT => self.text(Field::Name),
            method::READ_RESOURCE => self.text(Field::Uri),
            method::TASK_GET | "tasks/update" | "tasks/cancel" => self.text(Field::TaskId),
            _ => None,
        }
    }
}

fn read_method(value: Json<'_>) -> Result<Cow<'_, str>, Fault> {
    let method = value.as_str().ok_or_else(|| Fault::invalid("`method` is not a string"))?;
    if GOVERNED.contains(&&*method) {
        return Ok(method);
    }
    // What a forgiving server would make of it: trimmed, cut at a NUL, in any case.
    let loosely = method.split('\0').next().unwrap_or_default();
    let loosely =
        loosely.trim_matches(|c: char| c.is_whitespace() || c == '/' || text::is_hidden(c));
    match GOVERNED.iter().find(|governed| same_but_for_case(loosely, governed)) {
        Some(governed) => {
            Err(Fault::invalid(format!("its method could be taken for `{governed}`; spell it so")))
        }
        None => Ok(method),
    }
}

/// The values of an object's known keys, and whether another reader could pick different ones.
struct Slots<'a, const N: usize> {
    names: &'static [&'static str; N],
    values: [Option<Json<'a>>; N],
    ambiguous: Option<&'static str>,
    repeated: bool,
}

impl<'a, const N: usize> Slots<'a, N> {
    fn new(names: &'static [&'static str; N]) -> Self {
        Self { names, values: [None; N], ambiguous: None, repeated: false }
    }

    fn offer(&mut self, key: &str, value: Json<'a>) {
        if let Some((name, slot)) =
            self.names.iter().zip(&mut self.values).find(|(name, _)| **name == key)
        {
            if slot.replace(value).is_some() {
                (self.ambiguous, self.repeated) = (Some(*name), true);
            }
        } else if let Some(name) = self.names.iter().find(|name| same_but_for_case(key, name)) {
            self.ambiguous = Some(name);
        }
    }

    fn unambiguous(&self) -> Result<(), Fault> {
        match self.ambiguous {
            None => Ok(()),
            Some(name) if self.repeated => {
                Err(Fault::invalid(format!("the key `{name}` appears twice")))
            }
            Some(name) => {
                Err(Fault::invalid(format!("a key differs from `{name}` only in letter case")))
            }
        }
    }
}
