use ferrule_engine::json::{Json, Strictness};
use http::HeaderMap;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::testing::{JSON_WORDS, mutants, seeded, split};

fn read(text: &str) -> Result<Message<'_>, Fault> {
    match Frame::read(text.as_bytes(), Sender::Client, 128)? {
        Frame::One(message) => Ok(message),
        Frame::Batch(_) => panic!("a batch"),
    }
}

/// `text` as a JSON string, with the characters that `mask` picks written as escapes.
fn spell(text: &str, mask: u32) -> String {
    let spelled = text.chars().enumerate().map(|(at, c)| match mask >> (at % 32) & 1 {
        0 => c.to_string(),
        _ => format!("\\u{:04x}", c as u32),
    });
    format!("\"{}\"", spelled.collect::<String>())
}

/// A call, its tool and its id, in any key order and spelling, among look-alikes at other depths.
fn calls() -> impl Strategy<Value = (String, String, Value)> {
    let id = prop_oneof![
        any::<i64>().prop_map(Value::from),
        any::<u64>().prop_map(Value::from),
        "[a-c\"\\\\,:{}]{0,6}".prop_map(Value::from)
    ];
    ("[a-z_é]{1,12}", id, any::<u32>(), ".{0,20}").prop_flat_map(|(tool, id, mask, text)| {
        let decoy = json!({"id": 99, "name": "decoy", "method": text, "params": {"name": "decoy"}});
        let params =
            format!(r#"{{"arguments":{decoy}, {}:{}}}"#, spell("name", mask), spell(&tool, mask));
        let members = vec![
            r#""jsonrpc":"2.0""#.to_owned(),
            format!("{} : {id}", spell("id", mask)),
            format!("{}:{}", spell("method", mask), spell("tools/call", mask)),
            format!("{}:{params}", spell("params", mask)),
            format!(r#""extension":{decoy}"#),
        ];
        let text =
            Just(members).prop_shuffle().prop_map(|members| format!("{{{}}}", members.join(",")));
        (text, Just(tool), Just(id))
    })
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn the_view_reads_the_call_that_a_full_parser_reads((text, tool, id) in calls()) {
        let tree: Value = serde_json::from_str(&text).unwrap();
        let message = read(&text).unwrap();
        prop_assert_eq!(&tree["params"]["name"], &tool);
        prop_assert!(message.is(method::CALL_TOOL));
        prop_assert_eq!(message.subject().unwrap(), tool);
        prop_assert_eq!(message.id.unwrap().to_json(), id.to_string());
    }

    #[test]
    fn a_damaged_call_is_refused_or_read_as_a_full_parser_reads_it(
        bytes in mutants(calls().prop_map(|(text, ..)| text), JSON_WORDS),
        cuts in any::<Vec<u8>>(),
    ) {
        let mut skimmer = Skimmer::default();
        split(&bytes, &cuts).into_iter().for_each(|piece| skimmer.feed(piece));
        prop_assert_eq!(skimmer.finish(), Skim::of(&bytes));
        let Ok(Frame::One(message)) = Frame::read(&bytes, Sender::Client, 128) else { return Ok(()) };
        prop_assert!(serde_json::from_slice::<serde::de::IgnoredAny>(&bytes).is_ok());
        // It refuses half a surrogate pair and a number beyond a double, which the view passes on.
        let Ok(tree) = serde_json::from_slice::<Value>(&bytes) else { return Ok(()) };
        prop_assert_eq!(message.method.as_deref(), tree["method"].as_str());
        for (field, key) in [(Field::Name, "name"), (Field::Arguments, "arguments")] {
            let seen = message.field(field).filter(|_| message.method.is_some());
            let seen = seen.map(|json| serde_json::from_str::<Value>(json.text()).unwrap());
            prop_assert_eq!(seen.as_ref(), tree["params"].get(key).filter(|_| message.method.is_some()));
        }
    }

    #[test]
    fn skimming_finds_the_id_under_any_split((text, _, id) in calls(), cuts in any::<Vec<u8>>()) {
        let mut skimmer = Skimmer::default();
        split(text.as_bytes(), &cuts).into_iter().for_each(|piece| skimmer.feed(piece));
        let skim = skimmer.finish();
        prop_assert!(skim.answers.is_empty() && skim.requests.len() == 1);
        prop_assert_eq!(skim.requests[0].to_json(), id.to_string());
    }
}

#[test]
fn what_could_be_read_two_ways_is_refused() {
    for (text, why) in [
        (r#"{"id":1,"method":"ping","method":"tools/call"}"#, "twice"),
        (
            r#"{"id":1,"method":"tools/call","params":{"name":"a","arguments":{"p":1,"p":2}}}"#,
            "twice",
        ),
        (r#"{"id":1,"method":"ping","Method":"tools/call"}"#, "letter case"),
        (
            r#"{"id":1,"method":"tools/call","params":{"name":"a"},"paramſ":{"name":"b"}}"#,
            "letter case",
        ),
        (r#"{"id":1,"method":"tools/call","params":{"name":"a","NAME":"b"}}"#, "letter case"),
        (r#"{"id":1,"method":"Tools/Call "}"#, "could be taken for"),
        (r#"{"id":1,"method":"tools/call\u0000x"}"#, "could be taken for"),
        (r#"{"id":1,"method":["tools/call"]}"#, "not a string"),
        (r#"{"id":1,"method":"tools/call","result":{}}"#, "exactly one"),
        (r#"{"id":{},"method":"ping"}"#, "an id is"),
        (r#"{"id":1,"method":"ping"}{"id":2,"method":"tools/call"}"#, "not valid JSON"),
    ] {
        let fault = read(text).err().expect(text);
        assert!(fault.message.contains(why), "{text}: {}", fault.message);
    }
}

#[test]
fn derived_headers_pass_the_check_and_altered_ones_do_not() {
    let schema = json!({"properties": {
        "region": {"x-mcp-header": "Region"},
        "page": {"properties": {"size": {"x-mcp-header": "Size"}}},
        "absent": {"x-mcp-header": "Absent"},
    }})
    .to_string();
    let bindings = mirror::bindings(Json::parse(schema.as_bytes(), Strictness::STRICT).unwrap());
    let text = json!({"id": 1, "method": "tools/call", "params": {
        "name": "query",
        "arguments": {"region": "a\r\nb", "page": {"size": 40}},
        "_meta": {meta::VERSION: "2026-07-28"},
    }})
    .to_string();
    let message = read(&text).unwrap();
    let headers = mirror::derive(&message, &bindings);
    assert_eq!(headers["mcp-param-region"], "=?base64?YQ0KYg==?=");
    let passes = |headers: &HeaderMap| {
        mirror::check_standard(headers, &message, true).is_ok()
            && mirror::check_params(headers, &message, &bindings, true).is_ok()
    };
    assert!(passes(&headers) && !passes(&HeaderMap::new()));
    for (name, value, expected) in [
        ("mcp-param-size", "40.0", true),
        ("mcp-name", "=?base64?cXVlcnk=?=", true),
        ("mcp-param-size", "4", false),
        ("mcp-param-absent", "x", false),
        ("mcp-name", "drop", false),
        ("mcp-method", "ping", false),
        ("mcp-protocol-version", "2025-11-25", false),
    ] {
        let mut altered = headers.clone();
        altered.insert(name, value.parse().unwrap());
        assert_eq!(passes(&altered), expected, "{name}: {value}");
    }
}
