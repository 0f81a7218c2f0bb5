//! An MCP server with one tool, `echo`, that costs little more than moving the bytes.

use std::fs::File;
use std::io;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::thread;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::call;
use crate::wire::{Reader, send};

pub(crate) const PROTOCOL_VERSION: &str = "2025-11-25";

pub(crate) struct Answer<'a> {
    opening: String,
    text: &'a [u8],
    closing: &'static [u8],
}

impl Answer<'_> {
    pub(crate) fn parts(&self) -> [&[u8]; 3] {
        [self.opening.as_bytes(), self.text, self.closing]
    }
}

pub(crate) fn serve(port: Option<u16>) -> Result<()> {
    let Some(port) = port else { return serve_stdio() };
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .with_context(|| format!("cannot listen on port {port}"))?;
    loop {
        let (stream, _) = listener.accept()?;
        // An error closes the connection, which the caller reports.
        thread::spawn(move || serve_connection(&stream));
    }
}

fn serve_stdio() -> Result<()> {
    // As files, because the standard handles buffer and search for newlines.
    let mut input = Reader::new(File::from(io::stdin().as_fd().try_clone_to_owned()?));
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    while !input.ended()? {
        if let Some(answer) = answer(input.line()?)? {
            let [opening, text, closing] = answer.parts();
            send(&mut output, [opening, text, closing, b"\n"])?;
        }
    }
    Ok(())
}

fn serve_connection(mut stream: &TcpStream) -> Result<()> {
    stream.set_nodelay(true)?;
    let mut input = Reader::new(stream);
    while !input.ended()? {
        let (head, body) = input.http()?;
        if !head.first_line.starts_with("POST ") {
            send(&mut stream, [b"HTTP/1.1 405 Method Not Allowed\r\ncontent-length: 0\r\n\r\n"])?;
        } else if let Some(answer) = answer(body)? {
            let [opening, text, closing] = answer.parts();
            let head = format!(
                "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n",
                opening.len() + text.len() + closing.len()
            );
            send(&mut stream, [head.as_bytes(), opening, text, closing])?;
        } else {
            send(&mut stream, [b"HTTP/1.1 202 Accepted\r\ncontent-length: 0\r\n\r\n"])?;
        }
    }
    Ok(())
}

/// Answers a request; a notification gets nothing.
pub(crate) fn answer(message: &[u8]) -> Result<Option<Answer<'_>>> {
    let (envelope, text) = call::split(message)?;
    let Some(id) = envelope.get("id") else { return Ok(None) };
    let (outcome, value) = match envelope.get("method").and_then(Value::as_str) {
        Some("tools/call") if !text.is_empty() => {
            let opening = format!(
                r#"{{"jsonrpc":"2.0","id":{id},"result":{{"content":[{{"type":"text","text":""#
            );
            return Ok(Some(Answer { opening, text, closing: br#""}]}}"# }));
        }
        Some("tools/call") => {
            ("error", json!({"code": -32602, "message": "text must end in ' EOT'"}))
        }
        Some("initialize") => (
            "result",
            json!({
                "protocolVersion": PROTOCOL_VERSION,
                "capabilities": {"tools": {}},
                "serverInfo": {"name": "echo", "version": "1"},
            }),
        ),
        Some("tools/list") => (
            "result",
            json!({"tools": [{
                "name": "echo",
                "description": "Returns the text it is given.",
                "inputSchema": {
                    "type": "object",
                    "properties": {"text": {"type": "string"}},
                    "required": ["text"],
                },
            }]}),
        ),
        Some("ping") => ("result", json!({})),
        _ => ("error", json!({"code": -32601, "message": "Method not found"})),
    };
    let opening = json!({"jsonrpc": "2.0", "id": id, outcome: value}).to_string();
    Ok(Some(Answer { opening, text: &[], closing: &[] }))
}
