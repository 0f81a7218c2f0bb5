//! What an HTTP server gets besides the message: TLS, headers and connections.

use crate::support::message::{error_for, response, text_response};
use crate::support::{Back, Front, MODERN, Rig, Route, Server, Setup, each};

fn over_tls(route: Route) -> Setup {
    Setup::with_server(route, Server::start(route.back, !route.is_modern(), true))
}

#[test]
fn tls_trusts_the_extra_ca_file() {
    each(Route::all().filter(|route| !route.has_child()), |route| {
        let setup = over_tls(route);
        let ca = setup.home.write("ca.pem", setup.server.ca_pem());
        setup.args(&["--ca-file", &ca]).start().assert_clear();
    });
}

#[test]
fn tls_trusts_the_system_roots_also_beside_a_ca_file() {
    each([false, true], |with_ca_file| {
        let setup = over_tls(Route::new(Front::Stdio, Back::Json, MODERN));
        let roots = setup.home.write("roots.pem", setup.server.ca_pem());
        let extra = setup.home.write("ca.pem", Server::start(Back::Json, false, true).ca_pem());
        let arguments = if with_ca_file { &["--ca-file", &extra][..] } else { &[] };
        setup.env("SSL_CERT_FILE", &roots).args(arguments).start().assert_clear();
    });
}

#[test]
fn tls_refuses_an_unknown_authority_and_says_so() {
    each([Front::Stdio, Front::Http], |front| {
        let mut rig = over_tls(Route::new(front, Back::Json, MODERN)).start();
        let error = error_for(1, &rig.client.ask(&rig.route.call(1, "echo", "{}")));
        assert!(error.contains("certificate"), "{error}");
        assert!(rig.server.try_next().is_none());
    });
}

#[test]
fn connections_are_reused() {
    each(Route::speaking(MODERN).filter(|route| route.is_streamable()), |route| {
        let mut rig = Rig::start(route);
        for id in 0..40 {
            rig.round_trip(&route.call(id, "echo", "{}"));
        }
        // A call may start before the last one's connection is back in the pool.
        assert!(rig.server.connections() <= 20, "{} connections", rig.server.connections());
    });
}

#[test]
fn credentials_come_from_the_proxy_and_never_from_the_client() {
    let (key, bearer) = ("k".repeat(24), format!("Bearer {}", "b".repeat(24)));
    each(Route::all().filter(|route| !route.has_child()), |route| {
        let setup = Setup::new(route).env("UPSTREAM_AUTH", &bearer);
        let file = format!("X-Api-Key={}", setup.home.write("key", &format!("{key}\n")));
        let arguments = ["--header-env", "Authorization=UPSTREAM_AUTH", "--header-file", &file];
        let mut rig = setup.args(&arguments).start();
        let sent = route.call(1, "echo", "{}");
        if route.listens() {
            let head =
                rig.client.head(&sent).plus("authorization", "mine").plus("x-api-key", "mine");
            rig.client.send_with(head, &sent);
        } else {
            rig.client.send(&sent);
        }
        let head = rig.expect(&sent).head;
        assert_eq!(head.get("authorization"), Some(&*bearer));
        assert_eq!(head.get("x-api-key"), Some(&*key));
        assert!(head.headers.iter().all(|(_, value)| value != "mine"), "{head:?}");
    });
}

#[test]
fn unknown_parameter_headers_are_forwarded() {
    let mut rig = Rig::start(Route::new(Front::Http, Back::Json, MODERN));
    let sent = rig.route.call(1, "echo", r#"{"region":"north"}"#);
    rig.client.send_with(rig.client.head(&sent).plus("mcp-param-region", "north"), &sent);
    let call = rig.expect(&sent);
    assert_eq!(call.head.get("mcp-param-region"), Some("north"));
    assert_eq!(call.head.get("mcp-method"), Some("tools/call"));
    assert_eq!(call.head.get("mcp-name"), Some("echo"));
    rig.answer(&call, &text_response(1, "done"));
}

const MIRRORING_TOOL: &str = concat!(
    r#"[{"name":"echo","inputSchema":{"type":"object","properties":{"#,
    r#""region":{"type":"string","x-mcp-header":"Region"},"#,
    r#""absent":{"type":"string","x-mcp-header":"Absent"},"#,
    r#""note":{"type":"string","x-mcp-header":"Note"},"#,
    r#""page":{"type":"object","properties":{"size":{"type":"integer","x-mcp-header":"Size"}}}}}}]"#
);

#[test]
fn a_parameter_header_that_disagrees_with_its_argument_is_refused() {
    each(Route::speaking(MODERN).filter(|route| route.listens()), |route| {
        let mut rig = Rig::start(route);
        rig.server.offer(MIRRORING_TOOL);
        let sent = route.call(1, "echo", r#"{"region":"north"}"#);
        let head = rig.client.head(&sent).plus("mcp-param-region", "south");
        assert_eq!(rig.client.exchange(head, &sent).status, 400);
        rig.assert_clear();
    });
}

#[test]
fn a_stdio_client_has_its_headers_derived_from_the_body_and_the_schema() {
    each([true, false], |lists_first| {
        let mut rig = Rig::start(Route::new(Front::Stdio, Back::Json, MODERN));
        if lists_first {
            let list = rig.forward(&rig.route.request(1, "tools/list", ""));
            list.outlet.reply(&response(1, &format!(r#"{{"tools":{MIRRORING_TOOL}}}"#)));
            rig.client.next();
        } else {
            rig.server.offer(MIRRORING_TOOL);
        }
        let arguments = r#"{"region":"north","note":"line1\nline2","page":{"size":42}}"#;
        let head = rig.round_trip(&rig.route.call(2, "echo", arguments)).head;
        for (name, value) in [
            ("mcp-method", Some("tools/call")),
            ("mcp-name", Some("echo")),
            ("mcp-param-region", Some("north")),
            ("mcp-param-note", Some("=?base64?bGluZTEKbGluZTI=?=")),
            ("mcp-param-size", Some("42")),
            ("mcp-param-absent", None),
        ] {
            assert_eq!(head.get(name), value, "{name}");
        }
        let read = rig.route.request(3, "resources/read", r#""uri":"Hello, 世界""#);
        assert_eq!(
            rig.round_trip(&read).head.get("mcp-name"),
            Some("=?base64?SGVsbG8sIOS4lueVjA==?=")
        );
    });
}
