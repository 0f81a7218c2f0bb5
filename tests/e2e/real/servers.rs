//! The reference "everything" server, for the traffic that the filesystem and git servers lack.

use crate::support::message::{parse, request, response};
use crate::support::{Back, Client, Front, Home, LEGACY, Proxy, Route, each, tools};

#[test]
#[ignore = "needs the real servers and clients: run scripts/test"]
fn progress_and_questions_of_the_everything_server_reach_the_client() {
    each([Front::Stdio, Front::Http], |front| {
        let (home, route) = (Home::new(), Route::new(front, Back::Stdio, LEGACY));
        let mut command = home.proxy("allowed_tools: [trigger-*]", front);
        command.arg("--").args(tools::npm_program("mcp-server-everything")).arg("stdio");
        let mut proxy = Proxy::start(&mut command);
        let mut client = Client::connect(&mut proxy, route);
        let next = |client: &Client| loop {
            let message = parse(&client.next());
            if message["method"] != "notifications/tools/list_changed" {
                break message;
            }
        };

        let call =
            r#""name":"trigger-long-running-operation","arguments":{"duration":0.3,"steps":3}"#;
        client.send(&request(1, "tools/call", &route.params(call, r#""progressToken":"p""#)));
        for step in 1..=3 {
            assert_eq!(next(&client)["params"]["progress"], step);
        }
        assert_eq!(next(&client)["id"], 1);

        client.send(&route.call(2, "trigger-sampling-request", r#"{"prompt":"Name a colour"}"#));
        let question = next(&client);
        assert_eq!(question["method"], "sampling/createMessage", "{question}");
        let answer =
            r#"{"role":"assistant","model":"none","content":{"type":"text","text":"teal"}}"#;
        client.send(&response(&question["id"], answer));
        assert!(next(&client)["result"].to_string().contains("teal"));
    });
}
