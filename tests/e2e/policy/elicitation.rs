//! Approval asked for through the client.

use serde_json::{Value, json};

use crate::support::message::{parse, raw, refusal_of, response, text_response};
use crate::support::{LEGACY, MODERN, Rig, Route, Setup, each};

const ELICITS: &str = "
allowed_tools: [echo]
approval_required: [publish]
approvals: {via: elicitation}
";
const FORMS: &str = r#"{"elicitation":{}}"#;
const YES: &str = r#"{"action":"accept","content":{"approve":true}}"#;
const NOES: [&str; 2] =
    [r#"{"action":"decline"}"#, r#"{"action":"accept","content":{"approve":false}}"#];

#[test]
fn a_legacy_client_is_sent_a_request_that_the_server_never_sees() {
    each(Route::speaking(LEGACY), |route| {
        let mut rig = Setup::new(route).policy(ELICITS).start_silent();
        rig.client.capabilities = FORMS;
        rig.client.initialize();
        for (case, answer) in [YES, NOES[0], NOES[1]].into_iter().enumerate() {
            let call = route.call(1, "publish", &format!(r#"{{"to":"ann{case}@example.com"}}"#));
            let prompt = rig.client.ask(&call);
            assert_eq!(parse(&prompt)["method"], "elicitation/create");
            assert!(prompt.contains(&format!("ann{case}@example.com")), "{prompt}");
            rig.client.send(&response(raw(&prompt, &["id"]).unwrap(), answer));
            if answer == YES {
                let call = rig.expect(&call);
                rig.answer(&call, &text_response(1, "done"));
            } else {
                assert_eq!(refusal_of(1, &rig.client.next()), "approval_rejected");
            }
        }
        rig.assert_clear();
    });
}

fn modern_call(rig: &Rig, text: &str) -> Value {
    let mut call = parse(&rig.route.call(1, "publish", &json!({"text": text}).to_string()));
    call["params"]["_meta"]["io.modelcontextprotocol/clientCapabilities"] = parse(FORMS);
    call
}

/// Makes `call`, and returns its repeat with `answer`.
fn answered(rig: &mut Rig, call: &Value, answer: &str) -> Value {
    let asked = parse(&rig.client.ask(&call.to_string()))["result"].take();
    assert_eq!(asked["resultType"], "input_required", "{asked}");
    let key = asked["inputRequests"].as_object().unwrap().keys().next().unwrap();
    let mut repeat = call.clone();
    repeat["params"]["requestState"] = asked["requestState"].clone();
    repeat["params"]["inputResponses"] = json!({key: parse(answer)});
    repeat
}

#[test]
fn a_modern_client_answers_in_a_repeat_that_the_server_gets_without_the_answer() {
    each(Route::speaking(MODERN), |route| {
        let mut rig = Setup::new(route).policy(ELICITS).start();
        let call = modern_call(&rig, "yes");
        let repeat = answered(&mut rig, &call, YES);
        rig.client.send(&repeat.to_string());
        let got = rig.server.next();
        assert_eq!(parse(&got.body)["params"], call["params"]);
        rig.answer(&got, &text_response(1, "done"));
        for no in NOES {
            let call = modern_call(&rig, no);
            let repeat = answered(&mut rig, &call, no);
            assert_eq!(refusal_of(1, &rig.client.ask(&repeat.to_string())), "approval_rejected");
        }
        rig.assert_clear();
    });
}

const BRIEFLY: &str =
    "approval_required: [publish]\napprovals: {via: elicitation, hold_seconds: 0}";

#[test]
fn an_answer_counts_once_and_for_its_own_call() {
    let mut rig = Setup::new(Route { revision: MODERN, ..Route::PLAIN }).policy(BRIEFLY).start();
    let call = modern_call(&rig, "shown");
    let repeat = answered(&mut rig, &call, YES).to_string();
    assert_eq!(
        refusal_of(1, &rig.client.ask(&repeat.replace("shown", "other"))),
        "approval_required"
    );
    rig.client.send(&repeat);
    rig.answer(&rig.server.next(), &text_response(1, "done"));
    assert_eq!(refusal_of(1, &rig.client.ask(&repeat)), "approval_required");
}

#[test]
fn a_client_without_forms_is_left_to_the_inbox() {
    each(Route::all(), |route| {
        let mut rig = Setup::new(route).policy(BRIEFLY).start();
        let id = rig.pending("publish", "{}");
        rig.home.approve(&id);
        rig.allowed("publish", "{}");
    });
}
