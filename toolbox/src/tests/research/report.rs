use serde_json::{Value, json};

use super::{
    serve, site,
    web::{Web, page},
};
use crate::tests::assert_has;

const TEXT: &str = "# Tides\n\nThe moon’s pull makes\nthe “spring” tides.";
const QUOTE: &str = "the MOON'S pull makes the \"spring\" tides";

fn call(format: &str, text: &str, citations: &Value) -> Value {
    let sections = json!([{"heading": "Why", "text": text}]);
    let report = json!({"title": "Sea", "sections": sections, "citations": citations});
    json!({"format": format, "report": report})
}

#[tokio::test]
async fn every_fault_is_listed() {
    let site = site();
    site.write("a.md", TEXT);
    site.write("b.md", TEXT);
    let client = serve(&site, &[]).await;
    client.fetch("doc:a.md").await;
    client.data("fetch", json!({"url": "doc:b.md", "collection": "other"})).await;
    let citations = json!([
        {"id": 1, "url": "doc:a.md", "quote": QUOTE},
        {"id": 2, "url": "doc:b.md", "quote": QUOTE},
        {"id": 3, "url": "doc:a.md", "quote": "the sun's pull makes the tides"},
        {"id": 4, "url": "doc:a.md", "quote": "moon                    "},
        {"id": "4", "url": "doc:a.md", "quote": QUOTE},
        {"id": "a](b", "url": "doc:a.md", "quote": QUOTE},
    ]);
    let bad = call("markdown", "So [1, 9] [sic] [1–3].", &citations);
    let error = client.fails("render_report", bad, "nothing was rendered").await;
    let faults = [
        "[2]: doc:b.md was not fetched",
        "[3]: its quote is not in",
        "[4]: its quote has 4",
        "[4]: an earlier",
        "its id cannot",
        "marker [9]",
        "marker [1–3]",
    ];
    faults.iter().for_each(|fault| assert_has(&error, fault));
    assert_eq!(error.lines().count(), faults.len() + 1);
    client.fails("render_report", call("html", "So.", &json!([])), "no citation").await;
}

#[tokio::test]
async fn each_format_links_only_to_sources() {
    let (site, web) = (site(), Web::start(|_| page("text/markdown", TEXT)).await);
    site.write("a.md", TEXT);
    let client = serve(&site, &["--allow-private", &web.host]).await;
    let url = web.url("/a_(b)");
    client.fetch(&url).await;
    client.fetch("doc:a.md").await;
    let citations = json!([
        {"id": 1, "url": format!("{url}#leak"), "quote": QUOTE},
        {"id": "b", "url": "doc:a.md", "quote": QUOTE},
        {"id": 3, "url": url, "quote": QUOTE},
    ]);
    let text = "So [1, b]. ![x](y) [1](z) <img src=x>\n\n[1]: z\rhttps://x.example/`a me@x.example";
    let render = async |format| {
        let done = client.data("render_report", call(format, text, &citations)).await;
        assert_eq!([&done["sources"], &done["citations"]], [2, 3]);
        assert!(!done.to_string().contains("leak"));
        done["document"].as_str().unwrap().to_owned()
    };
    let markdown = render("markdown").await;
    assert_has(&markdown, r"So [1][b]. \!\[x\](y) [1]\(z) &lt;img src=x&gt;");
    assert_has(&markdown, r"[1]\: z `https://x.example/%60a` `me@x.example`");
    assert_has(&markdown, &format!("- [1] [Tides]({})", web.url("/a_%28b%29")));
    assert_has(&markdown, "- [b] Tides, `doc:a.md`");
    let html = render("html").await;
    assert_has(&html, "&lt;img src=x&gt;");
    assert_has(&html, &format!("<li id=\"cite-1\">[1] <a href=\"{url}\">Tides</a>"));
    assert_eq!(html.matches("href=\"").count() - html.matches("href=\"#cite-").count(), 2);
    let json: Value = serde_json::from_str(&render("json").await).unwrap();
    assert_eq!(json["citations"][1]["title"], "Tides");
}
