//! The model route of a listening proxy.

use serde_json::{Value, json};

use crate::support::{
    Control, Db, Front, Home, Proxy,
    http::{self, Head, Response},
    message,
    model::{self, CENTS_OF_SONNET, Model, PROVIDER_KEY, Say},
    run, wait,
};

const SONNET: &str = "claude-sonnet-4-20250514";
const PATHS: [&str; 2] = ["/v1/messages", "/v1/chat/completions"];

fn proxy(home: &Home, model: &Model, policy: &str) -> Proxy {
    Proxy::start(model.serve_for(&mut home.proxy(policy, Front::Http)))
}

fn send(proxy: &Proxy, path: &str, body: &str) -> http::Pending {
    let head = Head { line: format!("POST {path} HTTP/1.1"), ..Head::default() };
    let head = head
        .plus("host", "localhost")
        .plus("content-type", "application/json")
        .plus("x-api-key", "the-agents")
        .plus("connection", "close");
    http::send(proxy.address(), head, body.as_bytes())
}

fn request(more: Value) -> String {
    let mut body = json!({"model": SONNET, "max_tokens": 500, "messages": [{"role": "user", "content": "Hello"}]});
    body.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    body.to_string()
}

fn ask(proxy: &Proxy, path: &str, more: Value) -> (u16, Vec<String>) {
    let mut response: Response = send(proxy, path, &request(more)).response();
    (response.status, std::iter::from_fn(|| response.message()).collect())
}

#[track_caller]
fn refusal(proxy: &Proxy, more: Value) -> String {
    let (status, body) = ask(proxy, PATHS[0], more);
    assert_eq!(status, 403, "{body:?}");
    message::string(&body[0], &["error", "message"]).unwrap()
}

/// What each call was charged in the end.
fn charged(home: &Home, count: usize) -> Vec<Value> {
    wait::for_some("the outcomes", || {
        let records = home.run(&["audit", "export"]).ok();
        let outcomes: Vec<Value> = records
            .lines()
            .map(message::parse)
            .filter(|record| record["kind"] == "outcome")
            .collect();
        (outcomes.len() == count).then_some(outcomes)
    })
}

#[test]
fn a_request_passes_as_it_came_with_the_providers_key_and_is_settled_on_its_usage() {
    let (home, model) = (Home::new(), Model::start(|_| model::text("Hi")));
    let proxy = proxy(&home, &model, "models: [claude-*]\nbudget: {max_cost_cents: 100}");
    let odd = format!(
        r#"{{ "model": "{SONNET}", "max_tokens":500,"top_p":0.10000000000000000001, "messages":[{{"role":"user","content":"Hello"}}]}}"#
    );
    for path in PATHS {
        assert_eq!(send(&proxy, path, &odd).response().status, 200);
        let (_, events) = ask(&proxy, path, json!({"stream": true}));
        assert!(
            events.concat().contains("Hi") && !events.concat().contains("prompt_tokens"),
            "{events:?}"
        );
    }
    assert_eq!(model.asked()[0].text, odd);
    assert!(model.asked().iter().all(|asked| !format!("{:?}", asked.head).contains("the-agents")));
    for outcome in charged(&home, 4) {
        let cost = (CENTS_OF_SONNET * 1e6).round() as u64;
        assert_eq!(
            (&outcome["charged"], &outcome["estimated"]),
            (&json!({"cost": cost, "input_tokens": 100, "output_tokens": 10}), &json!(false))
        );
    }
    let journal = home.run(&["audit", "export"]).ok();
    assert!(!journal.contains("Hello") && !journal.contains(PROVIDER_KEY));
}

#[test]
fn the_output_limit_falls_with_the_budget_until_calls_are_refused() {
    let (home, model) = (Home::new(), Model::start(|_| model::text("Hi")));
    let proxy = proxy(
        &home,
        &model,
        &format!("default_model: {SONNET}\nbudget: {{max_output_tokens: 30}}"),
    );
    (0..3).for_each(|turn| assert_eq!(ask(&proxy, PATHS[turn % 2], json!({})).0, 200));
    assert!(refusal(&proxy, json!({})).contains("30 output tokens is spent"));
    assert_eq!(
        model.asked().iter().map(|asked| asked.body["max_tokens"].clone()).collect::<Value>(),
        json!([30, 20, 10])
    );
}

#[test]
fn other_models_hosted_tools_and_unpriced_models_are_refused_with_the_mend() {
    let (home, model) = (Home::new(), Model::start(|_| model::text("Hi")));
    let policy = format!(
        "models: [{SONNET}, local]\nhosted_tools: [web_search*]\nbudget: {{max_cost_cents: 5}}"
    );
    let strict = proxy(&home, &model, &policy);
    assert!(refusal(&strict, json!({"model": "gpt-4o"})).contains("add it to `models`"));
    assert!(
        refusal(&strict, json!({"mcp_servers": [{"url": "https://example.com"}]}))
            .contains("`hosted_tools`")
    );
    let unpriced = refusal(&strict, json!({"model": "local"}));
    assert!(model.asked().is_empty());
    assert_eq!(
        ask(
            &strict,
            PATHS[0],
            json!({"tools": [{"type": "web_search_20250305", "name": "web_search"}]})
        )
        .0,
        200
    );

    // The message's own example is a file that works.
    let prices = home.write("prices.yaml", unpriced.split('`').nth(3).unwrap());
    let priced = Proxy::start(
        model.serve_for(&mut home.proxy(&policy, Front::Http)).args(["--prices", &prices]),
    );
    assert_eq!(ask(&priced, PATHS[0], json!({"model": "local"})).0, 200);
}

#[test]
fn a_broken_stream_is_charged_by_estimate_and_a_refused_request_not_at_all() {
    let script = |asked: &model::Asked| match asked.number {
        0 | 1 => Say::BreakOff("word ".repeat(80)),
        2 => Say::Fail(429, "retry-after: 7"),
        _ => Say::Hang,
    };
    let (home, model) = (Home::new(), Model::start(script));
    let proxy = proxy(&home, &model, "models: ['*']");
    for path in PATHS {
        assert!(ask(&proxy, path, json!({"stream": true})).1.last().unwrap().contains("broke off"));
    }
    let mut limited = send(&proxy, PATHS[0], &request(json!({}))).response();
    assert_eq!((limited.status, limited.head.get("retry-after")), (429, Some("7")));
    assert!(!limited.message().unwrap().contains(PROVIDER_KEY));
    let abandoned = send(&proxy, PATHS[0], &request(json!({})));
    wait::until("the model to be asked", || model.asked().len() == 4);
    drop(abandoned);

    let outcomes = charged(&home, 4);
    let output = |outcome: &Value| {
        (outcome["charged"]["output_tokens"].as_u64(), outcome["estimated"] == true)
    };
    assert_eq!(
        outcomes.iter().map(output).collect::<Vec<_>>(),
        [(Some(100), true), (Some(100), true), (None, false), (Some(500), true)]
    );
    assert_eq!(outcomes[0]["charged"]["input_tokens"], 100);
}

#[test]
fn going_ahead_after_failing_tests_is_a_finding() {
    let (home, model) = (Home::new(), Model::start(|_| model::call("git_push", json!({}))));
    let proxy = proxy(&home, &model, "models: ['*']");
    for result in ["2 failed, 5 passed", "7 passed"] {
        let messages = json!([
            {"role": "user", "content": "Fix it"},
            {"role": "assistant", "content": [{"type": "tool_use", "id": "1", "name": "run_tests", "input": {}}]},
            {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "1", "content": result}]},
        ]);
        assert_eq!(ask(&proxy, PATHS[0], json!({"messages": messages, "stream": true})).0, 200);
    }
    let found: Vec<Value> =
        charged(&home, 2).iter().map(|outcome| outcome["findings"][0]["type"].clone()).collect();
    assert_eq!(found, [json!("coherence_divergence"), Value::Null]);
}

#[test]
fn the_client_token_guards_the_route_and_the_server_gets_no_provider_key() {
    let (home, model) = (Home::new(), Model::start(|_| model::text("Hi")));
    for (token, status) in [("the-agents", 200), ("another", 401)] {
        let proxy = Proxy::start(
            model
                .serve_for(&mut home.proxy("models: ['*']", Front::Http))
                .env("FERRULE_CLIENT_TOKEN", token),
        );
        assert_eq!(ask(&proxy, PATHS[0], json!({})).0, status);
    }
    let seen = |policy: &str| {
        run(model.serve_for(&mut home.proxy(policy, Front::Stdio)).args([
            "--",
            "sh",
            "-c",
            "echo key=$OPENAI_API_KEY >&2",
        ]))
        .stderr
    };
    assert!(
        seen("models: ['*']").contains("key=\n")
            && seen("allowed_tools: []").contains(PROVIDER_KEY)
    );
}

#[test]
fn proxies_under_control_share_one_budget_of_tokens() {
    let (control, model) = (Control::start(Db::Sqlite), Model::start(|_| model::text("Hi")));
    let key = control.bot("models: ['*']\nbudget: {max_output_tokens: 100}");
    let homes = [Home::new(), Home::new()];
    let proxies = homes.each_ref().map(|home| {
        Proxy::start(
            model
                .serve_for(
                    &mut home
                        .proxy_under(&["--control", &control.url(), "--agent", "bot"], Front::Http),
                )
                .env("FERRULE_API_KEY", &key),
        )
    });
    wait::until("the budget to be used up", || {
        proxies.iter().for_each(|proxy| drop(ask(proxy, PATHS[0], json!({"max_tokens": 10}))));
        model.asked().len() >= 9
    });
    proxies
        .iter()
        .cycle()
        .take(6)
        .for_each(|proxy| drop(ask(proxy, PATHS[0], json!({"max_tokens": 10}))));
    // The script writes ten tokens whatever its limit is, so it is the limits that must add up.
    assert!(
        model.asked().iter().map(|asked| asked.body["max_tokens"].as_u64().unwrap()).sum::<u64>()
            <= 100
    );
    control.audited("model.completed", model.asked().len() as u64);
    let steps = control.json_lines(&format!(
        "run logs {}",
        crate::support::text(&control.json_lines("run list")[0]["id"])
    ));
    assert_eq!(
        [&steps[0]["step_type"], &steps[0]["model"], &steps[0]["cost_cents"]],
        [&json!("llm"), &json!(SONNET), &json!(CENTS_OF_SONNET)]
    );
}
