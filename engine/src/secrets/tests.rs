use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use proptest::prelude::*;

use super::*;

#[test]
fn each_kind_is_found_exactly_wherever_it_falls_in_a_block() {
    for (kind, before, secret, after) in samples::all() {
        for padding in 0..70 {
            let text = format!("{}é {before}{secret}{after} end", ".".repeat(padding));
            let start = padding + 3 + before.len();
            let range = start..start + secret.len();
            assert_eq!(find(&text, Kinds::ALL), [Secret { kind, range }], "{text}");
        }
    }
}

#[test]
fn each_kind_is_found_in_base64_of_any_alphabet_alignment_and_wrapping() {
    for (kind, before, secret, after) in
        samples::all().into_iter().filter(|sample| sample.2.is_ascii())
    {
        for (shift, glued) in
            (0..3).flat_map(|shift| ["", "x", "xy", "xyz"].map(|glued| (shift, glued)))
        {
            let plain =
                [&[0xfb; 9][..6 + shift], format!("{before}{secret}{after}").as_bytes()].concat();
            let standard = STANDARD.encode(&plain);
            let lines: Vec<_> =
                standard.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
            for run in [lines.join("\r\n"), URL_SAFE_NO_PAD.encode(&plain), standard.clone()] {
                let text = format!("echo {glued}{run} | base64 -d");
                let range = 5..5 + glued.len() + run.len();
                assert_eq!(find(&text, Kinds::ALL), [Secret { kind, range }], "{text}");
            }
        }
    }
}

#[test]
fn each_kind_is_found_when_percent_encoded() {
    for (kind, before, secret, after) in samples::all() {
        let run: String =
            format!("{before}{secret}{after}").bytes().map(|b| format!("%{b:02X}")).collect();
        let range = 3..3 + run.len();
        assert_eq!(
            find(&format!("?q={run}&x=1"), Kinds::ALL),
            [Secret { kind, range }],
            "{secret}"
        );
    }
}

#[test]
fn an_aws_secret_needs_no_name_next_to_its_id() {
    let text = format!("AKIA{},{}", samples::random(16).to_uppercase(), samples::random(40));
    let kinds: Vec<_> = find(&text, Kinds::ALL).iter().map(|secret| secret.kind).collect();
    assert_eq!(kinds, [Kind::AwsKeyId, Kind::AwsSecretKey]);
}

#[test]
fn only_wanted_kinds_are_reported() {
    let classes = [
        Kinds::SURE_CREDENTIALS,
        Kinds::LIKELY_CREDENTIALS,
        Kinds::ACCOUNT_NUMBERS,
        Kinds::PERSONAL,
    ];
    assert_eq!(classes.into_iter().reduce(|a, b| a | b), Some(Kinds::ALL));
    for (kind, before, secret, after) in samples::all() {
        for class in classes {
            let found = find(&format!("{before}{secret}{after}"), class);
            assert_eq!(found.len(), usize::from(class.contains(kind)), "{secret}");
        }
    }
}

#[test]
fn ordinary_text_holds_no_secret() {
    for text in [
        "550e8400-e29b-41d4-a716-446655440000 41111111-1111-1111-a716-446655440000",
        "commit 9fceb02d0ae598e95dc970b74767f19372d61af8",
        "1766194029000 1766194029000000 20261220012709 2026-12-20T01:27:09Z",
        "0.4111111111111111 4111111111111112 GB82WEST12345698765433 000-12-3456",
        "task-runner-for-the-2026-release sk-learn-pipeline-with-many-long-steps",
        "token = lexer.next_token(); password = form.password; token == expected",
        "connect(password=password, token=self.token2, secret=None, max_tokens=100000)",
        "def login(password: str, api_key: Optional[str]): next_page_token=Ab12Cd34Ef56",
        "PASSWORD=$DB_PASSWORD --token ${TOKEN} --password-file x PWD=/home/me api_key='<key>'",
        "Basic configuration, Bearer authentication. Enter the password: then press return",
        "https://example.com:8080?to=@x postgres://app:${PASSWORD}@db.example.com/main",
        "git@example.com:a/b.git logo@2x.png react@18.2.0 +@pytest.fixture \\n@app.route",
        "PASS: Content-Length2",
        &samples::pem("..."),
    ] {
        assert_eq!(find(text, Kinds::ALL), [], "{text}");
    }
}

#[test]
fn names_are_judged_by_their_last_words() {
    for name in [
        "password",
        "DB_PASS",
        "accessToken",
        "X-Api-Key",
        "client_secret",
        "backend_token",
        "auth",
    ] {
        assert!(kind_named(name).is_some(), "{name}");
    }
    for name in
        ["max_tokens", "page_token", "progressToken", "nextToken", "author", "bypass", "key", ""]
    {
        assert_eq!(kind_named(name), None, "{name}");
    }
}

fn fragments() -> impl Strategy<Value = String> {
    let mut pieces: Vec<String> = "é \" ' \\ \\\" \n % %41 @ :// : = - -- . password token 123 B"
        .split(' ')
        .map(String::from)
        .collect();
    pieces.push(" ".into());
    for (_, before, secret, _) in samples::all() {
        pieces.extend([
            before.into(),
            STANDARD.encode(&secret),
            crate::text::prefix(&secret, 31).into(),
            secret,
        ]);
    }
    prop::collection::vec(prop::sample::select(pieces), 0..12).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(crate::testing::seeded(2000))]

    #[test]
    fn ranges_are_in_order_and_on_character_boundaries(text in fragments()) {
        for found in [find(&text, Kinds::ALL), find_inert(&text, Kinds::ALL)] {
            let mut reached = 0;
            for Secret { range, .. } in found {
                prop_assert!(reached <= range.start && !range.is_empty());
                prop_assert!(text.get(range.clone()).is_some());
                reached = range.end;
            }
        }
    }
}
