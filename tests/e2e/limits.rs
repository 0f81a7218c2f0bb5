//! Size and depth: everything up to the stated limit passes, and a refusal breaks nothing.

use crate::support::message::{error_for, response, text_response};
use crate::support::{Back, Front, LEGACY, MODERN, Rig, Route, Setup, each};

const SMALL: usize = 64 * 1024;
const DEFAULT: usize = 32 * 1024 * 1024;

/// The message that `build` makes of a filler, at exactly `size` bytes.
fn sized(size: usize, build: impl Fn(&str) -> String) -> String {
    build(&"x".repeat(size - build("").len()))
}

fn call_of(route: Route, size: usize) -> String {
    sized(size, |filler| route.call(1, "echo", &format!(r#"{{"text":"{filler}"}}"#)))
}

fn nested(depth: usize) -> String {
    format!(r#"{{"a":{}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1))
}

#[track_caller]
fn assert_names(limit: &str, answer: &str) {
    let error = error_for(1, answer);
    assert!(error.contains(limit), "{error}");
}

/// An unoptimized build inspects this much text too slowly for a loaded machine.
const UNINSPECTED: &str = "
allowed_tools: [echo]
airlock:
  rce: {enabled: false}
  exfiltration: {enabled: false}
  credentials: {enabled: false}
  prompt_injection: {enabled: false}
";

#[test]
fn the_default_limit_of_32_mib_passes_as_a_line_a_body_and_an_event() {
    let routes =
        [Route::new(Front::Stdio, Back::Sse, LEGACY), Route::new(Front::Http, Back::Stdio, LEGACY)];
    each(routes, |route| {
        let mut rig = Setup::new(route).policy(UNINSPECTED).start();
        let call = rig.forward(&call_of(route, DEFAULT));
        rig.answer(&call, &sized(DEFAULT, |filler| text_response(1, filler)));
        assert_names("--max-message-size", &rig.client.ask(&call_of(route, DEFAULT + 1)));
        rig.assert_clear();
    });
}

#[test]
fn a_request_past_the_size_limit_is_refused_and_the_next_works() {
    each(Route::all(), |route| {
        let mut rig = Setup::new(route).args(&["--max-message-size", "64KiB"]).start();
        rig.round_trip(&call_of(route, SMALL));
        for size in [SMALL + 1, SMALL * 8] {
            assert_names("--max-message-size", &rig.client.ask(&call_of(route, size)));
            rig.assert_clear();
        }
    });
}

#[test]
fn a_result_past_the_size_limit_fails_its_call_and_the_next_works() {
    each(Route::all(), |route| {
        let mut rig = Setup::new(route).args(&["--max-message-size", "65536"]).start();
        // The TypeScript SDK writes the id after the result.
        let id_last = |id: &str, text: &str| format!(r#"{{"result":{{"a":"{text}"}},"id":{id}}}"#);
        let id_first = |id: &str, text: &str| text_response(id, text);
        for build in [id_first, id_last] {
            for size in [SMALL + 1, SMALL * 8] {
                let call = rig.forward(&route.call(1, "echo", "{}"));
                call.outlet.reply(&sized(size, |filler| build(call.id(), filler)));
                assert_names("--max-message-size", &rig.client.next());
                rig.assert_clear();
            }
        }
    });
}

#[test]
fn a_listener_refuses_an_oversized_body_without_waiting_for_its_end() {
    let route = Route::new(Front::Http, Back::Json, MODERN);
    let mut rig = Setup::new(route).args(&["--max-message-size", "64KiB"]).start();
    let start = call_of(route, SMALL * 2);
    let head = rig.client.head(&start);
    let announced = head.clone().plus("content-length", "1000000000000");
    assert_eq!(rig.client.exchange(announced, &start).status, 413);
    let endless = format!("{:x}\r\n{start}\r\n", start.len());
    assert_eq!(
        rig.client.exchange(head.plus("transfer-encoding", "chunked"), &endless).status,
        413
    );
    rig.assert_clear();
}

#[test]
fn nesting_past_the_default_depth_is_refused_both_ways() {
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        // The envelope and its params are two levels.
        let call = rig.forward(&route.call(1, "echo", &nested(126)));
        rig.answer(&call, &response(1, &nested(127)));
        for depth in [127, 100_000] {
            assert_names("--max-depth", &rig.client.ask(&route.call(1, "echo", &nested(depth))));
        }
        let call = rig.forward(&route.call(1, "echo", "{}"));
        call.outlet.reply(&response(call.id(), &nested(128)));
        assert_names("--max-depth", &rig.client.next());
        rig.assert_clear();
    });
}

#[test]
fn the_depth_limit_can_be_set() {
    let route = Route::PLAIN;
    let mut rig = Setup::new(route).args(&["--max-depth", "200"]).start();
    rig.round_trip(&route.call(1, "echo", &nested(198)));
    assert_names("200", &rig.client.ask(&route.call(1, "echo", &nested(199))));
}

#[test]
fn a_batch_answer_past_a_limit_fails_its_call() {
    let results = [
        (nested(200), "--max-depth"),
        (format!("{{{}}}", " ".repeat(SMALL)), "--max-message-size"),
    ];
    each(Route::speaking("2025-03-26"), |route| {
        let mut rig = Setup::new(route).args(&["--max-message-size", "64KiB"]).start();
        for (result, limit) in &results {
            let call = rig.forward(&format!("[{}]", route.call(1, "echo", "{}")));
            call.outlet.reply(&format!("[{}]", response(1, result)));
            assert_names(limit, rig.client.next().trim_matches(['[', ']']));
        }
    });
}
