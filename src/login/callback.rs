//! The address on loopback to which the browser comes back.

use std::{collections::HashMap, net::Ipv4Addr, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::timeout,
};

use crate::remote::Outcome;

const SIGN_IN_WAIT: Duration = Duration::from_secs(600);
const REQUEST_WAIT: Duration = Duration::from_secs(30);
const MAX_HEAD_BYTES: u64 = 64 << 10;
const MAX_CONNECTIONS: usize = 32;

pub(super) struct Callback(TcpListener);

impl Callback {
    pub(super) fn listen(port: u16) -> Result<Self, String> {
        ferrule_api::http::listen((Ipv4Addr::LOCALHOST, port).into()).map(Self)
    }

    pub(super) fn url(&self) -> std::io::Result<String> {
        Ok(format!("http://{}/callback", self.0.local_addr()?))
    }

    /// The whole address that the browser asked for. Any page can make a request here, so one
    /// without the `state` is passed over.
    pub(super) async fn wait_for(&self, state: &str) -> Outcome<String> {
        let mut visits = JoinSet::new();
        let returned = async {
            loop {
                tokio::select! {
                    accepted = self.0.accept(), if visits.len() < MAX_CONNECTIONS => {
                        visits.spawn(timeout(REQUEST_WAIT, answer(accepted?.0, state.into())));
                    }
                    Some(visit) = visits.join_next() => if let Ok(Ok(Some(query))) = visit { return std::io::Result::Ok(query) },
                }
            }
        };
        let query = timeout(SIGN_IN_WAIT, returned)
            .await
            .map_err(|_| "nobody signed in within ten minutes")??;
        match pairs(&query).get("error") {
            Some(error) => Err(format!("the authorization server said {error:.100}").into()),
            None => Ok(format!("{}?{query}", self.url()?)),
        }
    }
}

fn pairs(query: &str) -> HashMap<String, String> {
    url::form_urlencoded::parse(query.as_bytes()).into_owned().collect()
}

async fn answer(mut stream: TcpStream, state: String) -> Option<String> {
    let mut lines = BufReader::new((&mut stream).take(MAX_HEAD_BYTES)).lines();
    let first = lines.next_line().await.ok()??;
    while !lines.next_line().await.ok()??.is_empty() {}
    let query = first
        .strip_prefix("GET /callback?")
        .and_then(|rest| rest.split(' ').next())
        .filter(|query| pairs(query).get("state") == Some(&state));
    let (status, text) = if query.is_some() {
        ("200 OK", "You can close this page, and go back to Ferrule.")
    } else {
        ("404 Not Found", "This is not the sign-in that Ferrule waits for.")
    };
    let response = format!(
        "HTTP/1.1 {status}\r\ncontent-type: text/plain\r\ncache-control: no-store\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{text}",
        text.len()
    );
    let _ = stream.write_all(response.as_bytes()).await;
    query.map(String::from)
}
