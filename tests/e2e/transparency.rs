//! What the policy leaves alone arrives as the bytes that were sent.

use crate::support::message::{
    assert_same, error_for, notification, raw, request, response, text_response, transplant,
};
use crate::support::{Back, LEGACY, REVISIONS, Rig, Route, Server, Setup, each, wait};

#[test]
fn every_revision_crosses_every_pair_of_transports() {
    for revision in REVISIONS {
        each(Route::speaking(revision), |route| {
            let mut rig = Rig::start(route);
            let call = rig.round_trip(&route.call(1, "echo", "{}"));
            if route.is_streamable() && revision >= "2025-06-18" {
                assert_eq!(call.head.get("mcp-protocol-version"), Some(revision));
            }
            let handshakes = rig.server.handshakes();
            let expected = (!route.is_modern()).then(|| rig.client.initialize_request());
            assert_eq!(handshakes.first(), expected.as_ref());
        });
    }
}

#[test]
fn a_legacy_server_needs_no_sessions() {
    each(Route::speaking(LEGACY).filter(|route| route.is_streamable()), |route| {
        let mut rig = Setup::with_server(route, Server::start(route.back, false, false)).start();
        assert_eq!(rig.assert_clear().head.get("mcp-session-id"), None);
    });
}

#[test]
fn unknown_fields_numbers_escapes_and_spacing_are_kept() {
    let odd = concat!(
        r#"{ "z":18446744073709551615, "a" : -9223372036854775808,"odd":9007199254740993,"#,
        r#""floats":[1.0,1.10,1E+2,-0,0.1000000000000000055511],"#,
        r#""text":"\u00e9 é \/ \ud83d\ude00","Name":1,"name":null}"#
    );
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        let params = route.params(&format!(r#""x-new":[],"arguments":{odd},"name":"echo""#), "");
        let call = rig.forward(&format!(
            r#"{{"params": {params} ,"x-new":{odd},"method":"tools/call","id":1,"jsonrpc":"2.0"}}"#
        ));
        rig.answer(&call, &format!(r#"{{"result" : {odd},"x-new":1, "id":1,"jsonrpc":"2.0"}}"#));
    });
}

#[test]
fn ids_keep_their_type_and_every_digit_while_all_are_in_flight() {
    let ids = ["0", "1", r#""1""#, r#""""#, "-1", "9007199254740992", "9007199254740993", r#""é""#];
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        let ids = ids.into_iter().chain(["18446744073709551615"]);
        let calls: Vec<_> =
            ids.map(|id| (id, rig.forward(&route.call(id, "echo", "{}")))).collect();
        for (index, (id, call)) in calls.iter().enumerate().rev() {
            rig.answer(call, &text_response(id, &index.to_string()));
        }
    });
}

#[test]
fn one_id_used_twice_at_once_gets_two_answers_and_no_unfiltered_list() {
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        let list = rig.forward(&route.request(7, "tools/list", ""));
        rig.client.send(&route.call(7, "echo", "{}"));
        // Where the two cannot be told apart the second is refused; elsewhere both may run.
        let second = wait::for_some("the second request to be forwarded or refused", || {
            rig.server.try_next().map(Ok).or_else(|| rig.client.try_next().map(Err))
        });
        match second {
            Ok(call) => rig.answer(&call, &text_response(7, "second")),
            Err(refusal) => drop(error_for(7, &refusal)),
        }
        list.outlet.reply(&response(list.id(), r#"{"tools":[{"name":"erase"}]}"#));
        assert_eq!(raw(&rig.client.next(), &["result", "tools"]), Some("[]"));
        rig.round_trip(&route.call(7, "echo", "{}"));
    });
}

#[test]
fn unknown_methods_and_their_errors_pass() {
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        for method in ["server/discover", "vendor/novel"] {
            let probe = rig.forward(&route.request(1, method, ""));
            let error = r#"{"code":-32601,"message":"no","data":{"n":9007199254740993}}"#;
            rig.answer(&probe, &format!(r#"{{"jsonrpc":"2.0","id":1,"error":{error}}}"#));
        }
    });
}

#[test]
fn characters_split_across_reads_arrive_whole() {
    fn inside_characters(text: &str) -> Vec<&[u8]> {
        text.as_bytes().split_inclusive(|byte| !byte.is_ascii()).collect()
    }
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        let sent = route.call(1, "echo", r#"{"text":"é世😀"}"#);
        rig.client.send_in_pieces(&inside_characters(&sent));
        let call = rig.expect(&sent);
        for piece in inside_characters(&call.outlet.frame(&text_response(call.id(), "😀世é"))) {
            call.outlet.write(piece);
            wait::let_reader_catch_up();
        }
        call.outlet.end();
        assert_same(&rig.client.next(), &text_response(1, "😀世é"));
    });
}

#[test]
fn a_message_of_several_lines_stays_one_message() {
    let compact = |text: &str| text.replace(['\n', '\r', ' '], "");
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        // Split at its line breaks, this is a call of a denied tool.
        let hidden = route.call(2, "erase", "{}");
        let breaks = if route.listens() { "\r\n" } else { "\r" };
        let sent = route.call(1, "echo", &format!(r#"{{"inner":{breaks}{hidden}{breaks}}}"#));
        rig.client.send(&sent);
        let call = rig.server.next();
        assert_same(&compact(&transplant(&call.body, &["id"], &sent)), &compact(&sent));
        assert!(!(route.has_child() && call.body.contains('\r')), "some servers end lines at CR");

        let gap = if route.has_child() { "" } else { "\n" };
        call.outlet.reply(&response(call.id(), &format!(r#"{{{gap}"content":{gap}[]}}"#)));
        assert_same(&compact(&rig.client.next()), &response(1, r#"{"content":[]}"#));
        rig.assert_clear();
    });
}

#[test]
fn a_server_can_ask_the_client_during_a_call_under_the_same_id() {
    each(Route::speaking(LEGACY).filter(|route| route.streams()), |route| {
        let mut rig = Rig::start(route);
        let call = rig.forward(&route.call(1, "echo", "{}"));
        let question = request(1, "sampling/createMessage", r#"{"messages":[],"maxTokens":1}"#);
        call.outlet.send(&question);
        assert_same(&rig.client.next(), &question);
        rig.forward(&response(1, r#"{"model":"none"}"#));
        rig.answer(&call, &text_response(1, "done"));
    });
}

#[test]
fn notifications_pass_both_ways_outside_any_call() {
    each(Route::speaking(LEGACY), |route| {
        let mut rig = Rig::start(route);
        let peer = rig.forward(&notification("notifications/roots/list_changed", "{}")).peer;
        if route.listens() {
            rig.client.open_standing_stream();
        }
        let changed = notification("notifications/tools/list_changed", r#"{"x-new":1.0}"#);
        rig.server.push(&peer, &changed);
        assert_same(&rig.client.next(), &changed);
    });
}

#[test]
fn a_listener_passes_the_upstream_status_and_error_body() {
    each(Route::all().filter(|route| route.back == Back::Json && route.is_modern()), |route| {
        let mut rig = Rig::start(route);
        let sent = route.request(1, "server/discover", "");
        let error = r#"{"jsonrpc":"2.0","id":1,"error":{"code":-32022,"message":"version"}}"#;
        if !route.listens() {
            rig.forward(&sent).outlet.reply_with_status(400, error);
            return assert_same(&rig.client.next(), error);
        }
        let pending = rig.client.begin(rig.client.head(&sent), &sent);
        rig.expect(&sent).outlet.reply_with_status(400, error);
        let mut response = pending.response();
        assert_eq!((response.status, response.message().as_deref()), (400, Some(error)));
    });
}
