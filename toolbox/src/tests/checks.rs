use serde_json::json;

use super::{Site, assert_has};

const ECHO_CALL: &str = r#"printf '[%s]' "${PWD##*/}" "${0##*/}" "$@""#;

#[tokio::test]
async fn arguments_reach_the_runner_as_data() {
    let site = Site::new();
    site.write("--help", "");
    site.script("node_modules/.bin/jest", ECHO_CALL);
    site.link("out", "..");
    let tests = site.serve_script(ECHO_CALL, &[]).await;
    let answer = tests.ok("run_pytest", json!({"path": "--help::x", "filter": "a; $(id)"})).await;
    assert_has(&answer, "[pytest][-q][-k][a; $(id)][./--help::x]");
    let answer = tests.ok("run_jest", json!({"path": "--help", "filter": "a b"})).await;
    assert_has(&answer, "[--testNamePattern=a b][./--help]");
    for filter in ["--basetemp=.", "@options"] {
        tests.fails("run_pytest", json!({"filter": filter}), "as an option").await;
    }
    for path in ["..", "out"] {
        tests.fails("run_pytest", json!({"path": path}), "outside").await;
    }
}

#[tokio::test]
async fn the_projects_files_pick_the_checker() {
    let mut site = Site::new();
    for program in ["ruff", "mypy", "eslint", "tsc", "cargo"] {
        site.script(&format!("../bin/{program}"), ECHO_CALL);
    }
    site.put_on_path("../bin");
    for file in ["py/pyproject.toml", "py/a.py", "js/package.json", "rs/Cargo.toml", "loose/a.py"] {
        site.write(file, "");
    }
    let tests = site.serve(&["tests"]).await;
    for (path, lint, types) in [
        ("py/a.py", "[py][ruff][check][--no-fix][./a.py]", "[py][mypy][./a.py]"),
        ("js", "[js][eslint][.]", "[js][tsc][--noEmit]"),
        ("rs", "[rs][cargo][clippy]", "[rs][cargo][check]"),
        ("loose", "[workspace][ruff]", "[workspace][mypy][./loose]"),
    ] {
        assert_has(&tests.ok("check_lint", json!({"path": path})).await, lint);
        assert_has(&tests.ok("check_types", json!({"path": path})).await, types);
    }
    tests.fails("check_lint", json!({}), "cannot tell the language").await;
    tests.fails("run_cargo_test", json!({}), "no Cargo.toml").await;
}

#[tokio::test]
async fn a_missing_program_is_named() {
    let mut site = Site::new();
    site.set_env("PATH", site.path("../nothing"));
    site.serve(&["tests"]).await.fails("run_pytest", json!({}), "pytest is not installed").await;
}

#[tokio::test]
async fn real_cargo_tests_pass_and_fail() {
    let site = Site::new();
    site.write("Cargo.toml", "[package]\nname = 'a'\nedition = '2021'\n[lib]\ndoctest = false");
    site.write("src/lib.rs", "#[test] fn good() {} #[test] fn bad() { panic!(\"broken\") }");
    let tests = site.serve(&["tests"]).await;
    assert_has(&tests.ok("run_cargo_test", json!({"filter": "good"})).await, "1 passed");
    assert_has(&tests.fails("run_cargo_test", json!({}), "exit code 101").await, "broken");
}

#[tokio::test]
async fn a_venv_on_the_path_works() {
    let mut site = Site::new();
    site.run("python3", &["-m", "venv", "--without-pip", "../venv"]);
    let packages = "import site; print(site.getsitepackages()[0])";
    let packages = site.run(&site.absolute("../venv/bin/python"), &["-c", packages]);
    site.write(&format!("{packages}/installed.py"), "import json; print('imported')");
    site.script("../venv/bin/pytest", "exec python -m installed");
    site.put_on_path("../venv/bin");
    assert_has(&site.serve(&["tests"]).await.ok("run_pytest", json!({})).await, "imported");
}
