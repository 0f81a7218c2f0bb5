use serde_json::{Value, json};

use super::{
    serve, site, urls,
    web::{Web, page, status},
};
use crate::tests::{Client, Site, assert_has};

async fn filled(site: &Site, flags: &[&str]) -> Client {
    site.write("sea.md", "Filler stands here. ".repeat(200) + "\n\nThe tides follow the moon.");
    site.write("road.md", "A car needs fuel.");
    let client = serve(site, flags).await;
    client.fetch("doc:sea.md").await;
    client.fetch("doc:road.md").await;
    client
}

#[tokio::test]
async fn words_find_chunks_of_one_collection_and_are_never_syntax() {
    let site = site();
    let client = filled(&site, &[]).await;
    for query in ["tide", "\"moon", "NOT moon", "text:moon* (", "NEAR(moon\0 — ^", "-moon AND"] {
        let found = client.data("search_chunks", json!({"query": query})).await;
        assert_eq!(urls(&found["chunks"]), ["doc:sea.md"], "{query}");
        let text = found["chunks"][0]["text"].as_str().unwrap();
        assert!(text.len() <= 1200 && text.ends_with("follow the moon."));
    }
    for call in [json!({"query": "*\""}), json!({"query": "moon", "collection": "other"})] {
        assert_eq!(client.data("search_chunks", call).await, json!({"chunks": []}));
    }
}

#[tokio::test]
async fn vectors_find_what_words_miss_and_are_made_once() {
    let web = Web::start(|request| {
        assert_eq!(request.uri(), "/v1/embeddings");
        assert_eq!(request.headers()["authorization"], "Bearer made-up");
        let body: Value = serde_json::from_slice(request.body()).unwrap();
        let data = body["input"].as_array().unwrap().iter().enumerate().rev().map(|(at, text)| {
            let drives = ["car", "automobile"].iter().any(|it| text.to_string().contains(it));
            json!({"index": at, "embedding": if drives { [3, 0] } else { [0, 2] }})
        });
        page("application/json", json!({"data": data.collect::<Vec<_>>()}).to_string())
    })
    .await;
    let mut site = site();
    site.set_env("EMBEDDINGS_API_KEY", "made-up");
    let flags = ["--embeddings-url", &web.url("/v1"), "--embeddings-model", "m"];
    let client = filled(&site, &flags).await;
    let search = |query| client.data("search_chunks", json!({"query": query, "limit": 1}));
    let (by_meaning, by_both) = tokio::join!(search("automobile"), search("moon"));
    assert_eq!(urls(&by_meaning["chunks"]), ["doc:road.md"]);
    assert_has(by_both["chunks"][0]["text"].as_str().unwrap(), "moon");
    assert_eq!(web.requests(), 3);
}

#[tokio::test]
async fn words_still_work_when_embeddings_fail() {
    let (site, web) = (site(), Web::start(|_| status(500)).await);
    let flags = ["--embeddings-url", &web.url(""), "--embeddings-model", "m"];
    let found = filled(&site, &flags).await.data("search_chunks", json!({"query": "car"})).await;
    assert_eq!(urls(&found["chunks"]), ["doc:road.md"]);
    assert_has(found["warning"].as_str().unwrap(), "500");
}
