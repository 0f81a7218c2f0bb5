use bytes::Bytes;
use ferrule_engine::Tokens;
use serde_json::{Value, json};

use super::{Api, Reply, ToolUse, estimate, reply, request::ModelRequest, stream::Assembly};

fn sent(api: Api, request: &str, limit: Option<u64>) -> String {
    let bytes = Bytes::from(request.to_owned());
    String::from_utf8(ModelRequest::read(api, &bytes, 64).unwrap().to_send(&bytes, limit).into())
        .unwrap()
}

#[test]
fn only_the_output_limit_changes() {
    let odd = r#"{ "model":"m", "x":1e400, "max_tokens": 50 }"#;
    for (api, request, limit, expected) in [
        (Api::Messages, odd, None, odd),
        (
            Api::Messages,
            r#"{"model":"m","max_tokens":0}"#,
            Some(1),
            r#"{"model":"m","max_tokens":0}"#,
        ),
        (Api::Messages, odd, Some(50), odd),
        (Api::Messages, odd, Some(7), r#"{ "model":"m", "x":1e400, "max_tokens": 7 }"#),
        (Api::Chat, r#"{"model":"m"}"#, Some(7), r#"{"model":"m","max_tokens":7}"#),
        (Api::Chat, r#"{"model":"o3"}"#, Some(7), r#"{"model":"o3","max_completion_tokens":7}"#),
        (
            Api::Chat,
            r#"{"model":"m","max_tokens":5,"n_predict":-1,"max_completion_tokens":99}"#,
            Some(5),
            r#"{"model":"m","max_tokens":5,"n_predict":5,"max_completion_tokens":5}"#,
        ),
        (
            Api::Responses,
            r#"{"model":"m","max_output_tokens":null}"#,
            Some(20),
            r#"{"model":"m","max_output_tokens":20}"#,
        ),
        (
            Api::Messages,
            r#"{"model":"m","max_tokens":9000,"thinking":{"budget_tokens":8000}}"#,
            Some(3000),
            r#"{"model":"m","max_tokens":3000,"thinking":{"budget_tokens":1500}}"#,
        ),
        (
            Api::Chat,
            r#"{"model":"m","stream":true,"stream_options":{"include_usage":false,"a":1}}"#,
            None,
            r#"{"model":"m","stream":true,"stream_options":{"a":1,"include_usage":true}}"#,
        ),
    ] {
        assert_eq!(sent(api, request, limit), expected);
    }
}

#[test]
fn what_could_be_read_two_ways_or_not_metered_is_refused() {
    for request in [
        r#"{"model":"a","model":"b"}"#,
        r#"{"model":"a","Model":"b"}"#,
        r#"{"model":"a","MAX_TOKENS":9}"#,
        r#"{"model":"a","models":["b"]}"#,
        r#"{"model":"a","n":"9"}"#,
        r#"{"model":"a","background":true}"#,
        r#"["model"]"#,
    ] {
        assert!(ModelRequest::read(Api::Chat, request.as_bytes(), 64).is_err(), "{request}");
    }
}

#[test]
fn the_providers_own_tools_are_told_from_the_clients() {
    let request = br#"{"model":"m","mcp_servers":[{}],"tools":[{"name":"a"},{"type":"function"},{"type":"bash_20250124"},{"type":"web_fetch_20250910"}]}"#;
    assert_eq!(
        ModelRequest::read(Api::Messages, request, 64).unwrap().hosted_tools(),
        ["mcp", "web_fetch_20250910"]
    );
    let request = br#"{"model":"m","service_tier":"priority","tools":[{"type":"shell","environment":{"type":"local"}}],
        "input":[{"type":"additional_tools","tools":[{"type":"web_search"}]},{"type":"item_reference"}]}"#;
    let request = ModelRequest::read(Api::Responses, request, 64).unwrap();
    assert_eq!(
        (request.hosted_tools(), request.priced_as(), request.has_unseen_input()),
        (vec!["web_search".into()], "m@priority".into(), true)
    );
}

#[test]
fn an_image_is_not_counted_as_text() {
    let request = json!({"source": {"type": "base64", "data": "A".repeat(300_000)}}).to_string();
    let request = ferrule_engine::json::Json::parse(
        request.as_bytes(),
        ferrule_engine::json::Strictness::STRICT,
    )
    .unwrap();
    assert!((2000..2100).contains(&estimate::of_request(request)));
}

#[test]
fn cached_tokens_are_counted_once() {
    let expected = Tokens { input: 10, cache_read: 90, output: 5, ..Tokens::default() };
    for (api, usage) in [
        (
            Api::Messages,
            json!({"input_tokens": 10, "cache_read_input_tokens": 90, "cache_creation_input_tokens": null, "output_tokens": 5}),
        ),
        (
            Api::Messages,
            json!({"input_tokens": 4, "output_tokens": 1, "iterations": [
            {"type": "compaction", "input_tokens": 6, "cache_read_input_tokens": 90, "output_tokens": 4}, {"type": "message", "input_tokens": 4, "output_tokens": 1}]}),
        ),
        (
            Api::Chat,
            json!({"prompt_tokens": 100, "prompt_tokens_details": {"cached_tokens": 90}, "completion_tokens": 5}),
        ),
        (
            Api::Responses,
            json!({"input_tokens": 100, "input_tokens_details": {"cached_tokens": 90}, "output_tokens": 5}),
        ),
    ] {
        assert_eq!(reply::tokens(api, &usage), Some(expected), "{api:?}");
    }
}

fn assembled(api: Api, events: &[Value]) -> (Reply, Option<Tokens>) {
    let mut assembly = Assembly::new(api, 1 << 20);
    events.iter().for_each(|event| _ = assembly.take(event.to_string().as_bytes()));
    assembly.close();
    assert!(assembly.is_whole);
    let body = assembly.body();
    (Reply::read(api, &body).unwrap(), reply::tokens(api, &body["usage"]))
}

#[test]
fn streams_add_up_to_their_answers() {
    let calls = vec![
        ToolUse { id: "1".into(), name: "a".into(), arguments: r#"{"p":1}"#.into() },
        ToolUse { id: "2".into(), name: "b".into(), arguments: "{}".into() },
    ];
    let expected = Reply { text: "Hi there".into(), calls, ..Reply::default() };
    let tokens = Some(Tokens { input: 9, output: 4, ..Tokens::default() });

    let start = |index: u8, block: Value| json!({"type": "content_block_start", "index": index, "content_block": block});
    let delta = |index: u8, delta: Value| json!({"type": "content_block_delta", "index": index, "delta": delta});
    let events = [
        json!({"type": "message_start", "message": {"content": [], "stop_reason": null, "usage": {"input_tokens": 9, "output_tokens": 1}}}),
        start(0, json!({"type": "thinking", "thinking": ""})),
        delta(0, json!({"type": "thinking_delta", "thinking": "Hm"})),
        delta(0, json!({"type": "signature_delta", "signature": "sig"})),
        json!({"type": "ping"}),
        start(1, json!({"type": "text", "text": "Hi"})),
        delta(1, json!({"type": "text_delta", "text": " there"})),
        start(2, json!({"type": "tool_use", "id": "1", "name": "a", "input": {}})),
        delta(2, json!({"type": "input_json_delta", "partial_json": "{\"p\""})),
        delta(2, json!({"type": "input_json_delta", "partial_json": ": 1}"})),
        start(3, json!({"type": "tool_use", "id": "2", "name": "b", "input": {}})),
        delta(3, json!({"type": "input_json_delta", "partial_json": ""})),
        json!({"type": "message_delta", "delta": {"stop_reason": "tool_use"}, "usage": {"input_tokens": null, "output_tokens": 4}}),
        json!({"type": "message_stop"}),
    ];
    let (reply, counted) = assembled(Api::Messages, &events);
    assert_eq!(
        (reply.blocks.len(), &reply.blocks[0]),
        (4, &json!({"type": "thinking", "thinking": "Hm", "signature": "sig"}))
    );
    assert_eq!((Reply { blocks: Vec::new(), ..reply }, counted), (expected.clone(), tokens));

    let chunk = |delta: Value| json!({"choices": [{"index": 0, "delta": delta, "finish_reason": null}], "usage": null});
    let chunks = [
        chunk(json!({"role": "assistant", "content": "Hi"})),
        chunk(
            json!({"content": " there", "tool_calls": [{"index": 0, "id": "1", "function": {"name": "a", "arguments": "{\"p\""}}]}),
        ),
        chunk(
            json!({"tool_calls": [{"index": 1, "id": "2", "function": {"name": "b", "arguments": "{}"}}]}),
        ),
        chunk(json!({"tool_calls": [{"index": 0, "function": {"arguments": ":1}"}}]})),
        json!({"choices": [{"index": 0, "delta": {}, "finish_reason": "tool_calls"}]}),
        json!({"choices": [], "usage": {"prompt_tokens": 9, "completion_tokens": 4}}),
    ];
    assert_eq!(assembled(Api::Chat, &chunks), (expected, tokens));
}
