use serde_json::{Value, json};

use super::ECHO;
use crate::support::{Control, Db, message, on_each_database, sql, text};

on_each_database!(
    the_database_refuses_to_change_the_audit,
    verify_tells_altered_truncated_and_forked_apart,
    pruning_leaves_a_signed_boundary
);

/// With no server named. Returns the damage.
fn verify(control: &Control, lines: &[&str], more: &[&str]) -> Value {
    control.home.write("export.jsonl", &(lines.join("\n") + "\n"));
    let ran = control.home.run(&[&["audit", "verify", "export.jsonl", "--json"], more].concat());
    let damage = message::parse(&ran.stdout)["damage"].clone();
    assert_eq!(ran.code, Some(i32::from(!damage.is_null())), "{ran:?}");
    damage
}

fn the_database_refuses_to_change_the_audit(db: Db) {
    let control = Control::start(db);
    let wholesale = if db == Db::Sqlite {
        "INSERT OR REPLACE INTO audit SELECT * FROM audit"
    } else {
        "TRUNCATE audit"
    };
    for change in ["UPDATE audit SET line = ''", "DELETE FROM audit", wholesale] {
        assert!(
            sql(&control.database_url(), change).unwrap_err().contains("append-only"),
            "{change}"
        );
    }
    assert!(control.run("audit verify").ok().starts_with("Verified 4 records"));
}

fn verify_tells_altered_truncated_and_forked_apart(db: Db) {
    let control = Control::start(db);
    let before = control.admin().get("/v1/audit?limit=1")["entries"][0].clone();
    control.apply(ECHO);
    control.home.write("kept.json", &control.run("audit checkpoint").ok());
    control.run("key signing --rotate").ok();
    let (export, kept) = (control.run("audit export").ok(), ["--checkpoint", "kept.json"]);
    let lines: Vec<&str> = export.lines().collect();
    assert_eq!(verify(&control, &lines, &kept), Value::Null);
    assert_eq!(
        verify(
            &control,
            &export.replace("agent.created", "agent.deleted").lines().collect::<Vec<_>>(),
            &[]
        ),
        "altered"
    );
    for gone in [0, 1, 3, lines.len() - 1] {
        assert_eq!(
            verify(&control, &[&lines[..gone], &lines[gone + 1..]].concat(), &[]),
            "truncated",
            "without line {gone}"
        );
    }

    // Whoever owns the database can turn the chain back, which only a kept checkpoint shows.
    let unguard = if db == Db::Sqlite {
        "DROP TRIGGER audit_no_delete"
    } else {
        "DROP TRIGGER audit_no_delete ON audit"
    };
    let (seq, hash) = (&before["seq"], text(&before["hash"]));
    let turn_back = format!(
        "{unguard}; DELETE FROM audit WHERE seq > {seq}; UPDATE tenants SET audit_seq = {seq}, audit_hash = '{hash}'"
    );
    sql(&control.database_url(), &turn_back).unwrap();
    assert!(control.run("audit verify --checkpoint kept.json").stdout.contains("truncated"));
    control.run("agent pause bot").ok();
    control.run("audit verify").ok();
    let forked = control.run("audit verify --checkpoint kept.json");
    assert!(forked.code == Some(1) && forked.stdout.contains("forked"), "{forked:?}");
}

fn pruning_leaves_a_signed_boundary(db: Db) {
    let control = Control::start(db);
    let before = jiff::Timestamp::now() + std::time::Duration::from_millis(1);
    control.apply(ECHO);
    assert_eq!(
        control.admin().ok("POST /v1/audit/prune", json!({"before": before}))["pruned_through"],
        4
    );
    let actions: Vec<_> =
        control.json_lines("audit list").iter().map(|row| text(&row["action"])).collect();
    assert_eq!(actions, ["agent.created", "audit.pruned"]);
    let export = control.run("audit export").ok();
    let mut lines: Vec<&str> = export.lines().collect();
    assert_eq!(verify(&control, &lines, &[]), Value::Null);
    let mut header = message::parse(lines[0]);
    header["boundary"] = header["head"].clone();
    let forged = header.to_string();
    lines = vec![&forged];
    assert_eq!(verify(&control, &lines, &[]), "truncated");
}
