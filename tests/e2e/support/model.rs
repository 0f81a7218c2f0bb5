//! A scripted model behind Anthropic's Messages and OpenAI's Chat Completions. Like the real ones
//! it refuses a request that is not well formed, and it keeps nothing between requests.

use std::io::{BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::http::{Body, Head};

pub(crate) const PROVIDER_KEY: &str = "the-providers-own-key";
/// What every answer reports: 100 tokens read, of them 60 from a cache, and 10 written.
pub(crate) const CENTS_OF_SONNET: f64 = 0.0288;

#[derive(Clone, Debug)]
pub(crate) struct Asked {
    pub(crate) head: Head,
    pub(crate) text: String,
    pub(crate) body: Value,
    /// How often the model has spoken in this conversation.
    pub(crate) turn: usize,
    /// How many requests came before this one.
    pub(crate) number: usize,
}

#[derive(Clone)]
pub(crate) enum Say {
    Text(String),
    Calls(Vec<(&'static str, Value)>),
    /// A status and a header.
    Fail(u16, &'static str),
    /// Streams this text, and hangs up before the end.
    BreakOff(String),
    /// Streams this text over two seconds.
    Slowly(String),
    /// These events, as they are.
    Events(Vec<Value>),
    Hang,
}

pub(crate) fn text(text: &str) -> Say {
    Say::Text(text.into())
}

pub(crate) fn call(tool: &'static str, arguments: Value) -> Say {
    Say::Calls(vec![(tool, arguments)])
}

pub(crate) struct Model {
    pub(crate) url: String,
    asked: Arc<Mutex<Vec<Asked>>>,
}

impl Model {
    pub(crate) fn start(script: impl Fn(&Asked) -> Say + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let model = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            asked: Arc::default(),
        };
        let (script, log) = (Arc::new(script), model.asked.clone());
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (script, log) = (script.clone(), log.clone());
                std::thread::spawn(move || serve(stream, &*script, &log));
            }
        });
        model
    }

    /// Says each in turn.
    pub(crate) fn saying(turns: Vec<Say>) -> Self {
        Self::start(move |asked| turns[asked.turn].clone())
    }

    pub(crate) fn asked(&self) -> Vec<Asked> {
        self.asked.lock().unwrap().clone()
    }

    pub(crate) fn serve_for<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        point_at(&self.url, command)
    }
}

pub(crate) fn point_at<'a>(url: &str, command: &'a mut Command) -> &'a mut Command {
    command.env("ANTHROPIC_BASE_URL", url).env("OPENAI_BASE_URL", format!("{url}/v1"));
    command.env("ANTHROPIC_API_KEY", PROVIDER_KEY).env("OPENAI_API_KEY", PROVIDER_KEY)
}

impl Asked {
    fn is_anthropic(&self) -> bool {
        self.head.line.contains("/v1/messages")
    }

    fn messages(&self) -> &[Value] {
        self.body["messages"].as_array().map_or(&[], Vec::as_slice)
    }

    pub(crate) fn prompt(&self) -> &str {
        self.messages().iter().find(|message| message["role"] == "user").unwrap()["content"]
            .as_str()
            .unwrap()
    }

    pub(crate) fn tools(&self) -> Vec<&str> {
        let tools = self.body["tools"].as_array().into_iter().flatten();
        tools.map(|tool| tool.get("function").unwrap_or(tool)["name"].as_str().unwrap()).collect()
    }

    /// The id and the text of each tool result so far.
    fn answered(&self) -> Vec<(&Value, &str)> {
        let blocks = self.messages().iter().flat_map(|message| {
            message["content"].as_array().map_or(std::slice::from_ref(message), Vec::as_slice)
        });
        let results =
            blocks.filter(|block| block["role"] == "tool" || block["type"] == "tool_result");
        results
            .map(|it| {
                (
                    it.get("tool_use_id").unwrap_or(&it["tool_call_id"]),
                    it["content"].as_str().or(it["content"][0]["text"].as_str()).unwrap(),
                )
            })
            .collect()
    }

    pub(crate) fn results(&self) -> Vec<&str> {
        self.answered().into_iter().map(|(_, text)| text).collect()
    }

    fn fault(&self) -> Option<&'static str> {
        let said = self.messages().iter().filter(|message| message["role"] == "assistant");
        let calls = said
            .flat_map(|message| message.get("tool_calls").unwrap_or(&message["content"]).as_array())
            .flatten()
            .filter_map(|part| part.get("id"));
        let is_name = |name: &&str| {
            (1..=64).contains(&name.len())
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
        };
        let key = self
            .head
            .get("x-api-key")
            .or(self.head.get("authorization").and_then(|value| value.strip_prefix("Bearer ")));
        let has_system_role = self.messages().iter().any(|message| message["role"] == "system");
        [
            (key != Some(PROVIDER_KEY), "the key is wrong"),
            (
                !self.body["model"].is_string() || self.messages().is_empty(),
                "model and messages are needed",
            ),
            (
                self.is_anthropic()
                    && (self.head.get("anthropic-version").is_none()
                        || !self.body["max_tokens"].is_u64()),
                "the version and max_tokens are needed",
            ),
            (
                self.is_anthropic() && (has_system_role || self.text.contains(r#""text":"""#)),
                "no system role, and no empty text",
            ),
            (
                self.body["tools"] == json!([]) || !self.tools().iter().all(is_name),
                "the tools are not valid",
            ),
            (
                !calls.eq(self.answered().into_iter().map(|(id, _)| id)),
                "each call needs its result",
            ),
        ]
        .into_iter()
        .find_map(|(is_so, fault)| is_so.then_some(fault))
    }
}

fn serve(mut stream: TcpStream, script: &dyn Fn(&Asked) -> Say, log: &Mutex<Vec<Asked>>) {
    let (mut reader, mut text) = (BufReader::new(stream.try_clone().unwrap()), String::new());
    let Some(head) = Head::read(&mut reader) else { return };
    let _ = Body::new(&head, &mut reader).read_to_string(&mut text);
    // A worker may be killed while it asks.
    let Ok(body) = serde_json::from_str(&text) else { return };
    let mut asked = Asked { head, body, text, turn: 0, number: 0 };
    asked.turn = asked.messages().iter().filter(|message| message["role"] == "assistant").count();
    {
        let mut log = log.lock().unwrap();
        asked.number = log.len();
        log.push(asked.clone());
    }
    let error = |message: &str| {
        json!({"type": "error", "error": {"type": "api_error", "message": message}}).to_string()
    };
    let (status, header, body) = match asked.fault().ok_or_else(|| script(&asked)) {
        Ok(fault) => (400, "content-type: application/json", error(fault)),
        Err(Say::Hang) => return drop(reader.read(&mut [0])),
        Err(Say::Slowly(text)) => {
            let delta = |text: &str| {
                format!(
                    "event: content_block_delta\ndata: {}\n\n",
                    json!({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": text}})
                )
            };
            let whole = events(&asked, &Say::Slowly(text.clone()));
            let (start, end) = whole.split_once(&delta(&text)).unwrap();
            let _ = write!(
                stream,
                "HTTP/1.1 200 X\r\nconnection: close\r\ncontent-type: text/event-stream\r\n\r\n{start}"
            );
            for piece in text.as_bytes().chunks(text.len().div_ceil(40)) {
                let _ = stream.write_all(delta(str::from_utf8(piece).unwrap()).as_bytes());
                std::thread::sleep(std::time::Duration::from_millis(50));
            }
            return drop(stream.write_all(end.as_bytes()));
        }
        Err(Say::Events(events)) => (
            200,
            "content-type: text/event-stream",
            events.iter().map(|event| format!("data: {event}\n\n")).collect(),
        ),
        Err(Say::Fail(status, header)) => {
            (status, header, error(&format!("not now, {PROVIDER_KEY}")))
        }
        Err(say) if asked.body["stream"] == true => {
            (200, "content-type: text/event-stream", events(&asked, &say))
        }
        Err(say) => (200, "content-type: application/json", answer(&asked, &say).to_string()),
    };
    let _ = write!(stream, "HTTP/1.1 {status} X\r\nconnection: close\r\n{header}\r\n\r\n{body}");
}

fn answer(asked: &Asked, say: &Say) -> Value {
    let (text, calls) = match say {
        Say::Calls(calls) => ("", calls.as_slice()),
        Say::Text(text) | Say::BreakOff(text) | Say::Slowly(text) => (text.as_str(), &[][..]),
        _ => panic!("this is no answer"),
    };
    let calls = calls
        .iter()
        .enumerate()
        .map(|(place, (name, input))| (format!("call_{}_{place}", asked.number), name, input));
    if asked.is_anthropic() {
        let calls = calls.map(
            |(id, name, input)| json!({"type": "tool_use", "id": id, "name": name, "input": input}),
        );
        let content: Value = (!text.is_empty())
            .then(|| json!({"type": "text", "text": text}))
            .into_iter()
            .chain(calls)
            .collect();
        let usage = json!({"input_tokens": 40, "cache_read_input_tokens": 60, "output_tokens": 10});
        return json!({"type": "message", "role": "assistant", "content": content, "stop_reason": if text.is_empty() { "tool_use" } else { "end_turn" }, "usage": usage});
    }
    let calls: Value = calls.enumerate().map(|(index, (id, name, input))| json!({"index": index, "id": id, "type": "function", "function": {"name": name, "arguments": input.to_string()}})).collect();
    let usage = json!({"prompt_tokens": 100, "prompt_tokens_details": {"cached_tokens": 60}, "completion_tokens": 10});
    let message = json!({"role": "assistant", "content": Some(text).filter(|text| !text.is_empty()), "tool_calls": calls});
    json!({"choices": [{"index": 0, "message": message, "finish_reason": if text.is_empty() { "tool_calls" } else { "stop" }}], "usage": usage})
}

fn events(asked: &Asked, say: &Say) -> String {
    let whole = answer(asked, say);
    let (mut body, end) = if asked.is_anthropic() {
        let usage = json!({"input_tokens": 40, "cache_read_input_tokens": 60, "output_tokens": 1});
        let mut events =
            vec![json!({"type": "message_start", "message": {"content": [], "usage": usage}})];
        for (index, block) in whole["content"].as_array().unwrap().iter().enumerate() {
            let (start, delta) = match block.get("input") {
                None => (
                    json!({"type": "text", "text": ""}),
                    json!({"type": "text_delta", "text": block["text"]}),
                ),
                Some(input) => (
                    json!({"type": "tool_use", "id": block["id"], "name": block["name"], "input": {}}),
                    json!({"type": "input_json_delta", "partial_json": input.to_string()}),
                ),
            };
            events.push(
                json!({"type": "content_block_start", "index": index, "content_block": start}),
            );
            events.push(json!({"type": "content_block_delta", "index": index, "delta": delta}));
        }
        (
            events,
            vec![
                json!({"type": "message_delta", "delta": {"stop_reason": whole["stop_reason"]}, "usage": {"output_tokens": 10}}),
                json!({"type": "message_stop"}),
            ],
        )
    } else {
        let choice = &whole["choices"][0];
        let mut end = vec![
            json!({"choices": [{"index": 0, "delta": {}, "finish_reason": choice["finish_reason"]}]}),
        ];
        end.extend(
            (asked.body["stream_options"]["include_usage"] == true)
                .then(|| json!({"choices": [], "usage": whole["usage"]})),
        );
        end.push(json!("[DONE]"));
        (vec![json!({"choices": [{"index": 0, "delta": choice["message"]}]})], end)
    };
    body.extend(end.into_iter().filter(|_| !matches!(say, Say::BreakOff(_))));
    let event = |event: &Value| {
        let name =
            event["type"].as_str().map(|name| format!("event: {name}\n")).unwrap_or_default();
        format!("{name}data: {}\n\n", event.as_str().map_or(event.to_string(), String::from))
    };
    body.iter().map(event).collect()
}
