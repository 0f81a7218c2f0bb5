use serde_json::{Value, json};

use super::*;
use crate::{Policy, testing::compile};

const CLEAN: &str = "allowed_tools: [read]\nrules:\n  - {id: a, tools: [read], methods: [tools/call], effect: deny, reason: \"see http://x/😀\"}\n";

#[test]
fn a_policy_is_the_same_however_it_was_saved() {
    let utf16 = |unit: fn(u16) -> [u8; 2], mark: &str| {
        format!("{mark}{CLEAN}").encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let json = "// mine\n{\n\t\"allowed_tools\": [\"read\",], /* é */\n\t\"rules\": [{\"id\":\"a\",\"tools\":\"read\",\"methods\":\"tools\\/call\",\"effect\":\"deny\",\"reason\":\"see http://x/\\ud83d\\ude00\",},],\n}";
    let variants: [Vec<u8>; 10] = [
        format!("\u{feff}{CLEAN}").into(),
        utf16(u16::to_le_bytes, "\u{feff}"),
        utf16(u16::to_be_bytes, ""),
        CLEAN.replace('\n', "\r\n\r\n").into(),
        [b"# caf\xe9\n", CLEAN.as_bytes()].concat(),
        CLEAN
            .replacen("[read]", "&tools [read]", 1)
            .replace("tools: [read]", "tools: *tools")
            .into(),
        CLEAN.replace("[read]", "read").replace("[tools/call]", "tools/call").into(),
        json.into(),
        [b"/* caf\xe9 */", json.as_bytes()].concat(),
        json.replace('\n', "\r\n").into(),
    ];
    for variant in variants {
        let policy = Policy::compile(&Document::decode(&variant));
        assert_eq!(
            policy.map(|policy| policy.hash()),
            Ok(compile(CLEAN).unwrap().hash()),
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
}

#[test]
fn words_and_codes_stay_text_unless_a_flag_is_needed() {
    let data = |text: &str| Policy::data(&Document::decode(text.as_bytes())).unwrap();
    assert_eq!(data("denied_tools: [off, NO, 007]"), json!({"denied_tools": ["off", "NO", "007"]}));
    let hash = |word: &str| compile(&format!("protect_ferrule: {word}")).unwrap().hash();
    assert_eq!([hash("no"), hash("Yes")], [hash("false"), hash("true")]);
}

#[test]
fn slashes_in_yaml_are_no_comment() {
    assert_eq!(
        Document::decode(b"{url: http://x/y, n: 1}").parse::<Value>(),
        Ok(json!({"url": "http://x/y", "n": 1}))
    );
}

#[test]
fn what_could_be_read_two_ways_is_refused_at_its_line() {
    for (text, cause) in [
        ("name: a\ndenied_tools: erase, wipe", "one item or several"),
        ("name: a\ndenied_tools: erase wipe", "one item or several"),
        ("name: a\ndenied_tools: \"a|b\"", "syntax"),
        ("{ /* é\n*/ \"denied_tool\": []}", "unknown key"),
    ] {
        let problem = compile(text).err().unwrap();
        assert!(problem.message.contains(cause), "{text}: {problem:?}");
        assert_eq!(Document::decode(text.as_bytes()).place(&problem).0, 2, "{text}");
    }
}

#[test]
fn aliases_cannot_make_a_small_file_huge() {
    let level =
        |n: usize| format!("l{n}: &l{n} [{}]\n", vec![format!("*l{}", n - 1); 10].join(","));
    let wide: String = ["l0: &l0 x\n".into()].into_iter().chain((1..10).map(level)).collect();
    let long = format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), ["*a"; 40].join(","));
    assert!(
        [wide, long].iter().all(|text| Document::decode(text.as_bytes()).parse::<Value>().is_err())
    );
}

#[test]
fn every_list_and_flag_is_hashed_as_one_however_it_is_written() {
    let (mut open, mut count) = (vec![Policy::json_schema()], 0);
    while let Some(schema) = open.pop() {
        for (key, inner) in schema.as_object().into_iter().flatten() {
            if inner["type"]
                .as_array()
                .is_some_and(|types| types.starts_with(&[json!("array"), json!("string")]))
            {
                let data = Policy::data(&Document::decode(format!("{key}: x").as_bytes())).unwrap();
                assert_eq!(data[key], json!(["x"]), "{key}");
                count += 1;
            }
            if inner["type"].to_string().contains("boolean") && inner["type"]["type"].is_null() {
                let data = Policy::data(&Document::decode(format!("{key}: off").as_bytes()));
                assert_eq!(data.unwrap()[key], false, "{key}");
            }
            open.push(inner.clone());
        }
    }
    assert!(count > 30, "{count}");
}
