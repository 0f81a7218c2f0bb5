//! What happens between a request and its answer: progress, silence and cancellation.

use crate::support::message::{
    assert_same, cancellation, error_for, progress, raw, string, text_response,
};
use crate::support::{Incoming, Rig, Route, Setup, each};
use std::time::{Duration, Instant};

#[test]
fn each_progress_event_arrives_before_the_next_is_sent() {
    each(Route::all().filter(|route| route.streams()), |route| {
        let mut rig = Rig::start(route);
        let call = rig.forward(&route.call_with_progress(1, "9007199254740993"));
        for step in 1..=5 {
            call.outlet.send(&progress(call.progress_token(), step));
            assert_same(&rig.client.next(), &progress("9007199254740993", step));
        }
        rig.answer(&call, &text_response(1, "done"));
    });
}

#[test]
fn a_silent_call_gets_keep_alive_comments_and_then_its_result() {
    each(Route::all().filter(|route| route.listens() && route.streams()), |route| {
        let rig = Setup::new(route).args(&["--keep-alive", "1"]).start();
        let sent = route.call(1, "echo", "{}");
        let pending = rig.client.begin(rig.client.head(&sent), &sent);
        let call = rig.expect(&sent);
        let mut stream = pending.response();
        stream.wait_for_comment();
        stream.wait_for_comment();
        call.reply_text("late");
        assert_same(&stream.message().unwrap(), &text_response(1, "late"));
    });
}

#[test]
fn an_idle_standing_stream_is_kept_alive_past_the_call_timeout() {
    each(Route::all().filter(|route| route.listens() && route.streams()), |route| {
        let rig = Setup::new(route).args(&["--keep-alive", "1", "--call-timeout", "3"]).start();
        let mut held = None;
        let mut stream = if route.is_modern() {
            let listen = route.request(1, "subscriptions/listen", r#""notifications":{}"#);
            let pending = rig.client.begin(rig.client.head(&listen), &listen);
            held = Some(rig.expect(&listen));
            pending.response()
        } else {
            rig.client.exchange(rig.client.bare_head("GET"), "")
        };
        let opened = Instant::now();
        while opened.elapsed() < Duration::from_millis(3500) {
            stream.wait_for_comment();
        }
        drop(held);
    });
}

#[test]
fn a_silent_server_times_the_call_out_and_a_late_answer_goes_nowhere() {
    each(Route::all(), |route| {
        let mut rig = Setup::new(route).args(&["--call-timeout", "3"]).start();
        let call = rig.forward(&route.call(1, "echo", "{}"));
        let error = error_for(1, &rig.client.next());
        assert!(error.contains("--call-timeout"), "{error}");
        assert_cancelled(&rig, &call);
        call.reply_text("late");
        rig.assert_clear();
    });
}

#[test]
fn progress_keeps_a_call_alive_past_the_timeout() {
    each(Route::all().filter(|route| route.streams()), |route| {
        let mut rig = Setup::new(route).args(&["--call-timeout", "3"]).start();
        let call = rig.forward(&route.call_with_progress(1, "1"));
        let (sent, mut step) = (Instant::now(), 0);
        while sent.elapsed() < Duration::from_millis(3500) {
            step += 1;
            call.outlet.send(&progress(call.progress_token(), step));
            assert_same(&rig.client.next(), &progress("1", step));
            std::thread::sleep(Duration::from_millis(200));
        }
        rig.answer(&call, &text_response(1, "done"));
    });
}

#[test]
fn cancellation_reaches_the_server_for_that_call_alone() {
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        let doomed = rig.forward(&route.call(r#""1""#, "echo", "{}"));
        let spared = route.call(1, "echo", "{}");
        if route.listens() && route.is_modern() {
            let mut leaving = rig.another_client();
            std::mem::swap(&mut leaving, &mut rig.client);
            let spared = rig.forward(&spared);
            leaving.hang_up();
            assert_cancelled(&rig, &doomed);
            rig.answer(&spared, &text_response(1, "done"));
        } else {
            let spared = rig.forward(&spared);
            rig.client.send(&cancellation(r#""1""#));
            assert_cancelled(&rig, &doomed);
            rig.answer(&spared, &text_response(1, "done"));
        }
        rig.assert_clear();
    });
}

/// Modern HTTP cancels by closing the stream, everything else by a notification.
#[track_caller]
fn assert_cancelled(rig: &Rig, call: &Incoming) {
    if rig.route.is_modern() && rig.route.is_streamable() {
        return call.outlet.wait_until_closed();
    }
    let notice = rig.server.next();
    assert_eq!(string(&notice.body, &["method"]).unwrap(), "notifications/cancelled");
    assert_eq!(raw(&notice.body, &["params", "requestId"]), Some(call.id()));
    assert_eq!(notice.peer, call.peer);
}
