use serde_json::json;

use super::{Site, assert_has};

#[tokio::test]
async fn arguments_do_not_become_options_or_refspecs() {
    let site = Site::with_repository();
    let git = site.serve(&["git"]).await;
    for name in ["--force", "-D", "+main", ":main", "main:other", "@{-1}", "HEAD", "a b", "*", ""] {
        git.fails("git_push", json!({"branch": name}), "plain branch name").await;
        git.fails("git_checkout", json!({"branch": name}), "plain branch name").await;
        git.fails("git_branch", json!({"name": name}), "plain branch name").await;
    }
    git.fails("git_push", json!({"remote": "--mirror", "branch": "main"}), "no remote").await;
    git.ok("git_diff", json!({"paths": ["--output=leak"]})).await;
    assert!(!site.path("leak").exists());

    site.write("--all", "x");
    site.write("other", "x");
    git.fails("git_add", json!({"paths": ["*"]}), "did not match").await;
    git.ok("git_add", json!({"paths": ["--all"]})).await;
    git.ok("git_commit", json!({"message": "--amend $(id)"})).await;
    assert_eq!(site.git("log --format=%s"), "--amend $(id)\nfirst");
    assert_eq!(site.git("ls-files"), "--all\na.txt");
}

#[tokio::test]
async fn history_on_the_remote_is_not_rewritten() {
    let site = Site::with_repository();
    site.git("commit --amend -m rewritten");
    site.serve(&["git"]).await.fails("git_push", json!({"branch": "main"}), "rejected").await;
    assert_eq!(site.git("-C ../origin.git log --format=%s"), "first");
}

#[tokio::test]
async fn git_stays_inside_the_workspace() {
    let site = Site::new();
    site.git("init ..");
    site.git("init ../other");
    site.git("init inner");
    site.git("init shared");
    site.link("link", "../other");
    site.link("inner/link", "../../other");
    site.write("../other/secret", "hidden");
    site.write("pointer/.git", "gitdir: ../../other/.git");
    site.write("shared/.git/commondir", "../../../other/.git");
    let git = site.serve(&["git"]).await;
    git.fails("git_status", json!({}), "not the top of a git repository").await;
    for repository in ["../other", "link"] {
        git.fails("git_status", json!({"repository": repository}), "outside").await;
    }
    for repository in ["pointer", "shared"] {
        git.fails("git_status", json!({"repository": repository}), "points elsewhere").await;
    }
    let paths = |path| json!({"repository": "inner", "paths": [path]});
    git.fails("git_diff", paths("../../other/secret"), "outside").await;
    git.fails("git_add", paths("link/secret"), "beyond a symbolic link").await;
}

#[tokio::test]
async fn planted_hooks_and_programs_do_not_run() {
    let mut site = Site::with_repository();
    let mark = format!("touch {}", site.absolute("ran"));
    for hook in ["pre-commit", "post-commit", "post-checkout", "pre-push", "reference-transaction"]
    {
        site.script(&format!(".git/hooks/{hook}"), &mark);
    }
    site.git("config core.hooksPath .git/hooks");
    site.script("bin/git", &mark);
    site.put_on_path("bin");
    let git = site.serve(&["git"]).await;
    git.ok("git_checkout", json!({"branch": "new", "create": true})).await;
    git.ok("git_add", json!({"paths": ["."]})).await;
    git.ok("git_commit", json!({"message": "Add"})).await;
    git.ok("git_push", json!({"branch": "new"})).await;
    assert!(!site.path("ran").exists());
}

#[tokio::test]
async fn a_planted_config_is_refused() {
    let site = Site::with_repository();
    let git = site.serve(&["git"]).await;
    let clean = site.read(".git/config");
    for (section, key) in [
        ("core", "fsmonitor"),
        ("CORE", "sshCommand"),
        ("core", "worktree"),
        ("include", "path"),
        ("credential", "helper"),
        ("http", "proxy"),
        ("diff", "external"),
        ("filter \"x\"", "clean"),
        ("remote \"origin\"", "receivepack"),
        ("url \"https://token@host.invalid\"", "insteadOf"),
    ] {
        site.write(".git/config", format!("{clean}[{section}]\n{key} = touch ran\n"));
        let error = git.fails("git_status", json!({}), &key.to_lowercase()).await;
        assert!(error.contains("is refused") && !error.contains("token"), "{error}");
    }
    assert!(!site.path("ran").exists());
}

#[tokio::test]
async fn a_filter_planted_in_a_nested_repository_does_not_run() {
    let site = Site::with_repository();
    site.git("clone ../origin.git nested");
    site.git("add nested");
    site.git("commit -m nest");
    site.git("branch other");
    site.script("mark", &format!("touch {}; cat", site.absolute("ran")));
    site.git(&format!("-C nested config filter.x.clean {}", site.absolute("mark")));
    site.write("nested/.gitattributes", "* filter=x");
    site.write("nested/a.txt", "two\n");

    let git = site.serve(&["git"]).await;
    git.ok("git_status", json!({})).await;
    git.ok("git_diff", json!({})).await;
    git.fails("git_commit", json!({"message": "None"}), "nothing is staged").await;
    git.ok("git_checkout", json!({"branch": "other"})).await;
    git.ok("git_add", json!({"paths": ["nested"]})).await;
    git.ok("git_add", json!({"paths": ["."]})).await;
    git.ok("git_commit", json!({"message": "Some"})).await;
    assert!(!site.path("ran").exists());
    site.git("add .");
    assert!(site.path("ran").exists(), "plain git runs the filter, or this test shows nothing");
}

#[tokio::test]
async fn only_remotes_known_at_the_start_are_reached() {
    let site = Site::with_repository();
    site.git("init --bare ../other.git");
    site.git("init --bare inside.git");
    site.git("remote add inside inside.git");
    let git = site.serve(&["git"]).await;
    site.git("remote add late ../other.git");
    site.git("config remote.origin.pushurl ../other.git");
    for remote in ["late", "origin"] {
        git.fails("git_push", json!({"remote": remote, "branch": "main"}), "not allowed").await;
    }
    git.fails("git_push", json!({"remote": "inside", "branch": "main"}), "inside the").await;
    for url in ["../other.git", "ext::touch ran", "--upload-pack=touch ran"] {
        git.fails("git_clone", json!({"url": url, "path": "copy"}), "not allowed").await;
    }
    assert_eq!(site.git("-C ../other.git for-each-ref"), "");
}

#[tokio::test]
async fn a_push_gets_the_passed_variables_and_obeys_the_remotes_hook() {
    let mut site = Site::with_repository();
    site.set_env("PASSED", "handed-on");
    site.script("../origin.git/hooks/pre-receive", "echo $PASSED; exit 1");
    site.git("branch new");
    let git = site.serve(&["git", "--pass-env", "PASSED"]).await;
    assert_has(&git.fails("git_push", json!({"branch": "new"}), "declined").await, "handed-on");
}
