use proptest::prelude::*;
use serde_json::Value;

use super::*;
use crate::testing::{JSON_WORDS, mutants, seeded};

fn parse(text: &str) -> Result<Json<'_>, Invalid> {
    Json::parse(text.as_bytes(), Strictness::STRICT)
}

fn values() -> impl Strategy<Value = Value> {
    let text = "(?s)(.{0,4}|[a-z]{120,260})[\"\\\\\n é😀]{0,3}";
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        text.prop_map(Value::from),
    ];
    leaf.prop_recursive(4, 24, 5, move |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..5).prop_map(Value::from),
            prop::collection::vec((text, inner), 0..5).prop_map(Value::from_iter),
        ]
    })
}

fn rebuild(json: Json<'_>) -> Value {
    match json.kind() {
        Kind::Object => json.members().map(|(k, v)| (k, rebuild(v))).collect(),
        Kind::Array => json.items().map(rebuild).collect(),
        Kind::String => json.as_str().unwrap().into(),
        _ => serde_json::from_str(json.text()).unwrap(),
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn reads_what_serde_json_wrote(value in values()) {
        let (compact, pretty) = (value.to_string(), format!("{value:#}"));
        let (compact, pretty) = (parse(&compact).unwrap(), parse(&pretty).unwrap());
        prop_assert_eq!(&rebuild(compact), &value);
        prop_assert_eq!(&rebuild(pretty), &value);
        prop_assert_eq!(compact.digest(&[]), pretty.digest(&[]));
    }

    #[test]
    fn damaged_text_is_read_as_serde_json_reads_it(
        bytes in mutants(values().prop_map(|value| value.to_string()), JSON_WORDS),
    ) {
        let theirs = str::from_utf8(&bytes)
            .is_ok_and(|text| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok());
        let ours = Json::parse(&bytes, Strictness::LENIENT);
        prop_assert_eq!(ours.is_ok(), theirs);
        if let (Ok(ours), Ok(theirs)) = (ours, serde_json::from_slice::<Value>(&bytes)) {
            prop_assert_eq!(rebuild(ours), theirs);
        }
    }

    #[test]
    fn a_long_string_reads_as_serde_json_reads_it_at_every_width(
        inside in r#"([a-zé😀]{0,40}(\\[ntrbf/"\\]|\\u00[0-9a-f]{2}|\\ud83d\\ude00){0,3}){0,150}"#,
    ) {
        let quoted = format!("[\"{inside}\",1]");
        let (text, _) = crate::lanes::tests::at_every_width(|| {
            let string = parse(&quoted).unwrap().items().next().unwrap();
            (string.as_str().unwrap().into_owned(), string.digest(&[]))
        });
        prop_assert_eq!((text, 1), serde_json::from_str::<(String, u8)>(&quoted).unwrap());
    }

    #[test]
    fn a_string_reads_and_hashes_the_same_under_any_spelling(
        text in "[a\"\\\\/\n\r\t\x08\x01 é😀]{0,150}",
        mask in any::<u64>(),
    ) {
        let spell = |(at, c): (usize, char)| match mask >> (at % 64) & 1 {
            0 => {
                let quoted = quote(&c.to_string());
                quoted.get(1..quoted.len() - 1).unwrap().replace('/', "\\/")
            }
            _ => c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04X}")).collect(),
        };
        let spelled = format!("\"{}\"", text.chars().enumerate().map(spell).collect::<String>());
        let (spelled, usual) = (parse(&spelled).unwrap(), quote(&text));
        prop_assert_eq!(spelled.as_str().unwrap(), text);
        prop_assert_eq!(spelled.digest(&[]), parse(&usual).unwrap().digest(&[]));
    }

    #[test]
    fn an_object_is_refused_exactly_if_a_key_repeats(
        keys in prop::collection::vec(("[abé]{0,5}|k{14,16}[ab]", any::<bool>()), 0..12),
    ) {
        let member = |(key, escaped): &(String, bool)| {
            format!(r#""{}":{{"a":1}}"#, key.replace('a', if *escaped { r"\u0061" } else { "a" }))
        };
        let object = format!("{{{}}}", keys.iter().map(member).collect::<Vec<_>>().join(","));
        let distinct: std::collections::HashSet<_> = keys.iter().map(|(key, _)| key).collect();
        prop_assert_eq!(parse(&object).is_ok(), distinct.len() == keys.len());
    }

    #[test]
    fn different_values_have_different_digests(a in values(), b in values()) {
        let digest = |value: &Value| parse(&value.to_string()).unwrap().digest(&[]);
        prop_assert_eq!(digest(&a) == digest(&b), a == b);
    }
}

#[test]
fn a_repeated_key_is_found_under_any_spelling_and_at_any_depth() {
    for text in
        [r#"{"a":1,"b":2,"a":3}"#, r#"[{"x":{"a":1,"\u0061":2}}]"#, r#"{"\ud800":1,"\ufffd":2}"#]
    {
        assert!(matches!(parse(text), Err(Invalid::RepeatedKey(_))), "{text}");
    }
    assert!(parse(r#"{"a":{"a":1},"b":{"a":2}}"#).is_ok());
}

#[test]
fn depth_is_limited_exactly() {
    let limit = Strictness { max_depth: 3, unique_keys: false };
    assert!(Json::parse(b"[[[1]]]", limit).is_ok());
    assert_eq!(Json::parse(b"[[[[1]]]]", limit), Err(Invalid::TooDeep(3)));
    assert_eq!(parse(&"[".repeat(1 << 20)), Err(Invalid::TooDeep(DEEPEST)));
}

#[test]
fn the_digest_ignores_order_and_escapes_but_never_rounds() {
    let digest = |text: &str| parse(text).unwrap().digest(&[]);
    assert_eq!(digest(r#"{"a":"😀/","b":1}"#), digest(r#"{"b":1,"\u0061":"\ud83d\ude00\/"}"#));
    assert_ne!(digest("9007199254740993"), digest("9007199254740992"));
    assert_ne!(digest(r#""\ud800""#), digest(r#""\ud801""#));
    assert_ne!(digest(r#"["a","b"]"#), digest(r#"["ab"]"#));
    assert_ne!(digest(r#""1""#), digest("1"));
}

#[test]
fn splicing_keeps_every_other_byte() {
    let text = r#"{ "id": 7 , "n": 1.50, "t": "x" }"#;
    let json = parse(text).unwrap();
    let edits = [(json.get("t").unwrap(), "null"), (json.get("id").unwrap(), "\"a\"")];
    assert_eq!(splice(text.as_bytes(), &edits), br#"{ "id": "a" , "n": 1.50, "t": null }"#);
}
