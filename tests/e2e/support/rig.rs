//! A client, a proxy and a server, joined along a route.

use std::process::Command;
use std::sync::Arc;

use serde_json::Value;

use super::message::{assert_same, decision_in, raw, refusal_of, text_response, transplant};
use super::server::Incoming;
use super::{Client, Home, Proxy, Route, Server, wait};

/// `echo` is allowed, `erase` denied, `publish` needs approval, and no other tool is named.
const POLICY: &str = "
allowed_tools: [echo]
denied_tools: [erase]
approval_required: [publish]
approvals: {hold_seconds: 0}
";

pub(crate) struct Setup {
    route: Route,
    pub(crate) home: Arc<Home>,
    pub(crate) server: Server,
    policy: &'static str,
    arguments: Vec<String>,
    environment: Vec<(String, String)>,
    script: Option<&'static str>,
    control: Option<String>,
}

impl Setup {
    pub(crate) fn new(route: Route) -> Self {
        Self::with_server(route, Server::start(route.back, !route.is_modern(), false))
    }

    pub(crate) fn with_server(route: Route, server: Server) -> Self {
        let (home, arguments, environment) = (Arc::new(Home::new()), Vec::new(), Vec::new());
        Self {
            route,
            home,
            server,
            policy: POLICY,
            arguments,
            environment,
            script: None,
            control: None,
        }
    }

    pub(crate) fn home(self, home: &Arc<Home>) -> Self {
        Self { home: home.clone(), ..self }
    }

    pub(crate) fn policy(self, policy: &'static str) -> Self {
        Self { policy, ..self }
    }

    /// Takes the policy of the agent `bot` from control.
    pub(crate) fn control(self, url: &str, key: &str) -> Self {
        Self { control: Some(url.into()), ..self.env("FERRULE_API_KEY", key) }
    }

    pub(crate) fn args(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(|argument| argument.to_string()));
        self
    }

    pub(crate) fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Starts a stdio server through this shell script, in which `"$@"` is the server.
    pub(crate) fn script(self, script: &'static str) -> Self {
        Self { script: Some(script), ..self }
    }

    pub(crate) fn command(&self) -> Command {
        let mut command = match &self.control {
            Some(url) => {
                self.home.proxy_under(&["--control", url, "--agent", "bot"], self.route.front)
            }
            None => self.home.proxy(self.policy, self.route.front),
        };
        command.args(&self.arguments).envs(self.environment.clone());
        if self.route.has_child() {
            let shell = self.script.into_iter().flat_map(|script| ["sh", "-c", script, "sh"]);
            command.arg("--").args(shell).args(self.server.command());
        } else {
            command.args(["--upstream", &self.server.url()]);
        }
        command
    }

    /// Starts with the handshake done.
    pub(crate) fn start(self) -> Rig {
        self.start_with(Client::connect)
    }

    /// Starts with nothing sent.
    pub(crate) fn start_silent(self) -> Rig {
        self.start_with(Client::attach)
    }

    fn start_with(self, connect: fn(&mut Proxy, Route) -> Client) -> Rig {
        let mut proxy = Proxy::start(&mut self.command());
        let client = connect(&mut proxy, self.route);
        Rig { route: self.route, client, proxy, server: self.server, home: self.home }
    }
}

pub(crate) struct Rig {
    pub(crate) route: Route,
    pub(crate) client: Client,
    pub(crate) proxy: Proxy,
    pub(crate) server: Server,
    pub(crate) home: Arc<Home>,
}

impl Rig {
    pub(crate) fn start(route: Route) -> Self {
        Setup::new(route).start()
    }

    pub(crate) fn another_client(&mut self) -> Client {
        Client::connect(&mut self.proxy, self.route)
    }

    /// Sends `message`, and checks that it is the next thing that the server gets.
    #[track_caller]
    pub(crate) fn forward(&mut self, message: &str) -> Incoming {
        self.client.send(message);
        self.expect(message)
    }

    /// Checks that the server's next message is `message`, byte for byte.
    #[track_caller]
    pub(crate) fn expect(&self, message: &str) -> Incoming {
        let incoming = self.server.next();
        if self.route.shares_child() {
            let restored = transplant(&incoming.body, &["id"], message);
            let token = ["params", "_meta", "progressToken"];
            assert_same(&transplant(&restored, &token, message), message);
        } else {
            assert_same(&incoming.body, message);
        }
        incoming
    }

    /// Answers with `reply`, which has the client's id, and checks that it arrives byte for byte.
    #[track_caller]
    pub(crate) fn answer(&self, incoming: &Incoming, reply: &str) {
        let restored =
            self.route.shares_child().then(|| transplant(reply, &["id"], &incoming.body));
        incoming.outlet.reply(restored.as_deref().unwrap_or(reply));
        assert_same(&self.client.next(), reply);
    }

    #[track_caller]
    pub(crate) fn round_trip(&mut self, request: &str) -> Incoming {
        let incoming = self.forward(request);
        self.answer(&incoming, &text_response(raw(request, &["id"]).unwrap(), "done"));
        incoming
    }

    /// Makes a call that the proxy must refuse for `reason`, and returns the decision.
    #[track_caller]
    pub(crate) fn refused(&mut self, tool: &str, arguments: &str, reason: &str) -> Value {
        let answer = self.client.ask(&self.route.call(r#""refused""#, tool, arguments));
        assert_eq!(refusal_of(r#""refused""#, &answer), reason, "in {answer}");
        decision_in(&answer)
    }

    /// Makes a call that must be answered as pending, and returns the id of its approval.
    #[track_caller]
    pub(crate) fn pending(&mut self, tool: &str, arguments: &str) -> String {
        let decision = self.refused(tool, arguments, "approval_required");
        decision["approval_id"].as_str().unwrap().to_owned()
    }

    /// Makes a call that must go through.
    #[track_caller]
    pub(crate) fn allowed(&mut self, tool: &str, arguments: &str) {
        self.round_trip(&self.route.call(r#""allowed""#, tool, arguments));
    }

    /// Rewrites the policy's file, and waits until the proxy has taken it up or turned it down.
    #[track_caller]
    pub(crate) fn edit_policy(&self, policy: &str) {
        let reloads = || {
            let stderr = self.proxy.process.stderr();
            stderr.matches("loaded the policy").count() + stderr.matches("old policy").count()
        };
        let before = reloads();
        self.home.write("policy.yaml", policy);
        wait::until("the policy to be read again", || reloads() > before);
    }

    /// Checks that a call goes through, and so that no stray message came before it at either end.
    #[track_caller]
    pub(crate) fn assert_clear(&mut self) -> Incoming {
        let call = self.round_trip(&self.route.call(r#""clear""#, "echo", "{}"));
        assert_eq!(self.server.try_next().map(|stray| stray.body), None);
        call
    }
}
