//! Whatever a server could read as another call than the gate did never reaches the server.

use crate::support::message::{
    assert_same, error_for, notification, parse, raw, refusal_of, response, text_response,
};
use crate::support::{MODERN, Rig, Route, each, wait};

#[test]
fn repeated_keys_and_keys_in_another_case_are_refused() {
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        let call = |params| route.request(1, "tools/call", params);
        let beside =
            |message: String, member: &str| message.replacen('{', &format!("{{{member},"), 1);
        for message in [
            call(r#""name":"erase","name":"echo""#),
            call(r#""name":"echo","name":"erase""#),
            call(r#""n\u0061me":"erase","name":"echo""#),
            call(r#""name":"echo","Name":"erase""#),
            call(r#""name":"echo","arguments":{},"Arguments":{"a":1}"#),
            // Go's decoder folds the long s to s.
            call(r#""name":"echo","arguments":{},"argumentſ":{"a":1}"#),
            call(r#""name":"echo","arguments":{"deep":[{"path":"a","path":"b"}]}"#),
            call(r#""name":["erase"]"#),
            beside(route.request(1, "ping", r#""name":"erase""#), r#""method":"tools/call""#),
            beside(route.request(1, "ping", r#""name":"erase""#), r#""METHOD":"tools/call""#),
            beside(call(r#""name":"echo""#), r#""params":{"name":"erase"}"#),
            beside(call(r#""name":"echo""#), r#""Params":{"name":"erase"}"#),
        ] {
            error_for(1, &rig.client.ask(&message));
        }
        rig.assert_clear();
    });
}

#[test]
fn text_that_is_not_one_json_message_is_refused() {
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        let (allowed, denied) = (route.call(1, "echo", "{}"), route.call(2, "erase", "{}"));
        let not_utf8 = route.call(1, "echo", r#"{"a":"~"}"#).into_bytes();
        for message in [
            format!("{allowed}{denied}").into_bytes(),
            format!("{allowed}\r{denied}").into_bytes(),
            allowed.strip_suffix('}').unwrap().into(),
            route.call(1, "echo", r#"{"a":NaN}"#).into_bytes(),
            route.call(1, "echo", "{/**/}").into_bytes(),
            not_utf8.iter().map(|&byte| if byte == b'~' { 0xff } else { byte }).collect(),
        ] {
            rig.client.send_in_pieces(&[&message]);
            let answer = rig.client.next();
            assert!(raw(&answer, &["error", "message"]).is_some(), "{answer}");
        }
        rig.assert_clear();
    });
}

#[test]
fn a_call_spelled_with_escapes_is_gated_like_any_other() {
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        let spelled = |tool: &str| {
            route
                .request(1, r"tools\/c\u0061ll", &format!(r#""n\u0061me":"{tool}""#))
                .replace(r#""method""#, r#""\u006dethod""#)
        };
        assert_eq!(refusal_of(1, &rig.client.ask(&spelled(r"\u0065rase"))), "denied");
        rig.round_trip(&spelled(r"\u0065cho"));
    });
}

#[test]
fn a_denied_call_without_an_id_is_recorded_and_not_forwarded() {
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        let call = notification("tools/call", &route.params(r#""name":"erase""#, ""));
        if route.listens() {
            rig.client.post(&call);
        } else {
            rig.client.send(&call);
        }
        rig.assert_clear();
        assert!(rig.home.journal().iter().any(|record| record["tool"] == "erase"));
    });
}

#[test]
fn an_allowed_batch_passes_and_its_list_is_filtered() {
    each(Route::speaking("2025-03-26"), |route| {
        let mut rig = Rig::start(route);
        let (call, list) = (route.call(1, "echo", "{}"), route.request(2, "tools/list", ""));
        let answers = exchange_batch(&mut rig, &format!("[{call},{list}]"), &[call, list]);
        assert_same(&answers[0], &text_response(1, "done"));
        assert_eq!(raw(&answers[1], &["result", "tools"]), Some("[]"));
    });
}

#[test]
fn a_denied_call_in_a_batch_is_refused_and_every_request_answered() {
    each(Route::speaking("2025-03-26"), |route| {
        let mut rig = Rig::start(route);
        let (allowed, denied) = (route.call(1, "echo", "{}"), route.call(2, "erase", "{}"));
        let answers = exchange_batch(&mut rig, &format!("[{allowed},{denied}]"), &[allowed]);
        assert_eq!(raw(&answers[0], &["id"]), Some("1"));
        assert_eq!(refusal_of(2, &answers[1]), "denied");
        rig.assert_clear();
    });
}

/// Sends a batch of two and returns its answers by id. The server may see only `permitted`, whole
/// or one by one.
fn exchange_batch(rig: &mut Rig, batch: &str, permitted: &[String]) -> Vec<String> {
    fn members(text: &str) -> Vec<String> {
        serde_json::from_str::<Vec<&serde_json::value::RawValue>>(text)
            .map_or(vec![text.to_owned()], |all| all.iter().map(ToString::to_string).collect())
    }
    let answer = |request: &String| {
        assert!(permitted.contains(request), "the server got {request}");
        let id = raw(request, &["id"]).unwrap();
        if request.contains("tools/list") {
            return response(id, r#"{"tools":[{"name":"erase"}]}"#);
        }
        text_response(id, "done")
    };
    rig.client.send(batch);
    let mut answers = Vec::new();
    wait::until("both answers", || {
        if let Some(incoming) = rig.server.try_next() {
            let reply = members(&incoming.body).iter().map(answer).collect::<Vec<_>>().join(",");
            let whole = incoming.body.starts_with('[');
            incoming.outlet.reply(&if whole { format!("[{reply}]") } else { reply });
        }
        answers.extend(rig.client.try_next().iter().flat_map(|text| members(text)));
        answers.len() >= 2
    });
    answers.sort_by_key(|answer| parse(answer)["id"].as_u64());
    answers
}

#[test]
fn headers_that_disagree_with_the_body_are_refused() {
    each(Route::speaking(MODERN).filter(|route| route.listens()), |route| {
        let mut rig = Rig::start(route);
        let (allowed, denied) = (route.call(1, "echo", "{}"), route.call(1, "erase", "{}"));
        let head = || rig.client.head(&allowed);
        for (head, body) in [
            (head().with("mcp-name", "erase"), &allowed),
            (head().plus("mcp-name", "erase"), &allowed),
            (head().with("mcp-name", "=?base64?ZXJhc2U=?="), &allowed),
            (head().with("mcp-method", "tools/list"), &allowed),
            (head().with("mcp-protocol-version", "2025-11-25"), &allowed),
            (head(), &denied),
        ] {
            let mut response = rig.client.exchange(head.clone(), body);
            assert_eq!(response.status, 400, "{head:?}");
            assert_eq!(parse(&response.message().unwrap())["error"]["code"], -32020, "{head:?}");
        }
        rig.client.send_with(head().with("mcp-name", "=?base64?ZWNobw==?="), &allowed);
        rig.answer(&rig.expect(&allowed), &text_response(1, "done"));
    });
}
