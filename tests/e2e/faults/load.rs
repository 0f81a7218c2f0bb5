//! The traffic of a campaign, and the tool server and the model that answer it.

use std::io::{BufRead, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, Scope};
use std::time::Duration;

use serde_json::{Value, json};

use super::world::{CALLERS, SPENDER, World};
use crate::support::model::{self, Asked, Say};
use crate::support::{Receiver, http, message, text};

/// So that a slow machine can still finish the backlog of a long campaign.
const MAX_QUEUED: u64 = 40;

/// Also when the test fails, or its threads would never be joined.
pub(super) struct EndsTheLoad<'a>(&'a AtomicBool);

impl Drop for EndsTheLoad<'_> {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

pub(super) fn start<'a>(scope: &'a Scope<'a, '_>, world: &'a World) -> EndsTheLoad<'a> {
    for number in 0..CALLERS.len() {
        scope.spawn(move || call_through_proxy(world, number));
    }
    scope.spawn(|| {
        every(300, world, |number| {
            let has_room = world.takes_new_runs.load(SeqCst) && queued(world) < Some(MAX_QUEUED);
            _ = has_room.then(|| world.submit_run(number));
        });
    });
    scope.spawn(|| every(50, world, |round| _ = decide_approvals(world, round)));
    EndsTheLoad(&world.is_loaded)
}

fn queued(world: &World) -> Option<u64> {
    world.admin.attempt("GET /v1/runs?status=queued&limit=1", "")?["total"].as_u64()
}

fn every(millis: u64, world: &World, mut step: impl FnMut(u64)) {
    for number in (1..).take_while(|_| world.is_loaded.load(SeqCst)) {
        step(number);
        thread::sleep(Duration::from_millis(millis));
    }
}

pub(super) fn decide_approvals(world: &World, round: u64) -> Option<()> {
    for approval in world.admin.attempt("GET /v1/approvals", "")?["approvals"].as_array()? {
        let verdict = json!({"approved": !round.is_multiple_of(5)}).to_string();
        world.admin.attempt(&format!("PUT /v1/approvals/{}", text(&approval["id"])), &verdict);
    }
    Some(())
}

fn request(tool: &str, arguments: &Value) -> String {
    message::request(1, "tools/call", &json!({"name": tool, "arguments": arguments}).to_string())
}

/// A call with `n` is sent once. All talkers publish the same few things, so they race for each approval.
fn call_through_proxy(world: &World, number: usize) {
    let mut proxy = None;
    every(10, world, |count| {
        // Their records would keep an unoptimised control too busy for the workers' backlog.
        if !world.takes_new_runs.load(SeqCst) {
            thread::sleep(Duration::from_millis(100));
        }
        let unique = json!({"n": count * 10 + number as u64});
        let call = match count % 50 {
            _ if CALLERS[number] == SPENDER => request("spend", &unique),
            0 => request("publish", &json!({"edition": count / 50 % 2})),
            1 | 26 => request("erase", &unique),
            _ => request("echo", &unique),
        };
        let (input, output) = proxy.get_or_insert_with(|| world.start_proxy(number));
        let answer = writeln!(input, "{call}").ok().and_then(|()| {
            output.lines().map_while(Result::ok).find(|line| message::raw(line, &["id"]).is_some())
        });
        // A proxy that cannot begin a journal does not start.
        if number == 0
            && answer.as_ref().is_none_or(|answer| answer.contains("journal_unavailable"))
        {
            world.felt_full_disk.store(true, SeqCst);
        }
        if answer.is_none() {
            proxy = None;
            thread::sleep(Duration::from_millis(200));
        }
    });
}

pub(super) fn call_directly(tools: &Receiver, tool: &str, arguments: &Value, times: u64) {
    let address = tools.url.trim_start_matches("http://").trim_end_matches('/').parse().unwrap();
    // The server notes a request after it has answered, so one more follows.
    for body in (0..times).map(|_| request(tool, arguments)).chain([String::new()]) {
        let head = http::Head { line: "POST / HTTP/1.1".into(), headers: Vec::new() };
        http::send(address, head, body.as_bytes()).response();
    }
}

pub(super) fn answer_as_tools(body: &str) -> (u16, String) {
    let Ok(request) = serde_json::from_str::<Value>(body) else { return (405, String::new()) };
    let tool = |name| json!({"name": name, "inputSchema": {"type": "object"}});
    let result = match request["method"].as_str() {
        _ if request["id"].is_null() => return (202, String::new()),
        Some("initialize") => {
            json!({"protocolVersion": "2025-11-25", "capabilities": {"tools": {}}, "serverInfo": {"name": "tools", "version": "1"}})
        }
        Some("tools/list") => json!({"tools": (["echo", "spend", "publish", "erase"].map(tool))}),
        _ => json!({"content": [{"type": "text", "text": "done"}]}),
    };
    (200, message::response(&request["id"], &result.to_string()))
}

/// Every other run goes on until its budget stops it.
pub(super) fn answer_as_model(asked: &Asked) -> Say {
    let run: u64 = asked.prompt().parse().unwrap();
    let tool = match asked.turn {
        0 => "echo",
        1 => "publish",
        2 => "erase",
        turn if turn == 3 || run.is_multiple_of(2) => "spend",
        _ => return model::text("Done."),
    };
    model::call(tool, json!({"run": run, "turn": asked.turn}))
}
