//! The life of a stdio server: what it inherits, what it prints, and that it ends.

use std::fs;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::message::{assert_same, text_response};
use crate::support::{Back, Front, Home, LEGACY, Rig, Route, Setup, each, run, wait};

/// A server and a grandchild, both deaf to the end of their input and to every polite signal.
const STUBBORN: &str = r#"trap '' TERM INT HUP; "$@" --linger >/dev/null & exec "$@" --linger"#;
/// A server that exits when asked, and leaves a stubborn grandchild behind.
const CARELESS: &str = r#"(trap '' TERM INT HUP; exec "$@" --linger >/dev/null) & exec "$@""#;

fn routes() -> impl Iterator<Item = Route> {
    Route::all().filter(|route| route.has_child())
}

/// A rig whose server is in the middle of a call, beside a grandchild.
fn busy_family(route: Route, script: &'static str) -> Rig {
    let mut rig = Setup::new(route).script(script).start();
    rig.forward(&route.call(1, "echo", "{}"));
    wait::until("the child and the grandchild", || rig.server.peers() == 2);
    rig
}

#[track_caller]
fn assert_family_ends(rig: &Rig) {
    wait::within(Duration::from_secs(5), "all descendants to end", || rig.server.peers() == 0);
}

#[test]
fn no_descendant_outlives_the_proxy() {
    let signals = [Signal::TERM, Signal::INT, Signal::HUP, Signal::KILL];
    each(routes().flat_map(|route| signals.map(|signal| (route, signal))), |(route, signal)| {
        let mut rig = busy_family(route, STUBBORN);
        rig.proxy.process.signal(signal);
        assert_family_ends(&rig);
        rig.proxy.process.wait_for_exit();
    });
}

#[test]
fn no_descendant_outlives_the_client() {
    let routes = routes().filter(|route| !route.shares_child());
    each(routes.flat_map(|route| [(route, STUBBORN), (route, CARELESS)]), |(route, script)| {
        let mut rig = busy_family(route, script);
        if route.listens() {
            rig.client.send_with(rig.client.bare_head("DELETE"), "");
            assert_family_ends(&rig);
        } else {
            rig.client.hang_up();
            assert_family_ends(&rig);
            rig.proxy.process.wait_for_exit();
        }
    });
}

#[test]
fn no_descendant_outlives_an_http_client_that_vanishes_with_its_stream() {
    let route = Route::new(Front::Http, Back::Stdio, LEGACY);
    let mut rig = busy_family(route, STUBBORN);
    let stream = rig.client.exchange(rig.client.bare_head("GET"), "");
    assert_eq!(stream.status, 200);
    drop(stream);
    rig.client.hang_up();
    assert_family_ends(&rig);
}

#[test]
fn a_call_piped_in_is_answered_after_the_input_ends() {
    each(Route::all().filter(|route| !route.listens()), |route| {
        let mut rig = Setup::new(route).script(r#"exec "$@" --linger"#).start();
        let sent = route.call(1, "echo", "{}");
        rig.client.send(&sent);
        rig.client.hang_up();
        rig.expect(&sent).reply_text("done");
        assert_same(&rig.client.next(), &text_response(1, "done"));
        rig.server.forget_peers();
        rig.proxy.process.wait_for_exit();
    });
}

#[test]
fn a_missing_command_is_named() {
    each([Front::Stdio, Front::Http], |front| {
        let home = Home::new();
        let ran = run(home.proxy("allowed_tools: []", front).args(["--", "no-such-mcp-server"]));
        assert_eq!(ran.code, Some(2), "{ran:?}");
        assert!(ran.stderr.contains("no-such-mcp-server"), "{ran:?}");
    });
}

#[test]
fn log_lines_on_either_stream_go_to_stderr() {
    each(routes(), |route| {
        let script = r#"echo 'starting up'; echo 'a warning' >&2; exec "$@""#;
        let mut rig = Setup::new(route).script(script).start();
        let call = rig.forward(&route.call(1, "echo", "{}"));
        call.outlet.write(b"[info] caf\xe9 is open\n\n{\"level\":\"structured log\"}\n");
        rig.answer(&call, &text_response(1, "done"));
        for line in ["starting up", "a warning", "is open", "structured log"] {
            rig.proxy.process.wait_for_stderr(line);
        }
    });
}

#[test]
fn the_child_gets_the_environment_and_folder_but_none_of_ferrules_secrets() {
    let secret = "s".repeat(32);
    each(routes(), |route| {
        let mut setup = Setup::new(route).script(r#"env > environment; exec "$@""#);
        setup = setup.env("SERVER_API_KEY", "für den Server").env("FERRULE_API_KEY", &secret);
        setup = setup.env("FERRULE_ADMIN_KEY", &secret).env("FERRULE_CLIENT_TOKEN", &secret);
        let mut rig = setup.start_silent();
        rig.client.token = Some(secret.clone());
        if !route.is_modern() {
            rig.client.initialize();
        }
        rig.assert_clear();
        let environment = fs::read_to_string(rig.home.path("environment")).unwrap();
        let has = |line: &str| environment.lines().any(|other| other == line);
        assert!(has("SERVER_API_KEY=für den Server"));
        assert!(has(&format!("PATH={}", std::env::var("PATH").unwrap())));
        let leaked: Vec<_> = environment.lines().filter(|line| line.contains(&secret)).collect();
        assert!(leaked.is_empty(), "{leaked:?}");
    });
}
