//! One request for a page, and its way to the API.

use std::sync::Arc;

use bytes::Bytes;
use ferrule_api::{Client, Listed, Page};
use ferrule_engine::Digest;
use http::{HeaderMap, HeaderValue, Method, header, request::Parts};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Site,
    ui::{self, Html, html},
};
use crate::{
    auth::sessions,
    caller::Caller,
    error::{Error, Result},
};

#[derive(Clone)]
pub(super) struct Fields(Arc<[(String, String)]>);

impl Fields {
    pub(super) fn read(encoded: &[u8]) -> Result<Self> {
        serde_urlencoded::from_bytes::<Vec<_>>(encoded)
            .map(|pairs| Self(pairs.into()))
            .map_err(Error::bad_request)
    }

    /// Empty if there is none.
    pub(super) fn get(&self, name: &str) -> &str {
        self.0.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }
}

/// Only a page of this session has it, and it does not lead back to the credential.
pub(super) fn form_token(headers: &HeaderMap) -> String {
    let credential = headers
        .get(header::AUTHORIZATION)
        .map(HeaderValue::as_bytes)
        .or(sessions::cookie(headers, sessions::COOKIE).map(str::as_bytes));
    Digest::of(&[b"ferrule form\n", credential.unwrap_or_default()]).to_string()
}

#[derive(Clone)]
pub(super) struct Visit {
    pub(super) site: Arc<Site>,
    pub(super) caller: Caller,
    pub(super) path: String,
    /// The path's `{id}`, fit to be put into another path.
    pub(super) id: String,
    pub(super) is_post: bool,
    pub(super) session: Option<String>,
    fields: Fields,
    token: String,
}

impl Visit {
    pub(super) fn new(
        site: Arc<Site>,
        caller: Caller,
        template: &str,
        head: &Parts,
        fields: Fields,
        token: String,
    ) -> Self {
        let given = template
            .split('/')
            .zip(head.uri.path().split('/'))
            .find(|(part, _)| *part == "{id}")
            .map_or("", |(_, given)| given);
        let id = Client::segment(&percent_encoding::percent_decode_str(given).decode_utf8_lossy());
        let session = sessions::cookie(&head.headers, sessions::COOKIE).map(String::from);
        Self {
            site,
            caller,
            path: template.replace("{id}", &id),
            id,
            is_post: head.method == Method::POST,
            session,
            fields,
            token,
        }
    }

    pub(super) fn field(&self, name: &str) -> &str {
        self.fields.get(name)
    }

    pub(super) fn optional(&self, name: &str) -> Option<&str> {
        Some(self.field(name).trim()).filter(|value| !value.is_empty())
    }

    pub(super) fn number(&self, name: &str) -> Result<Option<u64>> {
        let wrong = |_| Error::bad_request(format!("`{name}` must be a whole number"));
        self.optional(name).map(|text| text.parse().map_err(wrong)).transpose()
    }

    pub(super) fn has_filter(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.optional(name).is_some())
    }

    /// Or a cursor.
    pub(super) fn has_any(&self, names: &[&str]) -> bool {
        self.has_filter(names) || self.has_filter(&["cursor"])
    }

    /// `line` is a method and a path of the API.
    pub(super) fn may(&self, line: &str) -> bool {
        self.site.api.allows(self.caller.role, line)
    }

    async fn call(&self, line: &str, body: Vec<u8>) -> Result<Bytes> {
        self.site.api.call(&self.site.app, &self.caller, line, body).await
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, target: &str) -> Result<T> {
        Ok(serde_json::from_slice(&self.call(&format!("GET {target}"), Vec::new()).await?)?)
    }

    pub(super) async fn send<T: DeserializeOwned>(
        &self,
        line: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        Ok(serde_json::from_slice(&self.call(line, serde_json::to_vec(body)?).await?)?)
    }

    pub(super) async fn act(&self, line: &str, body: &impl Serialize) -> Result<()> {
        self.call(line, serde_json::to_vec(body)?).await.map(drop)
    }

    pub(super) async fn items<T: DeserializeOwned + Listed>(&self, target: &str) -> Result<Vec<T>> {
        self.get::<Page<T>>(target).await.map(|page| page.items)
    }

    /// Passes on these parameters of the page's own address, and its cursor.
    pub(super) async fn filtered<T: DeserializeOwned>(
        &self,
        target: &str,
        names: &[&str],
    ) -> Result<T> {
        let pairs: Vec<_> =
            names.iter().chain(&["cursor"]).map(|name| (*name, self.field(name).trim())).collect();
        self.get(&ui::address(target, &pairs)).await
    }

    /// This page with one parameter changed, from its start.
    pub(super) fn with(&self, name: &str, value: &str) -> String {
        let kept =
            self.fields.0.iter().filter(|(key, _)| {
                !self.is_post && ![name, "cursor", "done"].contains(&key.as_str())
            });
        ui::address(
            &self.path,
            &kept
                .map(|(key, value)| (key.as_str(), value.as_str()))
                .chain([(name, value)])
                .collect::<Vec<_>>(),
        )
    }

    pub(super) fn form(&self, class: &str, action: &str, content: Html) -> Html {
        ui::form(class, action, html![ui::hidden("token", &*self.token), content])
    }

    /// One button, for a visitor who may make the API's request `line`. With a question it asks first.
    pub(super) fn action(
        &self,
        line: &str,
        action: &str,
        tone: &str,
        label: &str,
        question: &str,
    ) -> Html {
        self.may(line)
            .then(|| self.form("inline", action, ui::asking_button(tone, label, question)))
            .into()
    }

    /// `choices` are values and their labels; the first is the one that the address leaves out.
    pub(super) fn tabs(&self, label: &str, name: &str, choices: &[(&str, &str)]) -> Html {
        ui::tabs(
            label,
            choices
                .iter()
                .map(|(value, text)| {
                    (self.with(name, value), text.to_string(), self.field(name) == *value)
                })
                .collect::<Vec<_>>(),
        )
    }

    pub(super) fn filters(&self, fields: Html) -> Html {
        ui::filters(&*self.path, fields, self.with("cursor", "") != self.path)
    }

    pub(super) fn choice<S: AsRef<str>>(
        &self,
        name: &str,
        label: &str,
        values: impl IntoIterator<Item = S>,
    ) -> Html {
        let mut values: Vec<String> =
            values.into_iter().map(|value| value.as_ref().into()).collect();
        values.extend(
            self.optional(name).map(String::from).filter(|chosen| !values.contains(chosen)),
        );
        // An agent's name is shown as it is.
        let shown = |value: String| {
            (if name.starts_with("agent") { value.clone() } else { ui::words(&value) }, value)
        };
        ui::select(
            name,
            label,
            [("All".into(), String::new())]
                .into_iter()
                .chain(values.into_iter().map(shown))
                .collect::<Vec<_>>(),
            self.field(name),
        )
    }

    pub(super) fn text_filter(&self, name: &str, label: &str, hint: &str) -> Html {
        ui::input("search", name, label, self.field(name), hint)
    }

    pub(super) fn pager<T>(&self, page: &Page<T>, further: &str) -> Html {
        let first = self
            .optional("cursor")
            .map(|_| ui::link_button(self.with("cursor", ""), "Back to the start"));
        let next = page
            .next_cursor
            .as_ref()
            .map(|cursor| ui::link_button(self.with("cursor", cursor), further));
        (first.is_some() || next.is_some()).then(|| ui::block("pager", html![first, next])).into()
    }
}
