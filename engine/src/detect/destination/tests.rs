use proptest::prelude::*;
use serde::Deserialize;

use super::*;

#[derive(Deserialize)]
struct Case {
    r#as: String,
    text: String,
    hosts: Vec<String>,
}

fn found_in(text: &str, bare: bool) -> Vec<Host> {
    let mut hosts = Vec::new();
    in_text(text, bare, |host| hosts.push(host));
    hosts
}

#[test]
fn cases_have_the_hosts_they_list() {
    let mut wrong = Vec::new();
    for line in include_str!("../../../cases/destination.jsonl").lines() {
        let case: Case = serde_json::from_str(line).unwrap();
        let hosts = match case.r#as.as_str() {
            "target" => of(&case.text),
            mode => found_in(&case.text, mode == "bare"),
        };
        let name = |host: &Host| match host {
            Host::Unreadable => "unreadable".to_owned(),
            host => host.to_string(),
        };
        if !hosts.iter().map(name).eq(case.hosts) {
            wrong.push(format!("{line} gave {hosts:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn private_hosts_are_told_from_public_ones() {
    let private = "127.9.9.9 10.0.0.1 172.31.0.1 192.168.0.1 169.254.0.1 100.64.0.1 0.0.0.0 :: ::1 \
        fd00::1 fe80::1 ::ffff:10.0.0.1 localhost a.localhost a.local a.b.internal redis";
    for host in private.split(' ') {
        assert!(Host::parse(host).is_private(), "{host}");
    }
    for host in
        "172.32.0.1 100.128.0.1 192.0.2.1 2001:db8::1 localhost.example a.nonlocal".split(' ')
    {
        assert!(!Host::parse(host).is_private(), "{host}");
    }
}

#[test]
fn a_subdomain_starts_at_a_label() {
    let host = Host::parse("api.bücher.example");
    for domain in ["example", "Bücher.example.", "API.xn--bcher-kva.example"] {
        assert!(host.is_within(domain), "{domain}");
    }
    for domain in ["", "ample", "pi.bücher.example", "api", "x.api.bücher.example"] {
        assert!(!host.is_within(domain), "{domain}");
    }
    assert!(Host::parse("192.0.2.1").is_within("192.0.2.1"));
    assert!(!Host::parse("192.0.2.1").is_within("2.1"));
}

#[test]
fn file_urls_are_known_in_any_spelling() {
    assert!(["file:///a", " FI\tLE:/a", "view-source:file:///a"].into_iter().all(is_local_file));
    assert!(!["/a", "profile:x", "http://file:1"].into_iter().any(is_local_file));
}

const URL_WORDS: &str =
    "/|\\|@|:|#|?|.|。|%2e|%40|%|0x|[|]|\t|\n| |é|ß|\u{ad}|\u{200d}|xn--|b.example|http://";

proptest! {
    #![proptest_config(crate::testing::seeded(2000))]

    #[test]
    fn a_browsers_reading_is_never_left_out(
        target in r"(http|HTTPS|ws):[/\\]{0,3}(a\.example|b|0x7f|1|\[::1\]|%41|é|[/\\@:?#.\t ,]){1,8}"
    ) {
        let hosts = of(&target);
        if let Ok(url) = url::Url::parse(&target) {
            prop_assert!(hosts.contains(&Host::parse(url.host_str().unwrap())), "{hosts:?}");
        }
    }

    #[test]
    fn a_damaged_url_has_the_host_that_a_browser_reads(
        bytes in crate::testing::mutants("https://(u:p@)?(api\\.a\\.example|192\\.0\\.2\\.1|\\[::1\\])(:8)?/p\\?q=1", URL_WORDS),
    ) {
        let target = String::from_utf8_lossy(&bytes);
        let hosts = of(&target);
        let url = url::Url::parse(&target).ok().filter(|url| url.scheme().starts_with("http") && url.is_special());
        if let Some(host) = url.as_ref().and_then(url::Url::host_str).map(Host::parse) {
            prop_assert!(hosts.contains(&host) || hosts.contains(&Host::Unreadable), "{target:?}: {hosts:?}");
        }
        let later = found_in(&format!("{target} https://b.example/"), true);
        prop_assert!(later.contains(&Host::parse("b.example")));
    }

    #[test]
    fn a_url_is_found_after_anything(noise in r"(http|://|%3A%2F|www\.|é|。|[/\\@:?&'\[\]a.u]){0,40}") {
        let hosts = found_in(&format!("{noise} https://a.example/"), true);
        prop_assert!(hosts.contains(&Host::parse("a.example")));
    }
}
