//! Who may talk to a listening proxy.

use crate::support::message::text_response;
use crate::support::{Back, Front, MODERN, Proxy, Rig, Route, Setup, each, run, wait};

const ROUTE: Route = Route::new(Front::Http, Back::Json, MODERN);

/// Makes a call with these headers and returns the status; only a 200 has reached the server.
#[track_caller]
fn status_with(rig: &mut Rig, headers: &[(&str, &str)]) -> u16 {
    let call = ROUTE.call(1, "echo", "{}");
    let head = headers.iter().fold(rig.client.head(&call), |head, (k, v)| head.with(k, v));
    let pending = rig.client.begin(head, &call);
    let mut forwarded = false;
    wait::until("a response", || {
        if let Some(incoming) = rig.server.try_next() {
            assert_eq!(incoming.head.get("authorization"), None, "the client's token went on");
            incoming.outlet.reply(&text_response(1, "done"));
            forwarded = true;
        }
        pending.has_begun()
    });
    let status = pending.response().status;
    assert_eq!(forwarded, status == 200, "{headers:?} got {status}");
    status
}

#[test]
fn a_foreign_host_or_origin_is_forbidden() {
    let mut rig = Rig::start(ROUTE);
    for host in ["other.example", "localhost.other.example", "127.0.0.1.other.example:80"] {
        assert_eq!(status_with(&mut rig, &[("host", host)]), 403, "{host}");
    }
    for origin in ["https://other.example", "http://localhost.other.example", "null"] {
        assert_eq!(status_with(&mut rig, &[("origin", origin)]), 403, "{origin}");
    }
    let local = format!("localhost:{}", rig.proxy.address().port());
    let origin = format!("http://{local}");
    assert_eq!(status_with(&mut rig, &[("host", &local), ("origin", &origin)]), 200);
}

#[test]
fn more_hosts_and_origins_can_be_allowed() {
    let arguments = ["--allow-host", "proxy.example", "--allow-origin", "https://app.example"];
    let mut rig = Setup::new(ROUTE).args(&arguments).start();
    assert_eq!(status_with(&mut rig, &[("host", "proxy.example")]), 200);
    assert_eq!(status_with(&mut rig, &[("origin", "https://app.example")]), 200);
    assert_eq!(status_with(&mut rig, &[("origin", "https://app.example.other.example")]), 403);
}

#[test]
fn a_client_token_is_required_once_set_and_never_goes_upstream() {
    let token = "t".repeat(32);
    each(["file", "environment"], |source| {
        let setup = Setup::new(ROUTE);
        let file = setup.home.write("token", &format!("{token}\n"));
        let mut rig = match source {
            "file" => setup.args(&["--token-file", &file]).start(),
            _ => setup.env("FERRULE_CLIENT_TOKEN", &token).start(),
        };
        assert_eq!(status_with(&mut rig, &[]), 401);
        for wrong in ["Bearer".to_owned(), "Bearer t".to_owned(), format!("Bearer {token}t")] {
            assert_eq!(status_with(&mut rig, &[("authorization", &wrong)]), 401, "{wrong}");
        }
        assert_eq!(status_with(&mut rig, &[("authorization", &format!("Bearer {token}"))]), 200);
    });
}

/// The proxy for a stdio server, listening on `address`.
fn listening_on(address: &str) -> Setup {
    Setup::new(Route::PLAIN).args(&["--listen", address])
}

#[test]
fn a_bare_port_binds_loopback() {
    let setup = listening_on("0");
    let proxy = Proxy::start(&mut setup.command());
    assert!(proxy.process.address_after("listening on").ip().is_loopback());
}

#[test]
fn no_other_address_is_bound_without_a_token() {
    let empty_token = listening_on("0.0.0.0:0").env("FERRULE_CLIENT_TOKEN", "");
    for setup in [listening_on("0.0.0.0:0"), listening_on("[::]:0"), empty_token] {
        let ran = run(&mut setup.command());
        assert_eq!(ran.code, Some(2), "{ran:?}");
        assert!(ran.stderr.to_lowercase().contains("token"), "{ran:?}");
    }
}
