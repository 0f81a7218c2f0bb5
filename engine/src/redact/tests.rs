use base64::{Engine, engine::general_purpose::STANDARD};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::{json::Strictness, secrets::samples};

fn parsed(text: &str) -> Json<'_> {
    Json::parse(text.as_bytes(), Strictness::LENIENT).unwrap()
}

fn recorded(value: &Value, max_bytes: usize) -> Value {
    let raw = arguments(parsed(&value.to_string()), max_bytes);
    assert!(raw.get().len() <= max_bytes, "{raw}");
    serde_json::from_str(raw.get()).unwrap()
}

fn shown(value: &Value) -> Value {
    serde_json::from_str(for_approval(parsed(&value.to_string())).get()).unwrap()
}

#[test]
fn harmless_json_is_only_made_compact() {
    let text = "{ \"b\": [1.0, 18446744073709551617, 1e400, {}],\n \"a\": \"\\u00e9\\ud800:\", \"max_tokens\": 5 }";
    let compact = r#"{"b":[1.0,18446744073709551617,1e400,{}],"a":"\u00e9\ud800:","max_tokens":5}"#;
    assert_eq!(arguments(parsed(text), 4096).get(), compact);
}

#[test]
fn names_keys_numbers_and_flags_are_redacted_whether_or_not_it_all_fits() {
    for padding in [0, 9000] {
        let call = json!({
            "auth": {"user": "u", "pin": [1]}, "password": 1234, "secret": true, "author": "kim",
            "to": {"a@example.com": 1, "b@example.com": 2}, "n": samples::card().parse::<u64>().unwrap(),
            "argv": ["--token", "abc", " ".repeat(padding), "--token"],
        });
        let record = recorded(&call, 4096);
        assert_eq!(record["auth"], "[REDACTED:credential]");
        assert_eq!(record["password"], "[REDACTED:password]");
        assert_eq!((&record["secret"], &record["author"]), (&json!(true), &json!("kim")));
        assert_eq!(record["to"], json!({"[REDACTED:email]": 1, "[REDACTED:email]#2": 2}));
        assert_eq!(record["n"], "[REDACTED:card]");
        assert_eq!(record["argv"][1], "[REDACTED:credential]");
    }
}

#[test]
fn large_values_do_not_crowd_out_small_ones() {
    let call =
        json!({"content": "x ".repeat(50_000), "lines": vec![7; 9000], "path": "/etc/hosts"});
    let record = recorded(&call, 1024);
    assert_eq!(record["path"], "/etc/hosts");
    let (kept, marker) = record["content"].as_str().unwrap().split_once('[').unwrap();
    assert!(kept.len() > 400);
    assert_eq!(marker, format!("CUT:{} bytes]", 100_000 - kept.len()));
    let (marker, kept) = record["lines"].as_array().unwrap().split_last().unwrap();
    assert_eq!(marker, &format!("[CUT:{} bytes]", (9000 - kept.len()) * 2 - 1));
}

#[test]
fn no_cut_leaves_the_start_of_a_secret() {
    for (_, before, secret, after) in samples::all() {
        let call =
            json!(format!("{} {before}{secret}{after} {}", "~".repeat(60), "\"~".repeat(2000)));
        for max_bytes in (90..200).step_by(3) {
            let record = recorded(&call, max_bytes);
            let kept = record.as_str().unwrap().split('[').next().unwrap();
            assert!(kept.len() <= 61 + before.len(), "{record}");
        }
    }
}

#[test]
fn an_approver_sees_everything_but_credentials() {
    let token = format!("ghp_{}", samples::random(36));
    let call = json!({"to": "a@example.com", "password": "p4$s!", "run": format!("T={token};ls"), "key": samples::pem(&samples::random(64))});
    let masked = json!({"to": "a@example.com", "password": "[REDACTED:password]", "run": "T=[REDACTED:github_token];ls", "key": "[REDACTED:private_key]"});
    assert_eq!(shown(&call), masked);
}

#[test]
fn a_command_cannot_hide_from_an_approver_as_a_secret() {
    for call in [
        json!({"token": "x; make clean", "auth": {"run": "clean"}, "secret": "/bin/clean"}),
        json!("password='a $(make clean)' curl https://u:x;clean;@example.com"),
        json!(samples::pem("make clean")),
    ] {
        assert_eq!(shown(&call), call);
    }
    let after_key = shown(&json!(samples::pem(&format!("{}\nclean", samples::random(64)))));
    assert!(after_key.as_str().unwrap().starts_with("[REDACTED:private_key]\nclean\n"));

    let token = format!("ghp_{}", samples::random(38));
    let encoded = shown(&json!(STANDARD.encode(format!("{token}; make clean"))));
    assert_eq!(encoded, format!("[REDACTED:github_token]{}", STANDARD.encode("; make clean")));
    assert_eq!(shown(&json!(format!("{token}%3Bclean"))), "[REDACTED:github_token]%3Bclean");
}

fn values_holding(secret: String) -> impl Strategy<Value = Value> {
    let text = ("[a \"\\\\\n\u{1}é😀]{0,40}", 0..40_usize, any::<bool>())
        .prop_map(move |(text, times, planted)| {
            format!("{} {} {text}", text.repeat(times), if planted { &secret } else { "" })
        })
        .boxed();
    let leaf = prop_oneof![text.clone().prop_map(Value::from), any::<i64>().prop_map(Value::from)];
    leaf.prop_recursive(4, 30, 6, move |inner| {
        let key = prop_oneof!["[a-z]{1,4}", Just("token".to_owned()), text.clone()];
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..6).prop_map(Value::from),
            prop::collection::vec((key, inner), 0..6).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(crate::testing::seeded(300))]

    #[test]
    fn any_value_fits_any_cap_as_json_without_its_secret(
        value in values_holding(format!("ghp_{}", samples::random(36))), max_bytes in 64..3000_usize,
    ) {
        let record = recorded(&value, max_bytes);
        prop_assert!(!record.is_null() && !record.to_string().contains("ghp_"));
    }
}
