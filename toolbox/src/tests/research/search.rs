use serde_json::{Value, json};

use super::{
    serve, site, urls,
    web::{Reply, Web, page, status},
};

fn listing() -> Reply {
    let results = json!({"results": [
        {"url": "doc:a.md", "title": "Not from the web"},
        {"url": "https://a.example/", "title": "A", "content": "about\n a", "score": 1},
        {"url": "https://a.example/#again"},
        {"url": "https://b.example/", "title": "B", "content": null},
        {"url": "https://c.example/", "title": "C"},
    ]});
    page("application/json", results.to_string())
}

#[tokio::test]
async fn searxng_is_asked_for_json() {
    let (site, web) = (site(), Web::start(|_| listing()).await);
    let client = serve(&site, &["--searxng", &web.url("/searx/")]).await;
    let found = client.data("search", json!({"query": "a&b c", "limit": 2})).await;
    assert_eq!(urls(&found["results"]), ["https://a.example/", "https://b.example/"]);
    assert_eq!(found["results"][0]["snippet"], "about a");
    assert_eq!(web.asked.lock().unwrap()[0].uri(), "/searx/search?q=a%26b+c&format=json");

    let refusing = Web::start(|_| status(403)).await;
    let client = serve(&site, &["--searxng", &refusing.url("")]).await;
    client.fails("search", json!({"query": "a"}), "search.formats").await;
    client.fails("search", json!({"query": " "}), "empty").await;
}

#[tokio::test]
async fn tavily_gets_the_key_and_the_limit() {
    let (mut site, web) = (site(), Web::start(|_| listing()).await);
    site.set_env("TAVILY_API_KEY", "made-up");
    let client = serve(&site, &["--tavily-url", &web.url("/search")]).await;
    let found = client.data("search", json!({"query": "a", "limit": 99})).await;
    assert_eq!(urls(&found["results"]).len(), 3);
    let request = web.asked.lock().unwrap().remove(0);
    assert_eq!((request.method().as_str(), request.uri().path()), ("POST", "/search"));
    assert_eq!(request.headers()["authorization"], "Bearer made-up");
    let body: Value = serde_json::from_slice(request.body()).unwrap();
    assert_eq!(body, json!({"query": "a", "max_results": 20}));
}

#[tokio::test]
async fn the_folder_is_ranked_and_its_urls_can_be_fetched() {
    let site = site();
    site.write("sea/high tide.md", "---\nby: me\n---\n# Tides\n\nThe moon makes the tides.");
    site.write("moon.html", "<title>Moon</title><p>The moon is a rock.");
    site.write("other.txt", "東京は日本の首都です。");
    let client = serve(&site, &[]).await;
    let found = client.data("search", json!({"query": "moon tide"})).await;
    assert_eq!(urls(&found["results"]), ["doc:sea/high tide.md", "doc:moon.html"]);
    assert_eq!(found["results"][1]["snippet"], "The moon is a rock.");
    let fetched = client.fetch("doc:./sea//high tide.md").await;
    assert_eq!([&fetched["url"], &fetched["title"]], ["doc:sea/high tide.md", "Tides"]);
    assert_eq!(fetched["source_id"].as_str().unwrap().len(), 9);
    let found = client.data("search", json!({"query": "日本の首都"})).await;
    assert_eq!(found["results"][0]["snippet"], "東京は日本の首都です。");
}
