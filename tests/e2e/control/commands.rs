use std::io::Write;

use super::ECHO;
use crate::support::{Control, Db, Home, Process, run, text};

#[test]
fn apply_says_what_changed_and_changes_nothing_if_a_file_is_bad() {
    let control = Control::start(Db::Sqlite);
    control.home.write("a.yaml", "name: a\npolicy: base");
    control.home.write("base.yaml", ECHO);
    control.home.write("bad.yaml", "name: b\ndenyed_tools: [x]");
    let bad = control.run("apply -f base.yaml -f bad.yaml");
    assert!(
        bad.code == Some(2)
            && bad.stderr.contains("bad.yaml:2")
            && bad.stderr.contains("denied_tools"),
        "{bad:?}"
    );
    assert_eq!(
        control.run("apply -f a.yaml -f base.yaml").ok(),
        "policy base created (version 1)\nagent a created (version 1)\n"
    );
    control.home.write("base.yaml", "allowed_tools: [x]");
    assert_eq!(
        control.run("apply -f a.yaml -f base.yaml").ok(),
        "policy base updated (version 2)\nagent a unchanged (version 1)\n"
    );
    assert_eq!(control.admin().ask("DELETE /v1/policies/base", serde_json::Value::Null).0, 409);
    assert!(control.run("agent get a").ok().contains("policy: \"base\""));
}

#[test]
fn an_agents_text_stays_text_in_tables_and_csv() {
    let control = Control::start(Db::Sqlite);
    let mut rig = control.proxy(&control.bot(ECHO));
    rig.allowed("echo", r#"{"a":"\u009b2J"}"#);
    rig.refused("=cmd()\u{202e}", "{}", "not_allowed");
    control.audited("tool.denied", 1);
    let run = text(&control.json_lines("run list")[0]["id"]);
    control.run(&format!("run cancel {run}")).ok();
    for words in [
        "audit list".into(),
        "audit export --format csv".into(),
        format!("run logs {run}"),
        format!("run logs {run} --follow"),
    ] {
        let shown = control.run(&words).ok();
        assert!(
            shown.contains("=cmd()\\u202e") && !shown.contains(['\u{9b}', '\u{202e}']),
            "{words}: {shown}"
        );
    }
    assert!(control.run("audit export --format csv").ok().contains("\"'=cmd()"));
    let rows = control.json_lines("audit list --effect allow --agent bot --limit 1");
    assert_eq!(
        (text(&rows[0]["tool"]), text(&rows[0]["outcome"]), text(&rows[0]["run"])),
        ("echo".into(), "ok".into(), run)
    );
}

#[test]
fn a_missing_setting_is_named() {
    let home = Home::new();
    for (words, says) in [
        ("run list", "CONTROL_PLANE_URL"),
        ("proxy -- cat", "--policy"),
        ("proxy --control http://127.0.0.1:1 --agent a -- cat", "FERRULE_API_KEY"),
    ] {
        let ran = home.run(&words.split(' ').collect::<Vec<_>>());
        assert!(ran.code == Some(2) && ran.stderr.contains(says), "{ran:?}");
    }
}

#[test]
fn a_key_may_be_utf_16_an_export_a_pipe_and_an_empty_export_does_not_verify() {
    let control = Control::start(Db::Sqlite);
    let key = format!("\u{feff}{}\r\n", control.admin_key);
    std::fs::write(
        control.home.path("key"),
        key.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    run(control.command().args(["key", "list", "--key-file", "key"]).env_remove("FERRULE_API_KEY"))
        .ok();

    std::fs::write(control.home.path("key"), b"key\xff\x80").unwrap();
    assert!(control.run("key list --key-file key").stderr.contains("is not text"));

    let export = control.run("audit export").ok();
    for (content, code) in [(&*export, 0), (&format!("\u{feff}{export}"), 0), ("", 1)] {
        let mut verify =
            Process::start(control.home.ferrule().args(["audit", "verify", "/dev/stdin"]));
        verify.child.stdin.take().unwrap().write_all(content.as_bytes()).unwrap();
        assert_eq!(verify.wait_for_exit().code(), Some(code));
    }
}
