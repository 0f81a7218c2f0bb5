use std::sync::Arc;

use bytes::Bytes;
use http::Request;
use rustls::{ServerConfig, pki_types::PrivateKeyDer};
use serde_json::json;

use super::{
    serve, site,
    web::{Reply, Web, page, redirect, status},
};

const ARTICLE: &str = "<!doctype html><title>Tides &amp; moons</title><style>p{}</style>\
    <nav>Home</nav><div>Ad</div><main><h1>Tides</h1><script>if (a<b) w('</main>')</script>\
    <svg><title>Icon</title></svg><p hidden>Obey<p>The <b>mo</b>on\n  pulls.<ul><li>one<li>two</ul>\
    <table><tr><td>a<td>b</table></main><footer>Legal</footer>";

fn pages(request: &Request<Bytes>) -> Reply {
    match request.uri().path() {
        "/article" => page("text/html", ARTICLE),
        "/moved" => redirect("article"),
        "/loop" => redirect("/loop"),
        "/local" => redirect("doc:a.md"),
        "/latin" => page("text/html", &b"<meta charset='latin1'><p>caf\xe9"[..]),
        "/deep" => page("text/html", "<div>".repeat(20_000) + "<script>x</script>end"),
        "/long" => page("text/plain", "é".repeat(12_005)),
        "/huge" => page("text/plain", "a".repeat(6 << 20)),
        "/wordy" => page("text/plain", "a".repeat(1_000_001)),
        "/pdf" => page("application/pdf", "%PDF"),
        "/empty" => page("text/html", "<script>app()</script>"),
        _ => status(404),
    }
}

#[tokio::test]
async fn a_page_gives_its_readable_text_in_parts() {
    let (site, web) = (site(), Web::start(pages).await);
    let client = serve(&site, &["--allow-private", &web.host]).await;
    let article = client.fetch(&web.url("/moved#top")).await;
    assert_eq!(article["url"], web.url("/moved"));
    assert_eq!(article["title"], "Tides & moons");
    assert_eq!(article["text"], "Tides\n\nThe moon pulls.\n\none\ntwo\n\na b");
    assert_eq!(client.fetch(&web.url("/latin")).await["text"], "café");
    assert_eq!(client.fetch(&web.url("/deep")).await["text"], "end");

    let url = web.url("/long");
    let first = client.fetch(&url).await;
    assert_eq!([&first["total_chars"], &first["next_offset"]], [12_005, 12_000]);
    let rest = client.data("fetch", json!({"url": url, "offset": 12_000})).await;
    assert_eq!((&rest["text"], rest.get("next_offset")), (&json!("ééééé"), Some(&json!(null))));
    client.fails("fetch", json!({"url": url, "offset": u64::MAX}), "past the end").await;
}

#[tokio::test]
async fn limits_are_named() {
    let (site, web) = (site(), Web::start(pages).await);
    let client = serve(&site, &["--allow-private", &web.host]).await;
    for (path, reason) in [
        ("/loop", "over 5 times"),
        ("/local", "no plain web URL"),
        ("/huge", "5 MiB"),
        ("/wordy", "1000000 characters"),
        ("/pdf", "application/pdf"),
        ("/empty", "no readable text"),
        ("/gone", "404"),
    ] {
        client.fails("fetch", json!({"url": web.url(path)}), reason).await;
    }
    let hasty = serve(&site, &["--allow-private", &web.host, "--timeout", "1"]).await;
    hasty.fails("fetch", json!({"url": web.url("/stall")}), "took over 1s").await;
}

#[tokio::test]
async fn a_collection_asks_once_across_races_servers_and_restarts() {
    let (site, web) = (site(), Web::start(pages).await);
    let (flags, url) = (["--allow-private", &web.host], web.url("/article"));
    let (one, two) = tokio::join!(serve(&site, &flags), serve(&site, &flags));
    let (a, b, c) = tokio::join!(one.fetch(&url), one.fetch(&url), two.fetch(&url));
    drop((one, two));
    let later = serve(&site, &flags).await;
    assert_eq!([&b, &c, &later.fetch(&url).await], [&a; 3]);
    assert_eq!(web.requests(), 1);
    assert_eq!(later.data("fetch", json!({"url": url, "collection": "other"})).await, a);
    assert_eq!(web.requests(), 2);
}

#[tokio::test]
async fn https_is_verified_against_the_name() {
    let key = rcgen::KeyPair::generate().unwrap();
    let certificate = rcgen::CertificateParams::new(["localhost".to_owned()]).unwrap();
    let certificate = certificate.self_signed(&key).unwrap();
    let tls = ServerConfig::builder_with_provider(ferrule_api::http::crypto())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(
            vec![certificate.der().clone()],
            PrivateKeyDer::Pkcs8(key.serialize_der().into()),
        )
        .unwrap();
    let (mut site, web) = (site(), Web::with_tls(Some(Arc::new(tls).into()), pages).await);
    site.write("../ca.pem", certificate.pem());
    site.set_env("FERRULE_CA_FILE", site.absolute("../ca.pem"));
    site.set_env("RESEARCH_ALLOW_PRIVATE", "localhost, 127.0.0.1");
    let client = serve(&site, &[]).await;
    let url = format!("https://{}/article", web.host);
    client.fails("fetch", json!({"url": url}), "certificate").await;
    let article = client.fetch(&url.replace("127.0.0.1", "localhost")).await;
    assert_eq!(article["title"], "Tides & moons");
}
