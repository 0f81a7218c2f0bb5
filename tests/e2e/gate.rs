//! The three lists decide which tools are listed and which calls reach the server.

use crate::support::message::{
    assert_same, notification, parse, raw, refusal_of, response, string,
};
use crate::support::{Back, LEGACY, Rig, Route, Setup, each, run};

const GLOBS: &str = "
allowed_tools: [echo, read_*, notes/append, other/format]
approval_required: [read_mail, read_secret_*]
denied_tools: ['*_secret_*']
approvals: {hold_seconds: 0}
";

#[test]
fn deny_beats_approval_beats_allow_without_any_list_asked_for() {
    each(Route::all(), |route| {
        let mut rig = Setup::new(route).policy(GLOBS).args(&["--name", "notes"]).start();
        for (tool, reason) in [
            ("read_secret_key", "denied"),
            ("read_mail", "approval_required"),
            ("write_file", "not_allowed"),
            ("format", "not_allowed"),
            ("Echo", "not_allowed"),
            ("echo2", "not_allowed"),
            ("unread_file", "not_allowed"),
        ] {
            let answer = rig.client.ask(&route.call(1, tool, "{}"));
            assert_eq!(refusal_of(1, &answer), reason, "{tool}");
            let result = &parse(&answer)["result"];
            let why = result["_meta"]["dev.ferrule/decision"]["message"].as_str().unwrap();
            assert_eq!(result["content"][0]["text"], why);
            if route.is_modern() {
                assert_eq!(raw(&answer, &["result", "resultType"]), Some(r#""complete""#));
            }
        }
        rig.round_trip(&route.call(2, "read_file", "{}"));
        rig.round_trip(&route.call(3, "append", "{}"));
    });
}

#[test]
fn a_policy_that_allows_nothing_denies_everything() {
    let mut rig = Setup::new(Route::PLAIN).policy("version: 1\n").start();
    assert_eq!(refusal_of(1, &rig.client.ask(&rig.route.call(1, "echo", "{}"))), "not_allowed");
    rig.round_trip(&rig.route.request(2, "ping", ""));
}

#[test]
fn a_mistyped_policy_key_stops_the_proxy_before_the_server_starts() {
    let setup = Setup::new(Route::PLAIN).policy("allowed_tools: ['*']\ndenyed_tools: [erase]\n");
    let ran = run(&mut setup.command());
    assert_eq!(ran.code, Some(2));
    assert!(ran.stderr.contains("denyed_tools") && ran.stderr.contains("denied_tools"), "{ran:?}");
    assert_eq!(setup.server.connections(), 0);
}

#[test]
fn every_page_of_the_list_is_filtered_and_the_rest_untouched() {
    let echo = r#"{"x-new": 1.0,"name":"echo","inputSchema":{"maximum":9007199254740993}}"#;
    let publish = r#"{"name":"publish"}"#;
    let pages = [
        (format!(r#"[{{"name":"erase"}},{echo},{{"name":"unnamed"}}]"#), format!("[{echo}]")),
        (r#"[{"name":"\u0065rase"}]"#.to_owned(), "[]".to_owned()),
        (format!(r#"[{publish},{{"name":"erase"}}]"#), format!("[{publish}]")),
    ];
    each(Route::all(), |route| {
        let mut rig = Rig::start(route);
        for (page, (offered, shown)) in pages.iter().enumerate() {
            let cursor = if page == 0 { String::new() } else { format!(r#""cursor":"{page}""#) };
            let list = rig.forward(&route.request(page, "tools/list", &cursor));
            let rest = r#""nextCursor":"more","x-new":1.0,"ttlMs":5,"cacheScope":"public""#;
            list.outlet.reply(&response(list.id(), &format!(r#"{{"tools":{offered},{rest}}}"#)));

            let answer = rig.client.next();
            assert_eq!(raw(&answer, &["id"]), Some(&*page.to_string()));
            assert_same(raw(&answer, &["result", "tools"]).unwrap(), shown);
            assert_eq!(raw(&answer, &["result", "x-new"]), Some("1.0"));
            assert_eq!(string(&answer, &["result", "nextCursor"]).unwrap(), "more");
            if route.is_modern() {
                assert_eq!(string(&answer, &["result", "cacheScope"]).unwrap(), "private");
            }
        }
    });
}

#[test]
fn a_list_is_filtered_however_the_server_spells_its_id() {
    each(Route::all().filter(|route| !route.shares_child()), |route| {
        let mut rig = Rig::start(route);
        // A server that parses an id and prints it again sends the plain spelling.
        let list = rig.forward(&route.request(r#""\u0061""#, "tools/list", ""));
        list.outlet.reply(&response(r#""a""#, r#"{"tools":[{"name":"erase"}]}"#));
        assert_eq!(raw(&rig.client.next(), &["result", "tools"]), Some("[]"));
    });
}

#[test]
fn a_list_that_a_resumed_stream_replays_is_filtered_or_dropped() {
    each(Route::speaking(LEGACY).filter(|route| route.back == Back::Sse), |route| {
        let mut rig = Rig::start(route);
        let list = rig.forward(&route.request(1, "tools/list", ""));
        list.outlet.write(b"id: 1\nretry: 10\ndata:\n\n");
        if route.listens() {
            list.outlet.end();
            rig.client.open_standing_stream();
        }
        for _ in 0..2 {
            rig.server.push(&list.peer, &response(1, r#"{"tools":[{"name":"erase"}]}"#));
        }
        rig.server.push(&list.peer, &notification("test/end", "{}"));
        let answers = std::iter::repeat_with(|| rig.client.next());
        let answers: Vec<_> = answers.take_while(|answer| !answer.contains("test/end")).collect();
        assert!(!answers.is_empty());
        for answer in answers {
            assert_eq!(raw(&answer, &["result", "tools"]), Some("[]"));
        }
    });
}
