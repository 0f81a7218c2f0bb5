use serde_json::Value;

use super::*;
use crate::{document::Document, testing::compile};

#[test]
fn the_other_spellings_load_and_add_up() {
    let policy = compile(
        "name: pr\nsystem_prompt: x\ndefault_model: m\nallowed_tools: [a]\napproval_required_tools: [b]
allowlist: {allowed: [c, d], approval_required: [e], denied: [d]}",
    );
    let policy = policy.unwrap();
    let offered: String = ["a", "b", "c", "d", "e", "f"]
        .into_iter()
        .filter(|tool| policy.offers("s", tool))
        .collect();
    assert_eq!((offered.as_str(), policy.agent_name()), ("abce", "pr"));
}

#[test]
fn a_slip_is_an_error_at_its_place_and_never_a_dropped_restriction() {
    for (source, at, said) in [
        ("denyed_tools: [a]", "denyed_tools", "denied_tools"),
        ("airlock: {rce: {enabeld: false}}", "enabeld", "enabled"),
        ("airlock: {mode: enforced}", "enforced", "shadow, enforce"),
        ("denied_tools: ['rm[ab]']", "'rm[ab]'", "only `*` and `?`"),
        ("version: 2", "2", "upgrade"),
        ("approvals: {hold_seconds: -1}", "-1", "from 0 to 3600"),
        (
            "airlock: {exfiltration: {blocked_domains: ['https://a.example']}}",
            "'https://a.example'",
            "no scheme",
        ),
        ("rules: [{id: a, effect: deny}, {id: 'a', effect: allow}]", "'a'", "its own"),
    ] {
        let problem = compile(source).err().expect(source);
        assert_eq!(source.get(problem.span.clone()), Some(at), "{problem:?}");
        assert!(problem.help.unwrap().contains(said), "{source}");
    }
    for source in [
        "budget:\n  max_tool_calls:",
        "rules:\n- id: a\n  effect: allow\n  when:",
        "denied_tools: [a]\ndenied_tools: [b]",
    ] {
        assert!(compile(source).is_err(), "{source}");
    }
}

#[test]
fn what_can_never_match_is_a_warning() {
    for (source, count) in [
        ("rules: [{id: a, effect: deny, when: '1 > 2'}]", 1),
        ("rules: [{id: a, effect: deny, tools: []}]", 1),
        (
            "denied_tools: [x*]\nallowed_tools: [xa, y]\nrules: [{id: a, effect: allow, tools: [xb*]}]",
            2,
        ),
        (
            "match: first\nrules: [{id: a, effect: allow, tools: [x*]}, {id: b, effect: deny, tools: [xa]}]",
            1,
        ),
        (
            "match: first\nrules: [{id: b, effect: deny, tools: [xa]}, {id: a, effect: allow, tools: [x*]}]",
            0,
        ),
        ("rules: [{id: a, effect: allow, tools: [x]}, {id: b, effect: deny}]", 1),
        ("denied_tools: ['x?']\nallowed_tools: ['x*']", 0),
        ("budget: {max_cost_cents: 5}", 1),
    ] {
        assert_eq!(compile(source).unwrap().warnings().len(), count, "{source}");
    }
}

#[test]
fn the_hash_follows_the_data_and_not_how_it_was_saved() {
    let hash = |bytes: &[u8]| Policy::compile(&Document::decode(bytes)).map(|policy| policy.hash());
    let plain = hash(b"version: 1\nallowed_tools: [a]");
    let utf16: Vec<u8> = "\u{feff}allowed_tools:\r\n- a\r\nversion: 1"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    assert_eq!(hash(&utf16), plain);
    assert_eq!(hash(b"# caf\xe9\nversion: 1\nallowed_tools: [a]"), plain);
    assert_ne!(hash(b"version: 1\nallowed_tools: [b]"), plain);
    assert_eq!(hash(b"# caf\xe9\nallowed_tools: [caf\xe9]").unwrap_err().span.start, 28);
}

#[test]
fn every_ready_policy_loads_without_warnings_and_fits_the_schema() {
    let schema = jsonschema::validator_for(&Policy::json_schema()).unwrap();
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../policies")).unwrap();
    let paths: Vec<_> = files
        .map(|file| file.unwrap().path())
        .filter(|path| path.extension().is_some_and(|it| it == "yaml"))
        .collect();
    assert_eq!(paths.len(), 7);
    for path in paths {
        let source = std::fs::read_to_string(&path).unwrap();
        assert_eq!(compile(&source).unwrap().warnings(), [], "{path:?}");
        assert!(schema.is_valid(&serde_saphyr::from_str::<Value>(&source).unwrap()), "{path:?}");
    }
    assert!(!schema.is_valid(&serde_json::json!({"airlock": {"mod": "enforce"}})));
}
