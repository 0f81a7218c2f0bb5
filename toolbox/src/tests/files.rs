use serde_json::json;

use super::{Site, assert_has};

#[tokio::test]
async fn writes_reads_lists_and_searches() {
    let site = Site::new();
    site.write("node_modules/x.js", "a.c");
    site.write("image", b"\xffa.c");
    let files = site.serve(&["files"]).await;
    files.ok("write_file", json!({"path": "src/deep/é.py", "content": "abc\na.c\n"})).await;
    site.link("alias", site.path("src/deep"));

    for path in ["src/deep/é.py", "./alias/é.py", &site.absolute("src/deep/é.py")] {
        assert_eq!(files.ok("read_file", json!({"path": path})).await, "abc\na.c\n");
    }
    let listing = files.ok("list_files", json!({})).await;
    assert_eq!(listing, "alias\nimage\nnode_modules/\nsrc/\nsrc/deep/\nsrc/deep/é.py\n");
    assert_eq!(files.ok("search_code", json!({"query": "a.c"})).await, "src/deep/é.py:2: a.c");
    for path in ["node_modules", "node_modules/x.js"] {
        let found = files.ok("search_code", json!({"query": "a.c", "path": path})).await;
        assert_eq!(found, "node_modules/x.js:1: a.c");
    }
}

#[tokio::test]
async fn a_write_replaces_the_file_and_keeps_its_mode() {
    let site = Site::new();
    site.script("run", "echo old");
    std::fs::hard_link(site.path("run"), site.path("../same")).unwrap();
    let files = site.serve(&["files"]).await;
    files.ok("write_file", json!({"path": "run", "content": "new"})).await;
    assert_eq!(site.read("run"), "new");
    assert_has(&site.read("../same"), "old");
    site.run("test", &["-x", "run"]);
    assert_eq!(files.ok("list_files", json!({})).await, "run\nrun.draft\n");
}

#[tokio::test]
async fn no_path_leads_out_of_the_workspace() {
    let site = Site::new();
    site.write("../out/secret", "hidden");
    site.link("folder", "../out");
    site.link("file", site.path("../out/secret"));
    site.link("dangling", "../out/new");
    site.link("loop", "loop");
    let files = site.serve(&["files"]).await;
    let absolute = site.absolute("../out/secret");
    let paths = ["../out/secret", "a/../../out/new", "folder/secret", "folder/new/x", "file"];
    for path in paths.into_iter().chain(["dangling", "loop", &absolute]) {
        files.fails("read_file", json!({"path": path}), "outside").await;
        files.fails("list_files", json!({"path": path}), "outside").await;
        files.fails("search_code", json!({"path": path, "query": "h"}), "outside").await;
        files.fails("write_file", json!({"path": path, "content": "x"}), "outside").await;
    }
    assert_eq!(files.ok("search_code", json!({"query": "hidden"})).await, "No matches.");
    assert_eq!(site.read("../out/secret"), "hidden");
    assert!(!site.path("../out/new").exists());
}

#[tokio::test]
async fn git_data_is_closed() {
    let site = Site::new();
    site.write(".git/config", "hidden");
    site.write("sub/.git", "hidden");
    site.link("folder", ".git");
    site.link("file", ".git/config");
    let files = site.serve(&["files"]).await;
    for path in [".git/config", ".GiT/x", "sub/.git", "new/.git/config", "folder/hooks/x", "file"] {
        files.fails("read_file", json!({"path": path}), "into .git").await;
        files.fails("write_file", json!({"path": path, "content": "x"}), "into .git").await;
    }
    assert_eq!(files.ok("list_files", json!({})).await, "file\nfolder\nsub/\n");
    assert_eq!(files.ok("search_code", json!({"query": "hidden"})).await, "No matches.");
    files.ok("write_file", json!({"path": ".gitignore", "content": "x"})).await;
}

#[tokio::test]
async fn a_fifo_does_not_hang_the_server() {
    let site = Site::new();
    site.run("mkfifo", &["pipe"]);
    let files = site.serve(&["files"]).await;
    files.fails("read_file", json!({"path": "pipe"}), "not a regular file").await;
    files.fails("write_file", json!({"path": "pipe", "content": ""}), "not a regular file").await;
    files.fails("list_files", json!({"path": "pipe"}), "cannot list").await;
    files.fails("read_file", json!({"path": "pipe/x"}), "cannot read").await;
    assert_eq!(files.ok("search_code", json!({"query": "x"})).await, "No matches.");
}

#[tokio::test]
async fn sizes_and_counts_are_limited() {
    let site = Site::new();
    let large = "x".repeat((1 << 20) + 1);
    site.write("large", &large);
    (0..1001).for_each(|number| site.write(&format!("many/{number}"), "x"));
    let files = site.serve(&["files"]).await;
    files.fails("read_file", json!({"path": "large"}), "1 MiB").await;
    files.fails("write_file", json!({"path": "new", "content": large}), "1 MiB").await;
    for (answer, count) in [
        (files.ok("list_files", json!({})).await, 1000),
        (files.ok("search_code", json!({"query": "x"})).await, 200),
    ] {
        assert_eq!(answer.lines().count(), count + 1);
        assert_has(&answer, "[stopped at");
    }
}
