//! A server that fails leaves no call unanswered, and no call is ever sent twice.

use crate::support::message::{error_for, progress, raw, text_response};
use crate::support::{Back, Client, LEGACY, MODERN, Rig, Route, Setup, each, wait};

#[test]
fn a_server_that_dies_fails_every_call_in_flight() {
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        let calls = [1, 2].map(|id| rig.forward(&route.call(id, "echo", "{}")));
        calls[0].outlet.write(br#"{"jsonrpc":"2.0","#);
        calls.iter().for_each(|call| call.outlet.abort());
        let mut answers = [rig.client.next(), rig.client.next()];
        answers.sort_by_key(|answer| raw(answer, &["id"]).map(str::to_owned));
        error_for(1, &answers[0]);
        error_for(2, &answers[1]);
        assert!(rig.server.try_next().is_none(), "a call was repeated");
    });
}

#[test]
fn a_response_that_ends_without_an_answer_fails_the_call() {
    each(Route::all().filter(|route| route.is_streamable()), |route| {
        let mut rig = Rig::start(route);
        let call = rig.forward(&route.call_with_progress(1, "1"));
        if route.streams() {
            call.outlet.send(&progress("1", 1));
            assert_eq!(rig.client.next(), progress("1", 1));
        }
        call.outlet.end();
        error_for(1, &rig.client.next());
        rig.assert_clear();
    });
}

#[test]
fn a_child_that_closes_its_output_or_leaves_it_to_a_grandchild_fails_the_call() {
    let scripts = [r#""$@"; exec sleep 60 >&-"#, r#"sleep 60 & exec "$@""#];
    let routes = Route::all().filter(|route| route.has_child());
    each(routes.flat_map(|route| scripts.map(|script| (route, script))), |(route, script)| {
        let mut rig = Setup::new(route).script(script).start();
        rig.forward(&route.call(1, "echo", "{}")).outlet.abort();
        error_for(1, &rig.client.next());
    });
}

#[test]
fn the_shared_child_is_started_again_after_it_died() {
    each(Route::all().filter(|route| route.shares_child()), |route| {
        let mut rig = Rig::start(route);
        rig.forward(&route.call(1, "echo", "{}")).outlet.abort();
        error_for(1, &rig.client.next());
        rig.assert_clear();
        assert_eq!(rig.server.connections(), 2);
    });
}

#[test]
fn a_pooled_connection_that_breaks_does_not_repeat_the_call() {
    each(Route::all().filter(|route| route.is_streamable()), |route| {
        let mut rig = Rig::start(route);
        rig.assert_clear();
        rig.forward(&route.call(1, "echo", "{}")).outlet.abort();
        error_for(1, &rig.client.next());
        rig.assert_clear();
    });
}

#[test]
fn an_error_page_becomes_an_error_that_a_stdio_client_can_read() {
    each(Route::all().filter(|route| route.back == Back::Json && !route.listens()), |route| {
        let mut rig = Rig::start(route);
        let call = rig.forward(&route.call(1, "echo", "{}"));
        call.outlet.reply_with_status(502, "<html>\nBad gateway\n</html>");
        let error = error_for(1, &rig.client.next());
        assert!(error.contains("502"), "{error}");
        rig.assert_clear();
    });
}

#[test]
fn a_restart_of_the_server_leaves_no_dead_session_in_use() {
    each(Route::speaking(LEGACY).filter(|route| route.listens() || !route.has_child()), |route| {
        let mut rig = Rig::start(route);
        let lost = rig.forward(&route.call(1, "echo", "{}"));
        rig.server.forget_peers();
        lost.outlet.abort();
        error_for(1, &rig.client.next());

        let next = route.call(2, "echo", "{}");
        if route.listens() {
            // Either the proxy makes a new session, or a 404 tells the client to.
            let pending = rig.client.begin(rig.client.head(&next), &next);
            wait::until("a new session or a 404", || pending.has_begun() || rig.server.peers() > 0);
            if rig.server.peers() > 0 {
                rig.expect(&next).reply_text("done");
                return assert_eq!(pending.response().message(), Some(text_response(2, "done")));
            }
            assert_eq!(pending.response().status, 404);
            rig.client = Client::connect(&mut rig.proxy, route);
        }
        assert_ne!(rig.round_trip(&next).peer, lost.peer);
    });
}

#[test]
fn a_server_that_drops_every_connection_is_an_error_and_not_a_hang() {
    each(Route::speaking(MODERN).filter(|route| route.is_streamable()), |route| {
        let mut rig = Rig::start(route);
        rig.server.refuse_connections(true);
        error_for(1, &rig.client.ask(&route.call(1, "echo", "{}")));
        rig.server.refuse_connections(false);
        rig.assert_clear();
    });
}
