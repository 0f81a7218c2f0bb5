//! Rules on calls, on other requests of the client, and on what a server asks of it.

use crate::support::message::{decision_in, error_for, request, response, text_response};
use crate::support::{LEGACY, MODERN, Route, Setup, each};

const RULES: &str = r#"
allowed_tools: [echo, refund]
rules:
  - {id: small-refunds, tools: [refund], when: args.amount > 100, effect: deny, reason: Ask finance.}
  - {id: docs, methods: [resources/read], when: 'args.uri.startsWith("doc://")', effect: allow}
  - {id: greeting, methods: [prompts/get], tools: [greet], effect: allow}
  - {id: short, methods: [sampling], when: args.maxTokens <= 100, effect: allow}
  - {id: no-forms, methods: [elicitation], effect: deny}
"#;
const SHORT: (&str, &str) = ("sampling/createMessage", r#"{"messages":[],"maxTokens":10}"#);
const REFUSED_ASKS: [(&str, &str, &str); 3] = [
    ("sampling/createMessage", r#"{"messages":[],"maxTokens":999}"#, "not_allowed"),
    ("sampling/createMessage", r#"{"maxTokens":1,"maxTokens":999}"#, "unreadable"),
    ("elicitation/create", r#"{"message":"Name?"}"#, "rule_denied"),
];

#[test]
fn a_rule_decides_by_the_arguments_and_one_that_errors_refuses() {
    let mut rig = Setup::new(Route::PLAIN).policy(RULES).start();
    rig.allowed("refund", r#"{"amount":100}"#);
    let denied = rig.refused("refund", r#"{"amount":100.5}"#, "rule_denied");
    assert!(denied["message"].as_str().unwrap().contains("Ask finance."), "{denied}");
    for arguments in ["{}", r#"{"amount":"500"}"#, r#"{"amount":null}"#] {
        let failed = rig.refused("refund", arguments, "rule_error");
        assert!(failed["message"].as_str().unwrap().contains("small-refunds"), "{failed}");
    }
    rig.assert_clear();
}

#[test]
fn rules_govern_resources_and_prompts() {
    each(Route::all(), |route| {
        let mut rig = Setup::new(route).policy(RULES).start();
        for (method, allowed, refused) in [
            ("resources/read", r#""uri":"doc://a""#, r#""uri":"mail://a""#),
            ("prompts/get", r#""name":"greet""#, r#""name":"other""#),
        ] {
            let answer = rig.client.ask(&route.request(1, method, refused));
            error_for(1, &answer);
            assert_eq!(decision_in(&answer)["reason_code"], "not_allowed");
            rig.round_trip(&route.request(2, method, allowed));
        }
    });
}

#[test]
fn a_legacy_servers_refused_request_is_answered_by_the_proxy() {
    each(Route::speaking(LEGACY).filter(|route| route.streams()), |route| {
        let mut rig = Setup::new(route).policy(RULES).start();
        let call = rig.forward(&route.call(1, "echo", "{}"));
        for (method, params, reason) in REFUSED_ASKS {
            call.outlet.send(&request(7, method, params));
            let answer = rig.server.next();
            error_for(7, &answer.body);
            assert_eq!(decision_in(&answer.body)["reason_code"], reason);
        }
        let allowed = request(8, SHORT.0, SHORT.1);
        call.outlet.send(&allowed);
        assert_eq!(rig.client.next(), allowed);
        rig.answer(&call, &text_response(1, "done"));
    });
}

#[test]
fn a_modern_servers_refused_request_takes_its_result_with_it() {
    let asking = |method: &str, params: &str| {
        let inputs = format!(r#"{{"a":{{"method":"{method}","params":{params}}}}}"#);
        format!(r#"{{"resultType":"input_required","inputRequests":{inputs}}}"#)
    };
    each(Route::speaking(MODERN), |route| {
        let mut rig = Setup::new(route).policy(RULES).start();
        for (method, params, reason) in REFUSED_ASKS {
            let call = rig.forward(&route.call(1, "echo", "{}"));
            call.outlet.reply(&response(call.id(), &asking(method, params)));
            assert_eq!(decision_in(&rig.client.next())["reason_code"], reason);
        }
        let call = rig.forward(&route.call(2, "echo", "{}"));
        rig.answer(&call, &response(2, &asking(SHORT.0, SHORT.1)));
        let journal = rig.home.journal();
        assert_eq!(journal.iter().filter(|record| record["outcome"] == "withheld").count(), 3);
    });
}
