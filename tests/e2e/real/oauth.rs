//! Tokens from a real OpenID provider, for a server made with the official SDK.

use std::{fs, net::SocketAddr, thread, time::Duration};

use serde_json::{Value, json};

use crate::support::http::{self, Head};
use crate::support::message::{error_for, parse};
use crate::support::{Client, Front, Home, Process, Proxy, Route, run, tools, wait};

struct Guarded {
    _process: Process,
    address: SocketAddr,
    home: Home,
}

impl Guarded {
    fn start(token_seconds: u64) -> Self {
        let (home, secret) = (Home::new(), ferrule_api::id::new("a:b+c").unwrap());
        home.write("secret", &secret);
        let process = Process::start(tools::node().args([
            &tools::fixture("oauth.cjs"),
            "serve",
            &secret,
            &token_seconds.to_string(),
        ]));
        Self { address: process.address_after("running on"), _process: process, home }
    }

    fn url(&self) -> String {
        format!("http://{}/mcp", self.address)
    }

    fn get(&self, path: &str) -> Value {
        let head = Head { line: format!("GET {path} HTTP/1.1"), headers: Vec::new() }
            .plus("host", "tools");
        parse(&http::send(self.address, head, b"").response().message().unwrap())
    }

    fn proxy(&self, flags: &[&str]) -> (Client, Proxy) {
        let mut proxy =
            Proxy::start(self.home.proxy("allowed_tools: [count]", Front::Stdio).args(flags));
        (Client::attach(&mut proxy, Route::PLAIN), proxy)
    }
}

fn call_at_once(clients: &mut [&mut Client], each: usize) {
    clients.iter_mut().for_each(|client| {
        (0..each).for_each(|id| client.send(&Route::PLAIN.call(id, "count", "{}")))
    });
    for answer in clients.iter().flat_map(|client| (0..each).map(|_| client.next())) {
        assert!(parse(&answer)["result"]["content"][0]["text"].is_string(), "{answer}");
    }
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn a_sign_in_serves_two_proxies_and_is_renewed_once_for_ten_calls() {
    let server = Guarded::start(3600);
    server
        .home
        .write("mcp.json", &json!({"mcpServers": {"guarded": {"url": server.url()}}}).to_string());
    let (mut first, _proxy) = server.proxy(&["--upstream", &server.url()]);
    assert!(error_for(0, &first.ask(&first.initialize_request())).contains("ferrule login"));

    let mut login = Process::start(server.home.ferrule().args([
        "login",
        "guarded",
        "--config",
        "mcp.json",
        "--no-browser",
    ]));
    let address = wait::for_some("the address", || {
        Some(login.stderr().split_once("Sign in at ")?.1.lines().next()?.to_owned())
    });
    let browse =
        |url: &str| run(tools::node().args([&tools::fixture("oauth.cjs"), "browse", url])).ok();
    let callback = url::Url::parse(&address)
        .unwrap()
        .query_pairs()
        .find(|(key, _)| key == "redirect_uri")
        .unwrap()
        .1
        .into_owned();
    assert!(browse(&format!("{callback}?code=forged&state=guess")).starts_with("404"));
    assert!(browse(&address).starts_with("200"));
    assert!(login.wait_for_exit().success());

    let (mut second, _proxy) = server.proxy(&["--servers", "mcp.json"]);
    first.initialize();
    second.initialize();
    call_at_once(&mut [&mut first, &mut second], 1);
    server.get("/revoke");
    call_at_once(&mut [&mut first, &mut second], 5);
    let seen = server.get("/seen");
    assert_eq!(
        (&seen["grants"], &seen["calls"]),
        (&json!(["authorization_code", "refresh_token"]), &json!(12))
    );
    let token = seen["lastToken"].as_str().unwrap();
    assert!(
        server
            .home
            .state_files()
            .iter()
            .all(|file| !String::from_utf8_lossy(&fs::read(file).unwrap()).contains(token))
    );

    server.home.run(&["doctor", "--config", "mcp.json"]).ok();
    server.home.run(&["login", &server.url(), "--forget"]).ok();
    assert!(server.home.run(&["doctor", "--config", "mcp.json"]).stdout.contains("ferrule login"));
}

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn client_credentials_are_exchanged_once_at_expiry_and_follow_no_redirect() {
    const LIFE: u64 = 8;
    let server = Guarded::start(LIFE);
    let issuer = server.get("/seen")["issuer"].as_str().unwrap().to_owned();
    let oauth = json!({"token_url": format!("{issuer}/token"), "client_id": "robot", "client_secret": "${file:secret}", "scope": "tools"});
    server.home.write(
        "servers.json",
        &json!({"servers": {"guarded": {"url": server.url(), "oauth": oauth}}}).to_string(),
    );
    let (mut client, _proxy) = server.proxy(&["--servers", "servers.json"]);
    client.initialize();
    call_at_once(&mut [&mut client], 1);
    let before = server.get("/seen")["grants"].as_array().unwrap().len();
    // The token's own life, which nothing can shorten.
    thread::sleep(Duration::from_secs(LIFE));
    call_at_once(&mut [&mut client], 10);
    assert_eq!(server.get("/seen")["grants"], json!(vec!["client_credentials"; before + 1]));

    server.home.write("wrong", "wrong");
    for (path, secret, says) in [("moved", "secret", "307"), ("token", "wrong", "invalid_client")] {
        let flags = [
            "--upstream",
            &server.url(),
            "--oauth-token-url",
            &format!("{issuer}/{path}"),
            "--oauth-client-id",
            "robot",
            "--oauth-secret-file",
            secret,
        ];
        let (mut client, _proxy) = server.proxy(&flags);
        assert!(error_for(0, &client.ask(&client.initialize_request())).contains(says));
    }
    assert_eq!(server.get("/seen")["strays"], 0);
}
