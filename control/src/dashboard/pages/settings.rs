//! Keys, quotas, and the session itself.

use ferrule_api::{
    Page as Listing,
    access::{Key, NewKey, Role, SigningKey},
    tenants::{Quotas, Tenant},
};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Map, Value};

use super::{agents, airlock};
use crate::{
    auth::sessions,
    dashboard::{
        frame::Page,
        serve::{Pages, Reply},
        ui::{self, Html, html},
        visit::Visit,
    },
    error::{Error, Result},
};

const QUOTAS: [(&str, &str); 10] = [
    ("monthly_cost_limit_cents", "Cents a month"),
    ("monthly_input_token_limit", "Input tokens a month"),
    ("monthly_output_token_limit", "Output tokens a month"),
    ("daily_run_limit", "Runs a day"),
    ("concurrent_run_limit", "Runs at a time"),
    ("max_cost_per_run_cents", "Cents a run"),
    ("max_tokens_per_run", "Tokens a run"),
    ("requests_per_minute", "Requests a minute"),
    ("sidecar_requests_per_minute", "Sidecar requests a minute"),
    ("audit_retention_days", "Days the audit is kept"),
];
const LONGEST_DAYS: u64 = 36_500;

pub(super) fn add(pages: &mut Pages) {
    pages.add("GET /settings", show);
    pages.add("POST /settings/keys", create_key);
    pages.add("POST /settings/keys/{id}/revoke", revoke);
    pages.add("POST /settings/quotas", save_quotas);
    pages.add("POST /sign-out", sign_out);
}

async fn sign_out(visit: Visit) -> Result<Reply> {
    sessions::end(&visit.site.app, visit.session.as_deref().unwrap_or_default()).await?;
    Ok(Reply::Go("/sign-in".into()))
}

async fn create_key(visit: Visit) -> Result<Reply> {
    let given = |name: &str| visit.optional(name).map(String::from);
    let role =
        Role::named(visit.field("role")).ok_or_else(|| Error::bad_request("choose a role"))?;
    let expires_at = visit.number("days")?.map(|days| {
        Timestamp::now() + SignedDuration::from_hours(24 * days.min(LONGEST_DAYS).cast_signed())
    });
    let key: Key = visit
        .send(
            "POST /v1/api-keys",
            &NewKey {
                role,
                name: given("name"),
                agent: given("agent"),
                may_start_runs: false,
                expires_at,
            },
        )
        .await?;
    let body = ui::card(
        format!("A key with the role {}", role.name()),
        html![
            ui::notice(
                "warn",
                "Copy it now. Control keeps only its hash, so it cannot be shown again."
            ),
            ui::block("text command", key.key),
            ui::block("row", ui::link_button("/settings", "Done")),
        ],
    );
    Page::new("New key", ui::code(&key.id), body).reply()
}

async fn revoke(visit: Visit) -> Result<Reply> {
    visit.act(&format!("POST /v1/api-keys/{}/revoke", visit.id), &()).await?;
    Ok(Reply::Go("/settings?done=revoked".into()))
}

async fn save_quotas(visit: Visit) -> Result<Reply> {
    let names = QUOTAS.iter().map(|(name, _)| *name).chain(["version"]);
    let quotas = names
        .map(|name| Ok((name.into(), visit.number(name)?.into())))
        .collect::<Result<Map<String, Value>>>()?;
    visit.act(&format!("PUT /v1/tenants/{}/quotas", visit.caller.tenant_id), &quotas).await?;
    Ok(Reply::Go("/settings?done=saved".into()))
}

async fn show(visit: Visit) -> Result<Reply> {
    let path = format!("/v1/tenants/{}", visit.caller.tenant_id);
    let (tenant, signing, keys, quotas, mode) = tokio::try_join!(
        visit.get::<Tenant>(&path),
        visit.get::<SigningKey>("/v1/signing-key"),
        keys(&visit),
        quotas(&visit, &path),
        airlock::switch(&visit)
    )?;
    let about = ui::facts([
        ("Tenant", html![&tenant.name, " ", ui::code(&tenant.id)]),
        ("You", html![ui::code(&visit.caller.id), format!(", as {}", visit.caller.role.name())]),
        ("Signing key", ui::code(&signing.public_key)),
        (
            "Version",
            ui::dotted([env!("CARGO_PKG_VERSION").into(), ui::link("/docs", "API reference")]),
        ),
    ]);
    Page::new("Settings", "", html![keys, quotas, mode, ui::card("About", about)]).reply()
}

async fn keys(visit: &Visit) -> Result<Html> {
    if !visit.may("GET /v1/api-keys") {
        return Ok(ui::card("API keys", ui::muted("Only an admin sees and makes keys.")));
    }
    let (page, agents) =
        tokio::try_join!(visit.filtered::<Listing<Key>>("/v1/api-keys", &[]), agents::all(visit))?;
    let row = |key: &Key| {
        let state = if key.revoked_at.is_some() {
            "revoked"
        } else if key.expires_at.is_some_and(|end| end <= Timestamp::now()) {
            "expired"
        } else {
            "active"
        };
        let agent = agents
            .iter()
            .find(|agent| key.agent_id.as_ref() == Some(&agent.id))
            .map(|agent| format!(" of {}", agent.name));
        let revoke = || {
            visit.action(
                "POST /v1/api-keys/-/revoke",
                &format!("/settings/keys/{}/revoke", key.id),
                "danger",
                "Revoke",
                "Revoke this key for good?",
            )
        };
        [
            ui::stack(key.name.as_deref().unwrap_or("No name"), ui::code(&key.id)),
            html![key.role.name(), agent],
            ui::badge(state),
            ui::ago(key.created_at),
            key.expires_at
                .map_or_else(ui::nothing, |end| end.strftime("%-d %b %Y").to_string().into()),
            (state == "active").then(revoke).into(),
        ]
    };
    let option = |name: &str| (name.to_owned(), name.to_owned());
    let new = visit.form(
        "across",
        "/settings/keys",
        html![
            ui::input("text", "name", "Name", "", "Whose, or what for"),
            ui::select("role", "Role", Role::ALL.map(|role| option(role.name())), "viewer"),
            ui::select(
                "agent",
                "Agent, for a sidecar",
                [("None".into(), String::new())]
                    .into_iter()
                    .chain(agents.iter().map(|agent| option(&agent.name)))
                    .collect::<Vec<_>>(),
                ""
            ),
            ui::input("number", "days", "Lasts, in days", "", "For good"),
            ui::button("primary", "", "", "Create a key"),
        ],
    );
    let table = ui::table(
        ["Key", "Role", "State", "#Created", "#Expires", "#Action"],
        page.items.iter().map(row),
    );
    Ok(html![ui::card("API keys", html![new, table]), visit.pager(&page, "Older keys")])
}

async fn quotas(visit: &Visit, tenant: &str) -> Result<Html> {
    let quotas = serde_json::to_value(visit.get::<Quotas>(&format!("{tenant}/quotas")).await?)?;
    let amount = |name: &str| quotas.get(name).and_then(Value::as_u64);
    let unset = |name: &str| if name.ends_with("per_minute") { "The default" } else { "No limit" };
    if !visit.caller.rules_all_tenants() {
        return Ok(ui::card(
            "Quotas",
            ui::facts(QUOTAS.map(|(name, label)| {
                (
                    label,
                    amount(name)
                        .map_or_else(|| ui::muted(unset(name)), |amount| ui::count(amount).into()),
                )
            })),
        ));
    }
    let written = |name: &str| amount(name).map(|amount| amount.to_string()).unwrap_or_default();
    let fields: Html = QUOTAS
        .iter()
        .map(|(name, label)| ui::input("number", *name, *label, written(name), unset(name)))
        .collect();
    let save = ui::asking_button("plain", "Save the quotas", "");
    Ok(ui::card(
        "Quotas",
        visit.form(
            "stacked",
            "/settings/quotas",
            html![
                ui::hidden("version", written("version")),
                ui::block("fields", fields),
                ui::block("row", save)
            ],
        ),
    ))
}
