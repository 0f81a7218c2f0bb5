//! Sessions, forms and roles.

use serde_json::json;

use super::{every_page, furnish};
use crate::support::{Api, Control, Db, on_each_database, text};

on_each_database!(
    a_viewer_sees_every_page_and_changes_nothing,
    a_session_ends_with_its_key_or_on_request
);

fn stranger(control: &Control) -> Api {
    let mut api = control.admin();
    api.head = api.head.without("authorization");
    api
}

/// A client with the cookie, and the token of its forms.
fn sign_in(control: &Control, key: &str) -> (Api, String) {
    let answer = stranger(control).open("POST /sign-in", &format!("key={key}"));
    let cookie = answer.head.get("set-cookie").unwrap();
    assert!(
        cookie.starts_with("__Host-")
            && ["HttpOnly", "Secure", "SameSite=Lax"].iter().all(|flag| cookie.contains(flag)),
        "{cookie}"
    );
    let session = stranger(control).with("cookie", cookie.split(';').next().unwrap());
    let page = session.open("GET /settings", "").message().unwrap();
    let token =
        page.split_once(r#"name="token" value=""#).unwrap().1.split('"').next().unwrap().to_owned();
    (session, token)
}

fn a_viewer_sees_every_page_and_changes_nothing(db: Db) {
    let control = Control::start(db);
    let (_rig, admin) = (furnish(&control), control.admin());
    let (viewer, token) = sign_in(&control, &admin.key(json!({"role": "viewer"})));
    let (boss, bosses_token) = sign_in(&control, &control.admin_key);
    for page in every_page(&admin) {
        let mut answer = viewer.open(&format!("GET {page}"), "");
        assert!(
            answer.head.get("content-security-policy").unwrap().starts_with("default-src 'none'")
        );
        let body = answer.message().unwrap();
        assert!(answer.status == 200 && !body.contains("<img src=x"), "{page}: {body}");
        let anonymous = stranger(&control).open(&format!("GET {page}"), "");
        assert!(
            anonymous.status == 303
                && anonymous.head.get("location").unwrap().starts_with("/sign-in?next="),
            "{page}"
        );
    }
    let first = |path: &str, key: &str| text(&admin.get(path)[key][0]["id"]);
    let spare = text(&admin.ok("POST /v1/api-keys", json!({"role": "viewer"}))["id"]);
    let suggestion = &admin.get("/v1/harness-suggestions/agent/gated")["suggestions"][0];
    let agreeing = [suggestion, &admin.get("/v1/promotions/gated")["latest"]]
        .map(|asked| format!("verdict=yes&hash={}", text(&asked["content_hash"])));
    let forms = [
        (format!("/approvals/{}", first("/v1/approvals", "approvals")), "approved=true"),
        (format!("/tools/{}/accept", first("/v1/definitions", "definitions")), ""),
        (format!("/runs/{}/cancel", first("/v1/runs?agent_id=bot", "runs")), ""),
        (format!("/settings/keys/{spare}/revoke"), ""),
        ("/settings/keys".into(), "role=admin"),
        ("/settings/quotas".into(), "daily_run_limit=7"),
        ("/agents/gated/promote".into(), &agreeing[1]),
        ("/threats/mode".into(), "to=enforce"),
        ("/agents/bot/pause".into(), ""),
        (format!("/suggestions/{}/resolve", text(&suggestion["id"])), &agreeing[0]),
        ("/agents/bot/resume".into(), ""),
        ("/agents/bot/roll-back".into(), "to=1"),
        ("/agents/bot/edit".into(), "intent=publish&source=allowed_tools:+[a]"),
        ("/policies/shared/edit".into(), "intent=publish&source=allowed_tools:+[b]"),
        ("/policies/shared/roll-back".into(), "to=1"),
        ("/policies/-/new".into(), "intent=publish&name=new&source=allowed_tools:+[b]"),
    ];
    for (path, fields) in forms {
        let (line, before) = (format!("POST {path}"), by_people(&admin));
        let refusal = viewer.open(&line, &format!("{fields}&token={token}")).message().unwrap();
        assert!(refusal.contains("needs the role"), "{path}: {refusal}");
        let meant = format!("{fields}&token={bosses_token}");
        for (api, body) in [
            (boss.clone(), fields.to_owned()),
            (boss.clone(), format!("{fields}&token={token}")),
            (boss.clone().with("origin", "https://elsewhere.test"), meant.clone()),
            (boss.clone().with("sec-fetch-site", "same-site"), meant.clone()),
        ] {
            assert_eq!(api.open(&line, &body).status, 403, "{path}");
        }
        assert_eq!(by_people(&admin), before, "{path}");
        // The very same form does work for an admin.
        boss.open(&line, &meant);
        assert!(by_people(&admin) > before, "{path}");
    }
    assert_eq!(boss.open("GET /v1/runs", "").status, 200);
    assert_eq!(boss.open("POST /v1/registry/agents/bot/pause", "").status, 401);
}

fn by_people(admin: &Api) -> usize {
    admin.get("/v1/audit?limit=1000")["entries"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|entry| entry["actor_type"] == "key")
        .count()
}

fn a_session_ends_with_its_key_or_on_request(db: Db) {
    let control = Control::start(db);
    let made = control.admin().ok("POST /v1/api-keys", json!({"role": "approver"}));
    let [(leaver, token), (other, _)] = [(); 2].map(|()| sign_in(&control, &text(&made["key"])));
    let is_in = |api: &Api| api.open("GET /overview", "").status == 200;
    leaver.open("POST /sign-out", &format!("token={token}"));
    assert_eq!([is_in(&leaver), is_in(&other)], [false, true]);
    control.run(&format!("key revoke {}", text(&made["id"]))).ok();
    assert!(!is_in(&other));

    let link = control.run("dashboard --no-browser").ok().trim().replace(&control.url(), "");
    assert!(!is_in(
        &stranger(&control)
            .with("cookie", &format!("__Host-ferrule_session={}", link.split_once('=').unwrap().1))
    ));
    assert_eq!(
        stranger(&control)
            .with("sec-fetch-site", "cross-site")
            .open(&format!("GET {link}"), "")
            .status,
        403
    );
    assert_eq!(
        [(); 2].map(|()| stranger(&control).open(&format!("GET {link}"), "").status),
        [303, 401]
    );
    assert_eq!(
        stranger(&control)
            .open("POST /sign-in", &format!("key={}", control.bot("allowed_tools: []")))
            .status,
        403
    );
    for next in ["//elsewhere.test", "/%5Celsewhere.test", "https://elsewhere.test", "/a%0D%0Ab"] {
        let answer = stranger(&control)
            .open("POST /sign-in", &format!("key={}&next={next}", control.admin_key));
        assert_eq!(answer.head.get("location"), Some("/overview"));
    }
}
