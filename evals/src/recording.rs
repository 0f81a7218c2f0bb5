//! A model's recorded turns, and a provider on loopback that says them again in their order.

use std::{
    collections::{HashMap, VecDeque},
    convert::Infallible,
    net::Ipv4Addr,
    path::Path,
    sync::Arc,
};

use bytes::Bytes;
use ferrule_api::runs::Step;
use http::{Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::{net::TcpListener, task::JoinSet};

use crate::{Result, said, suite::json_lines};

const VERSION: u32 = 1;

/// A line of a recording: a stored format.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    version: u32,
    task_id: String,
    turns: Vec<Turn>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Turn {
    text: String,
    tool_calls: Vec<ToolCall>,
    input_tokens: u64,
    output_tokens: u64,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ToolCall {
    name: String,
    arguments: Value,
}

/// It stops when it is dropped.
pub(crate) struct Provider {
    pub(crate) url: String,
    _serving: JoinSet<()>,
}

pub(crate) fn read(path: &Path) -> Result<HashMap<String, Vec<Turn>>> {
    let lines: Vec<Line> =
        json_lines(path).map_err(|why| format!("{why}; --record makes a recording"))?;
    match lines.iter().all(|line| line.version == VERSION) {
        true => Ok(lines.into_iter().map(|line| (line.task_id, line.turns)).collect()),
        false => Err(format!(
            "{} is of a version that this Ferrule does not know; upgrade it",
            path.display()
        )),
    }
}

pub(crate) fn write(path: &Path, tasks: impl Iterator<Item = (String, Vec<Turn>)>) -> Result<()> {
    let line = |(task_id, turns)| {
        serde_json::to_string(&Line { version: VERSION, task_id, turns })
            .map(|line| line + "\n")
            .map_err(said)
    };
    std::fs::write(path, tasks.map(line).collect::<Result<String>>()?)
        .map_err(|error| format!("cannot write {}: {error}", path.display()))
}

impl Turn {
    /// `None` for a step that is not a model's answer. It is as people see it: redacted, and cut to 16 KiB.
    pub(crate) fn of(step: &Step) -> Option<Self> {
        let said: Self =
            serde_json::from_str(step.output.as_ref().filter(|_| step.step_type == "llm")?.get())
                .ok()?;
        Some(Self { input_tokens: step.input_tokens, output_tokens: step.output_tokens, ..said })
    }

    fn answer(&self, is_anthropics: bool) -> Value {
        // An answer with no input would be charged by estimate.
        let (input, output) = (self.input_tokens.max(1), self.output_tokens);
        let calls = self.tool_calls.iter().zip((1..).map(|number| format!("call_{number}")));
        if is_anthropics {
            let calls = calls.map(|(call, id)| json!({"type": "tool_use", "id": id, "name": call.name, "input": call.arguments}));
            let content: Value =
                [json!({"type": "text", "text": self.text})].into_iter().chain(calls).collect();
            return json!({"content": content, "usage": {"input_tokens": input, "output_tokens": output}});
        }
        let calls = calls.map(|(call, id)| json!({"id": id, "type": "function", "function": {"name": call.name, "arguments": call.arguments.to_string()}}));
        let message = json!({"content": self.text, "tool_calls": calls.collect::<Value>()});
        json!({"choices": [{"message": message}], "usage": {"prompt_tokens": input, "completion_tokens": output}})
    }
}

impl Provider {
    pub(crate) async fn saying(turns: Vec<Turn>) -> Result<Self> {
        let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(said)?;
        let (url, turns) = (
            format!("http://{}/v1", socket.local_addr().map_err(said)?),
            Arc::new(Mutex::new(VecDeque::from(turns))),
        );
        let mut serving = JoinSet::new();
        serving.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = socket.accept().await {
                let turns = turns.clone();
                let service = service_fn(move |request| answer(request, turns.lock().pop_front()));
                connections
                    .spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
        Ok(Self { url, _serving: serving })
    }
}

async fn answer(
    request: Request<Incoming>,
    turn: Option<Turn>,
) -> std::result::Result<Response<Full<Bytes>>, Infallible> {
    let (head, mut body) = request.into_parts();
    while let Some(Ok(_)) = body.frame().await {}
    let (status, answer) = match turn {
        Some(turn) => (StatusCode::OK, turn.answer(head.uri.path().ends_with("/messages"))),
        None => (
            StatusCode::BAD_REQUEST,
            json!({"error": {"message": "the recording has no further turn; make a new one with --record"}}),
        ),
    };
    let mut response = Response::new(Full::from(answer.to_string()));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, http::HeaderValue::from_static("application/json"));
    Ok(response)
}
