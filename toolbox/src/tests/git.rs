use serde_json::json;

use super::{Site, assert_has};

#[tokio::test]
async fn a_change_goes_from_the_working_tree_to_the_remote() {
    let site = Site::with_repository();
    let git = site.serve(&["git"]).await;
    git.ok("git_checkout", json!({"branch": "fix/a", "create": true})).await;
    site.write("a.txt", "two\n");
    assert_eq!(git.ok("git_status", json!({})).await, "## fix/a\n M a.txt\n");
    assert_has(&git.ok("git_diff", json!({"paths": ["a.txt"]})).await, "-one\n+two");
    git.fails("git_commit", json!({"message": "Early"}), "nothing is staged").await;
    git.ok("git_add", json!({"paths": ["."]})).await;
    assert_eq!(git.ok("git_diff", json!({})).await, "No changes.");
    assert_has(&git.ok("git_diff", json!({"staged": true})).await, "+two");
    git.ok("git_commit", json!({"message": "Count on"})).await;
    let log = git.ok("git_log", json!({"max_count": 1})).await;
    assert!(log.ends_with("Ferrule agent: Count on\n") && log.lines().count() == 1, "{log}");

    git.ok("git_push", json!({"branch": "fix/a"})).await;
    assert_eq!(site.git("-C ../origin.git show fix/a:a.txt"), "two");
    git.ok("git_branch", json!({"name": "spare"})).await;
    git.ok("git_checkout", json!({"branch": "main"})).await;
    assert_eq!(site.read("a.txt"), "one\n");
    assert_has(&git.ok("git_branch", json!({})).await, "* main\n  spare\n  remotes/origin/fix/a");
}

#[tokio::test]
async fn clones_an_allowed_remote_and_pushes_back() {
    let (source, site) = (Site::with_repository(), Site::new());
    let url = format!("file://{}", source.absolute("../origin.git"));
    let git = site.serve(&["git", "--allow-remote", &url, "--author", "Ann <a@b.invalid>"]).await;
    git.fails("git_clone", json!({"url": url, "path": "../copy"}), "outside").await;
    git.ok("git_clone", json!({"url": url, "path": "--bare/copy"})).await;
    let repository = "--bare/copy";
    site.write("--bare/copy/b.txt", "new");
    git.ok("git_add", json!({"repository": repository, "paths": ["b.txt"]})).await;
    git.ok("git_commit", json!({"repository": repository, "message": "Add b"})).await;
    git.ok("git_push", json!({"repository": repository, "branch": "main"})).await;
    assert_eq!(source.git("-C ../origin.git log -1 --format=%an:%ae:%s"), "Ann:a@b.invalid:Add b");
}

#[tokio::test]
async fn pushes_from_a_shallow_clone_that_was_there_at_the_start() {
    let (source, site) = (Site::with_repository(), Site::new());
    source.git("commit --allow-empty -m second");
    source.git("push");
    site.git(&format!("clone --depth=1 file://{} copy", source.absolute("../origin.git")));
    site.git("-C copy commit --allow-empty -m third");
    let git = site.serve(&["git"]).await;
    git.ok("git_push", json!({"repository": "copy", "branch": "main"})).await;
    assert_eq!(source.git("-C ../origin.git log --format=%s"), "third\nsecond\nfirst");
}

#[tokio::test]
async fn makes_the_first_commit_of_a_repository() {
    let site = Site::new();
    site.git("init");
    site.write("a.txt", "one");
    let git = site.serve(&["git"]).await;
    assert_eq!(git.ok("git_log", json!({})).await, "No commits.");
    git.ok("git_add", json!({"paths": ["."]})).await;
    git.ok("git_commit", json!({"message": "Begin"})).await;
    assert_eq!(site.git("show HEAD:a.txt"), "one");
}

#[tokio::test]
async fn a_long_diff_keeps_its_start() {
    let site = Site::with_repository();
    site.write("a.txt", "line\n".repeat(1000));
    let diff = site.serve(&["git", "--max-output", "50"]).await.ok("git_diff", json!({})).await;
    assert!(diff.starts_with("diff --git") && diff.len() < 100, "{diff}");
    assert_has(&diff, "more bytes left out");
}
