//! A listener in front of a stdio command serves several clients and keeps them apart.

use crate::support::message::{
    assert_same, cancellation, error_for, notification, progress, text_response,
};
use crate::support::{Back, Client, Front, LEGACY, MODERN, Rig, Route, Setup, each, wait};

const SESSIONS: Route = Route::new(Front::Http, Back::Stdio, LEGACY);
const SHARED: Route = Route::new(Front::Http, Back::Stdio, MODERN);

#[test]
fn clients_with_equal_ids_and_tokens_get_their_own_progress_and_results() {
    each(Route::all().filter(|route| route.listens() && route.streams()), |route| {
        let mut rig = Rig::start(route);
        let sent = route.call_with_progress(1, r#""same""#);
        let start = |_| {
            let mut client = rig.another_client();
            client.send(&sent);
            (client, rig.expect(&sent))
        };
        let calls: Vec<_> = (0..3).map(start).collect();
        for (step, (client, call)) in (0..).zip(&calls) {
            call.outlet.send(&progress(call.progress_token(), step));
            assert_same(&client.next(), &progress(r#""same""#, step));
        }
        for (index, (client, call)) in calls.iter().enumerate().rev() {
            call.reply_text(&index.to_string());
            assert_same(&client.next(), &text_response(1, &index.to_string()));
        }
        rig.assert_clear();
    });
}

#[test]
fn each_session_has_its_own_child_until_it_is_deleted() {
    let mut rig = Rig::start(SESSIONS);
    let first = rig.assert_clear().peer;
    let mut other = rig.another_client();
    other.send(&SESSIONS.call(1, "echo", "{}"));
    assert_ne!(rig.server.next().peer, first);
    assert_ne!(other.session, rig.client.session);

    assert_eq!(other.exchange(other.bare_head("DELETE"), "").status / 100, 2);
    wait::until("the deleted session's child to end", || rig.server.peers() == 1);
    assert_eq!(other.post(&SESSIONS.call(2, "echo", "{}")).status, 404);
    assert_eq!(rig.assert_clear().peer, first);
}

#[test]
fn an_abandoned_session_loses_its_child() {
    let rig = Setup::new(SESSIONS).args(&["--session-idle", "2"]).start();
    wait::until("the idle child to end", || rig.server.peers() == 0);
    assert_eq!(rig.server.connections(), 1);
    assert_eq!(rig.client.post(&SESSIONS.call(1, "echo", "{}")).status, 404);
}

#[test]
fn the_number_of_children_is_bounded() {
    let mut rig = Setup::new(SESSIONS).args(&["--max-sessions", "2"]).start();
    // Calls in flight keep both sessions from being evicted as idle.
    let first = rig.forward(&SESSIONS.call(1, "echo", "{}"));
    let mut second = rig.another_client();
    second.send(&SESSIONS.call(1, "echo", "{}"));
    rig.server.next();

    let mut third = Client::attach(&mut rig.proxy, SESSIONS);
    let refusal = error_for(0, &third.ask(&third.initialize_request()));
    assert!(refusal.contains("--max-sessions"), "{refusal}");
    assert_eq!(rig.server.connections(), 2);
    rig.answer(&first, &text_response(1, "done"));
}

#[test]
fn dropped_connections_leak_no_children() {
    each([SESSIONS, SHARED], |route| {
        let mut rig = Rig::start(route);
        for id in 0..10 {
            rig.forward(&route.call(id, "echo", "{}"));
            rig.client.hang_up();
            if route.is_modern() {
                assert!(rig.server.next().body.contains("notifications/cancelled"));
            }
        }
        rig.assert_clear();
        assert_eq!(rig.server.connections(), 1);
    });
}

#[test]
fn one_client_cannot_cancel_the_call_of_another() {
    let mut rig = Rig::start(SHARED);
    let call = rig.forward(&SHARED.call(1, "echo", "{}"));
    let other = rig.another_client();
    other.post(&cancellation(1));
    other.post(&cancellation(call.id()));
    rig.assert_clear();
    rig.answer(&call, &text_response(1, "done"));
}

#[test]
fn subscriptions_on_the_shared_child_reach_only_their_subscriber() {
    let tagged = |id: &str| {
        let meta = format!(r#"{{"_meta":{{"io.modelcontextprotocol/subscriptionId":{id}}}}}"#);
        notification("notifications/tools/list_changed", &meta)
    };
    let mut rig = Rig::start(SHARED);
    let listen = |id| SHARED.request(id, "subscriptions/listen", r#""notifications":{}"#);
    let mine = rig.forward(&listen(r#""mine""#));
    let mut other = rig.another_client();
    other.send(&listen(r#""theirs""#));
    let theirs = rig.server.next();

    theirs.outlet.send(&tagged(theirs.id()));
    assert_same(&other.next(), &tagged(r#""theirs""#));
    mine.outlet.send(&tagged(mine.id()));
    assert_same(&rig.client.next(), &tagged(r#""mine""#));
}
