//! A JSON service that the operator named, which may therefore be at a private address.

use std::{path::Path, time::Duration};

use bytes::Bytes;
use ferrule_api::http::{Http, read_whole};
use http::{HeaderValue, Request, header};
use serde::de::DeserializeOwned;
use url::Url;

const MAX_ANSWER_BYTES: usize = 16 << 20;

pub(super) struct Endpoint {
    http: Http,
    url: Url,
    authorization: Option<HeaderValue>,
    wait: Duration,
}

impl Endpoint {
    pub(super) fn new(
        flag: &str,
        url: &str,
        key: Option<String>,
        wait: Duration,
        ca_file: Option<&Path>,
    ) -> Result<Self, String> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url =
            url.ok_or_else(|| format!("{flag} is no web address; begin it with http(s)://"))?;
        let authorization = key
            .map(|key| HeaderValue::try_from(format!("Bearer {}", key.trim())))
            .transpose()
            .map_err(|_| format!("the key for {flag} has control characters; copy it again"))?;
        let http = Http::trusting(url.scheme() == "https", ca_file)?;
        Ok(Self { http, url, authorization, wait })
    }

    /// Adds what is missing of `path`, so that a base URL and a whole one both work.
    pub(super) fn at(mut self, path: &[&str]) -> Self {
        let given = self.url.path().trim_end_matches('/').to_owned();
        let last = given.rsplit('/').next();
        let present = path.iter().position(|step| Some(*step) == last).map_or(0, |at| at + 1);
        let whole = path.iter().skip(present).fold(given, |whole, step| whole + "/" + step);
        self.url.set_path(&whole);
        self
    }

    pub(super) async fn get<T: DeserializeOwned>(
        &self,
        query: &[(&str, &str)],
    ) -> Result<T, String> {
        let mut url = self.url.clone();
        url.query_pairs_mut().extend_pairs(query);
        self.ask(Request::get(url.as_str()), Bytes::new()).await
    }

    pub(super) async fn post<T: DeserializeOwned>(
        &self,
        body: serde_json::Value,
    ) -> Result<T, String> {
        let request =
            Request::post(self.url.as_str()).header(header::CONTENT_TYPE, "application/json");
        self.ask(request, body.to_string().into()).await
    }

    async fn ask<T: DeserializeOwned>(
        &self,
        request: http::request::Builder,
        body: Bytes,
    ) -> Result<T, String> {
        let mut request = request
            .header(header::ACCEPT, "application/json")
            .header(header::USER_AGENT, super::download::USER_AGENT);
        if let Some(authorization) = &self.authorization {
            request = request.header(header::AUTHORIZATION, authorization);
        }
        let request = request.body(body).map_err(|error| error.to_string())?;
        let began = tokio::time::Instant::now();
        let response = self.http.open(request, self.wait).await?;
        // No error quotes the body, since some services repeat the key in it.
        if !response.status().is_success() {
            return Err(format!("it answered {}", response.status()));
        }
        let left = self.wait.saturating_sub(began.elapsed());
        let body = read_whole(response.into_body(), MAX_ANSWER_BYTES, left).await?;
        serde_json::from_slice(&body).map_err(|_| "its answer is not the JSON of that API".into())
    }
}
