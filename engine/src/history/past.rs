//! One call, from a journal's record or from a line that a person wrote.

use std::borrow::Cow;

use jiff::Timestamp;
use serde::de::{DeserializeOwned, IntoDeserializer, value};

use crate::{
    Call, Digest, Effect, Framing, Lease, Method, Millis, Reason, Usage,
    json::{Json, Kind, Strictness},
};

const FIELDS: [&str; 19] = [
    "kind",
    "tool",
    "arguments",
    "result",
    "run",
    "agent",
    "server",
    "method",
    "time",
    "approved",
    "stream",
    "seq",
    "charged",
    "outcome",
    "result_bytes",
    "details",
    "operation",
    "context",
    "profile",
];
const OF_DECISION: [&str; 6] =
    ["reason_code", "matched", "findings", "request_hash", "policy_hash", "provenance_id"];
/// Refusals that say nothing of any policy.
const MISHAPS: [Reason; 6] = [
    Reason::Unreadable,
    Reason::JournalUnavailable,
    Reason::StateUnavailable,
    Reason::PolicyUnavailable,
    Reason::AgentPaused,
    Reason::Unmeterable,
];

pub struct Past<'a> {
    pub run: Cow<'a, str>,
    pub agent: Option<Cow<'a, str>>,
    pub server: Cow<'a, str>,
    /// `None` for a call to a model.
    pub(super) method: Option<Method>,
    pub tool: Cow<'a, str>,
    pub(super) arguments: Json<'a>,
    operation: Option<Cow<'a, str>>,
    context: Json<'a>,
    profile: Option<Cow<'a, str>>,
    pub time: Option<Millis>,
    pub(super) result: Json<'a>,
    pub(super) approved: bool,
    pub(super) recorded: Option<Recorded<'a>>,
}

/// What a proxy made of it at the time.
pub(super) struct Recorded<'a> {
    pub(super) reason: Reason,
    matched: Json<'a>,
    pub(super) findings: Json<'a>,
    hashes: [Json<'a>; 3],
    place: [Json<'a>; 2],
    pub(super) charged: Json<'a>,
    pub(super) outcome: Cow<'a, str>,
    pub(super) result_bytes: usize,
    whole_outcome: Json<'a>,
}

impl<'a> Past<'a> {
    /// `None` for a record of something other than a call. `outcome` is a call's outcome record.
    pub fn read(line: &'a str, outcome: Option<&'a str>) -> Result<Option<Self>, String> {
        let (mut fields, mut inner, mut decision) =
            ([Json::NULL; FIELDS.len()], [Json::NULL; 6], [Json::NULL; 6]);
        let put = |slots: &mut [Json<'a>], names: &[&str], key: &str, value| {
            slots
                .iter_mut()
                .zip(names)
                .find(|(_, name)| **name == key)
                .map(|(slot, _)| *slot = value)
        };
        let mut is_misnamed = false;
        let strictness = Strictness { max_depth: crate::json::DEEPEST, ..Strictness::STRICT };
        Json::parse_outline(line.as_bytes(), strictness, |depth, key, value| {
            match (depth, &*key) {
                (2, key) => _ = put(&mut inner, &OF_DECISION, key, value),
                (_, "args" | "input" | "params" | "parameters") => {
                    is_misnamed = value.kind() == Kind::Object
                }
                (_, "decision") => decision = std::mem::replace(&mut inner, [Json::NULL; 6]),
                (_, key) => (_, inner) = (put(&mut fields, &FIELDS, key, value), [Json::NULL; 6]),
            }
        })
        .map_err(|why| format!("{why}; write one JSON object a line"))?;
        let [
            kind,
            tool,
            arguments,
            result,
            run,
            agent,
            server,
            method,
            time,
            approved,
            stream,
            seq,
            charged,
            own_outcome,
            result_bytes,
            details,
            operation,
            context,
            profile,
        ] = fields;
        let [reason, matched, findings, request_hash, policy_hash, provenance_id] = decision;
        match (seq.kind(), kind.as_str().as_deref()) {
            // Control's audit holds the journal's record inside its own.
            (Kind::Number, Some(_)) if details.get("decision").is_some() => {
                return Self::read(details.text(), outcome);
            }
            (Kind::Number, Some(kind)) if kind != "call" => return Ok(None),
            _ if tool == Json::NULL && line.contains("\"ferrule_audit_export\"") => {
                return Ok(None);
            }
            _ => {}
        }
        let own = [own_outcome, result_bytes];
        let (whole_outcome, [ending, result_bytes]) =
            outcome.and_then(|record| read_outcome(record, own)).unwrap_or((Json::NULL, own));
        let recorded = word(reason).map(|reason| Recorded {
            reason,
            matched,
            findings,
            hashes: [request_hash, policy_hash, provenance_id],
            place: [stream, seq],
            charged,
            outcome: label(ending),
            result_bytes: result_bytes.text().parse().unwrap_or(0),
            whole_outcome,
        });
        let method = match method.as_str().as_deref() {
            Some("model") if recorded.is_some() => None,
            _ => Some(word(method).unwrap_or(Method::CallTool)),
        };
        let tool = tool.as_str().or_else(|| (method != Some(Method::CallTool)).then(Cow::default));
        let arguments = match arguments.kind() {
            Kind::Null if is_misnamed => {
                return Err("it has no `arguments`; that is the key for them".into());
            }
            Kind::Null => Json::EMPTY_OBJECT,
            Kind::Object => arguments,
            _ if recorded.is_some() => arguments,
            _ => return Err("`arguments` must be an object".into()),
        };
        let read_time =
            || Millis::try_from(time.as_str()?.parse::<Timestamp>().ok()?.as_millisecond()).ok();
        Ok(Some(Self {
            run: label(run),
            agent: agent.as_str(),
            server: label(server),
            method,
            tool: tool.ok_or("it needs `tool`, a string")?,
            arguments,
            operation: operation.as_str(),
            context: if context.kind() == Kind::Object { context } else { Json::EMPTY_OBJECT },
            profile: profile.as_str(),
            time: (time != Json::NULL)
                .then(|| read_time().ok_or("write `time` like 2026-12-20T09:00:00Z"))
                .transpose()?,
            result,
            approved: approved.is_true(),
            recorded,
        }))
    }

    /// As a line to decide afresh, whatever was decided then.
    pub fn without_record(self) -> Self {
        Self { recorded: None, ..self }
    }

    pub(super) fn call(&self) -> Option<Call<'_>> {
        Some(Call {
            method: self.method?,
            server: &self.server,
            name: &self.tool,
            arguments: self.arguments,
            resumes: None,
            framing: Framing {
                operation: self.operation.as_deref().unwrap_or_default(),
                context: self.context,
                profile: self.profile.as_deref(),
            },
        })
    }

    /// The id of the step that it is.
    pub fn id(&self) -> Option<String> {
        let [stream, seq] = self.recorded.as_ref()?.place;
        Some(crate::chain::step_id(&stream.as_str()?, seq.text().parse().ok()?))
    }

    /// By its step's id, or by at least 12 digits of its decision's `provenance_id`.
    pub fn goes_by(&self, id: &str) -> bool {
        let provenance = self.recorded.as_ref().and_then(|recorded| recorded.hashes[2].as_str());
        provenance.is_some_and(|provenance| id.len() >= 12 && provenance.starts_with(id))
            || (id.starts_with("stp_") && self.id().is_some_and(|own| own == id))
    }

    pub fn policy_hash(&self) -> Option<Digest> {
        self.recorded.as_ref()?.hashes[1].as_str()?.parse().ok()
    }

    /// Whether it was decided by something that no draft would change: an outage, a pause, a
    /// worker's doubt, a workflow's question or a delegating agent's policy.
    pub fn is_beyond_policy(&self) -> bool {
        self.recorded.as_ref().is_some_and(|recorded| {
            let is_foreign = |(source, id): (Cow<'_, str>, Cow<'_, str>)| {
                ["worker", "workflow", "delegation"].contains(&&*source) || id == Lease::SHORTAGE
            };
            MISHAPS.contains(&recorded.reason)
                || (recorded.reason != Reason::Allowed
                    && recorded.deciding().map_or(recorded.reason == Reason::RunEnded, is_foreign))
        })
    }

    /// What the policy said, whatever a person then said. A line that is no record was allowed.
    pub(super) fn effect(&self) -> Effect {
        self.recorded.as_ref().map_or(Effect::Allow, |recorded| asked_for(recorded.reason))
    }

    pub(super) fn ran(&self) -> bool {
        self.recorded.as_ref().is_none_or(|recorded| recorded.reason.effect() == Effect::Allow)
    }
}

pub(super) fn asked_for(reason: Reason) -> Effect {
    match reason {
        Reason::Approved | Reason::ApprovalRejected | Reason::ApprovalExpired => Effect::Approve,
        reason => reason.effect(),
    }
}

impl<'a> Recorded<'a> {
    /// The source and id of the strongest verdict.
    pub(super) fn deciding(&self) -> Option<(Cow<'a, str>, Cow<'a, str>)> {
        let verdict = self.matched.items().next()?;
        Some((verdict.get("source")?.as_str()?, verdict.get("id")?.as_str()?))
    }

    pub(super) fn request_hash(&self) -> Option<Digest> {
        self.hashes[0].as_str()?.parse().ok()
    }

    /// By the call and its outcome together.
    pub(super) fn used(&self) -> Usage {
        let usage = |json: Option<Json<'_>>| {
            json.and_then(|json| serde_json::from_str(json.text()).ok()).unwrap_or_default()
        };
        let mut used: Usage = usage(Some(self.charged));
        used.combine(&usage(self.whole_outcome.get("charged")), u64::saturating_add);
        used.combine(&usage(self.whole_outcome.get("refunded")), u64::saturating_sub);
        used
    }

    pub(super) fn result_findings(&self) -> Json<'a> {
        self.whole_outcome.get("findings").unwrap_or(Json::NULL)
    }
}

/// With its `outcome` and its `result_bytes`, or the call's `own` for one that it lacks.
fn read_outcome<'a>(record: &'a str, own: [Json<'a>; 2]) -> Option<(Json<'a>, [Json<'a>; 2])> {
    let [mut outcome, mut result_bytes] = own;
    let whole = Json::parse_outline(record.as_bytes(), Strictness::LENIENT, |depth, key, value| {
        match (depth, &*key) {
            (1, "outcome") => outcome = value,
            (1, "result_bytes") => result_bytes = value,
            _ => {}
        }
    });
    Some((whole.ok()?, [outcome, result_bytes]))
}

fn word<T: DeserializeOwned>(value: Json<'_>) -> Option<T> {
    let text: value::CowStrDeserializer<'_, value::Error> = value.as_str()?.into_deserializer();
    T::deserialize(text).ok()
}

fn label(value: Json<'_>) -> Cow<'_, str> {
    value.as_str().unwrap_or(if value == Json::NULL { "" } else { value.text() }.into())
}
