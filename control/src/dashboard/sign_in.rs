//! Signing in: with a key, with a link that a key made, or through the identity provider.

use std::sync::Arc;

use axum::{Router, extract::Request, response::Response, routing::get};
use ferrule_api::{Client, id};
use ferrule_engine::Digest;
use http::{HeaderValue, Method, StatusCode, header, request::Parts};

use super::{
    Site,
    frame::{self, Page},
    serve::{document, finish, read, redirect},
    ui::{self, Html, html},
    visit::Fields,
};
use crate::{
    auth::{self, sessions},
    caller::Caller,
    error::{Error, Result},
    vouchers::{Attempt, Provider},
    web,
};

const ATTEMPT_COOKIE: &str = "ferrule_sign_in";
const ATTEMPT_SECONDS: i64 = 600;
const MAX_NEXT_BYTES: usize = 1000;

pub(super) fn router(site: &Arc<Site>) -> Router {
    let site = site.clone();
    let handle = async move |request: Request| {
        let request_id = web::request_id(request.headers());
        let answer = async {
            let (head, fields) = read(request).await?;
            let arrival = Arrival { site: &site, head, fields };
            Ok(arrival
                .step()
                .await
                .unwrap_or_else(|error| arrival.form(Some(error.for_caller(&request_id)))))
        };
        finish(answer.await, request_id.clone())
    };
    let router = Router::new().route("/sign-in", get(handle.clone()).post(handle.clone()));
    ["/sign-in/link", "/sign-in/provider", "/sign-in/callback"]
        .into_iter()
        .fold(router, |router, path| router.route(path, get(handle.clone())))
}

struct Arrival<'a> {
    site: &'a Site,
    head: Parts,
    fields: Fields,
}

impl Arrival<'_> {
    async fn step(&self) -> Result<Response> {
        let (app, next) = (&self.site.app, self.fields.get("next"));
        match (&self.head.method, self.head.uri.path()) {
            (&Method::POST, _) => {
                self.welcome(auth::holder_of(app, self.fields.get("key").trim()).await?, next).await
            }
            // Or any page could sign its visitor in as someone else.
            (&Method::GET, "/sign-in/link")
                if self.head.headers.get("sec-fetch-site").is_some_and(|site| site != "none") =>
            {
                Err(Error::forbidden(
                    "another page sent you here; if the link is yours, paste it into the address bar",
                ))
            }
            (&Method::GET, "/sign-in/link") => {
                self.welcome(sessions::use_link(app, self.fields.get("token")).await?, next).await
            }
            (&Method::GET, "/sign-in/provider") => self.leave_for_provider(next).await,
            (&Method::GET, "/sign-in/callback") => self.return_from_provider().await,
            _ => Ok(self.form(None)),
        }
    }

    fn form(&self, error: Option<Error>) -> Response {
        let (status, next) = (
            error.as_ref().map_or(StatusCode::OK, |error| error.status),
            own_page(self.fields.get("next")),
        );
        let by_provider = self.provider().ok().map(|_| {
            html![
                ui::primary_link(
                    ui::address("/sign-in/provider", &[("next", next)]),
                    "Continue with single sign-on"
                ),
                ui::block("or", "or"),
            ]
        });
        let tone = if by_provider.is_some() { "plain" } else { "primary" };
        let by_key = html![
            ui::hidden("next", next),
            ui::input("password", "key", "API key", "", ""),
            ui::button(tone, "", "", "Sign in")
        ];
        let body = html![
            error.map(|error| ui::notice("bad", ui::sentence(&error.message))),
            ui::block(
                "notice warn insecure",
                "This address has no TLS, so the browser will not keep a session. Reach control over HTTPS, or on this machine."
            ),
            by_provider,
            ui::form("stacked", "/sign-in", by_key),
            ui::block(
                "muted",
                html!["From a terminal, ", ui::code("ferrule dashboard"), " signs you in."]
            ),
        ];
        document(status, frame::draw_alone(Page::new("Sign in", Html::default(), body)))
    }

    async fn welcome(&self, caller: Caller, next: &str) -> Result<Response> {
        let secret = sessions::start(&self.site.app, &caller).await?;
        self.with_cookie(
            redirect(own_page(next)),
            sessions::COOKIE,
            &secret,
            sessions::LASTS.as_secs(),
        )
    }

    async fn leave_for_provider(&self, next: &str) -> Result<Response> {
        let secret = format!("{}.{}", Digest(id::random()?), Client::segment(own_page(next)));
        let url = self
            .provider()?
            .authorization_url(&Attempt { secret: &secret, callback: &self.callback() })
            .await?;
        self.with_cookie(redirect(&url), ATTEMPT_COOKIE, &secret, ATTEMPT_SECONDS)
    }

    async fn return_from_provider(&self) -> Result<Response> {
        let secret = sessions::cookie(&self.head.headers, ATTEMPT_COOKIE).ok_or_else(|| {
            Error::unauthorized("this sign-in took over ten minutes, or began elsewhere; try again")
        })?;
        let (state, code) = (self.fields.get("state"), self.fields.get("code"));
        // What the address says went wrong is not shown, since anyone can write an address.
        if code.is_empty() {
            return Err(Error::unauthorized("the provider did not sign you in"));
        }
        let caller = self
            .provider()?
            .finish(&Attempt { secret, callback: &self.callback() }, state, code)
            .await?;
        let next =
            percent_encoding::percent_decode_str(secret.split_once('.').unwrap_or_default().1)
                .decode_utf8_lossy();
        self.with_cookie(self.welcome(caller, &next).await?, ATTEMPT_COOKIE, "", 0)
    }

    fn provider(&self) -> Result<&Provider> {
        self.site
            .app
            .provider
            .as_ref()
            .filter(|provider| provider.signs_in())
            .ok_or_else(|| Error::not_found("control has no OAUTH2_CLIENT_ID"))
    }

    fn is_secure(&self) -> bool {
        self.site.has_tls || !sessions::is_plain_loopback(&self.head.headers)
    }

    fn callback(&self) -> String {
        let host = self
            .head
            .headers
            .get(header::HOST)
            .and_then(|host| host.to_str().ok())
            .unwrap_or_default();
        format!("http{}://{host}/sign-in/callback", if self.is_secure() { "s" } else { "" })
    }

    fn with_cookie(
        &self,
        mut response: Response,
        name: &str,
        value: &str,
        seconds: i64,
    ) -> Result<Response> {
        let prefix = if sessions::is_plain_loopback(&self.head.headers) {
            ""
        } else {
            sessions::SECURE_PREFIX
        };
        let cookie = format!(
            "{prefix}{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{}",
            if self.is_secure() { "; Secure" } else { "" }
        );
        response
            .headers_mut()
            .append(header::SET_COOKIE, HeaderValue::try_from(cookie).map_err(Error::bad_request)?);
        Ok(response)
    }
}

/// A browser reads `//host` and `/\host` as other sites.
fn own_page(next: &str) -> &str {
    let is_path = next
        .strip_prefix('/')
        .is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_lowercase()));
    if is_path && next.len() <= MAX_NEXT_BYTES && next.bytes().all(|b| b.is_ascii_graphic()) {
        next
    } else {
        "/overview"
    }
}
