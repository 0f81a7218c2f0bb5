use serde_json::json;

use super::{
    serve, site,
    web::{Web, page, redirect},
};
use crate::research::guard::is_public;

#[test]
fn addresses_are_told_apart() {
    let closed = "0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.2 169.254.0.1 172.16.0.1 192.0.0.8 \
        192.0.2.1 192.168.0.1 198.18.0.1 224.0.0.1 255.255.255.255 168.63.129.16 :: ::1 fd00::1 \
        fe80::1 ff02::1 100::1 2001::1 2001:db8::1 ::ffff:10.0.0.1 ::127.0.0.1 64:ff9b::a00:1 \
        64:ff9b:1::1 2002:a00:1::";
    for address in closed.split(' ') {
        assert!(!is_public(address.parse().unwrap()), "{address}");
    }
    let open = "11.0.0.1 172.32.0.1 100.128.0.1 2a00::1 2001:200::1 ::ffff:11.0.0.1 64:ff9b::b00:1";
    for address in open.split(' ') {
        assert!(is_public(address.parse().unwrap()), "{address}");
    }
}

#[tokio::test]
async fn a_private_address_is_refused_in_any_spelling_and_after_a_redirect() {
    let closed = Web::start(|_| page("text/plain", "inside")).await;
    let open = Web::start(|request| redirect(request.uri().query().unwrap())).await;
    let site = site();
    let client = serve(&site, &["--allow-private", &open.host]).await;
    for host in ["127.0.0.1", "localhost", "2130706433", "0x7f.1", "[::ffff:127.0.0.1]"] {
        let url = closed.url("/").replace("127.0.0.1", host);
        client.fails("fetch", json!({"url": url}), "private address").await;
    }
    let url = open.url(&format!("/?{}", closed.url("/")));
    client.fails("fetch", json!({"url": url}), "after a redirect").await;
    let elsewhere = url.replacen("?http://127.0.0.1", "?http://localhost", 1);
    client.fails("fetch", json!({"url": elsewhere}), "another site").await;
    client.fails("fetch", json!({"url": format!("http://a:b@{}/", open.host)}), "password").await;
    assert_eq!((open.requests(), closed.requests()), (2, 0));
}

#[tokio::test]
async fn nothing_outside_the_folder_is_read() {
    let site = site();
    site.write("../out/secret.md", "secret");
    site.write("key.pem", "secret");
    site.link("file.md", "../out/secret.md");
    site.link("folder", "../out");
    let client = serve(&site, &[]).await;
    let absolute = site.absolute("../out/secret.md");
    for (url, reason) in [
        ("doc:../out/secret.md", "outside"),
        (&format!("doc:{absolute}"), "outside"),
        (&format!("file://{absolute}"), "not an http"),
        ("doc:file.md", "symlink"),
        ("doc:folder/secret.md", "symlink"),
        ("doc:key.pem", ".md"),
    ] {
        client.fails("fetch", json!({"url": url}), reason).await;
    }
    assert_eq!(client.data("search", json!({"query": "secret"})).await, json!({"results": []}));
}
