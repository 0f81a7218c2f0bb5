//! Serving Streamable HTTP.

mod access;
mod actions;
mod endpoint;
mod hub;
mod models;
mod relay;
mod respond;
mod room;
mod shared_ids;

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

pub(crate) use access::Access;
use endpoint::Endpoint;
use ferrule_api::telemetry::metrics;
use futures_util::future::join_all;
use http::{HeaderMap, Request, Response, StatusCode, header};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use respond::Body;
use tokio::{net::TcpListener, sync::Semaphore};

use crate::{
    gate::{Actions, Gate},
    log::note,
    mcp::{Fault, Id},
    model::Models,
    transport::{
        Received, Target,
        upstream::{JSON, has_type, read_body},
        wire::TICK,
    },
};

const MAX_CONNECTIONS: usize = 1024;
/// Also how long an idle connection stays open.
const HEADER_WAIT: Duration = Duration::from_secs(120);
const BODY_WAIT: Duration = Duration::from_secs(120);
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);

struct Listener {
    gate: Arc<Gate>,
    access: Access,
    models: Arc<Models>,
    actions: Actions,
    /// By what follows `/mcp/` in the path. A server that cannot be started has the reason.
    endpoints: HashMap<String, Result<Arc<Endpoint>, String>>,
}

pub(crate) async fn serve(
    socket: TcpListener,
    gate: Arc<Gate>,
    target: Option<Target>,
    access: Access,
    models: Models,
    shutdown: impl Future<Output = ()>,
) {
    let mut endpoints = HashMap::new();
    if let Some(Target::Several(sources)) = &target {
        for source in sources.iter() {
            endpoints.insert(
                source.gate.server().into(),
                source.target.clone().map(|target| Endpoint::new(source.gate.clone(), target)),
            );
        }
    }
    endpoints.extend(target.map(|target| (String::new(), Ok(Endpoint::new(gate.clone(), target)))));
    let actions = Actions::beside(&gate);
    let listener =
        Arc::new(Listener { gate, access, actions, models: Arc::new(models), endpoints });
    let tidy = async {
        loop {
            tokio::time::sleep(TICK).await;
            listener.endpoints.values().flatten().for_each(|endpoint| endpoint.tidy());
            listener.actions.tidy(false);
        }
    };
    tokio::select! {
        () = accept(socket, listener.clone()) => {}
        () = tidy => {}
        () = shutdown => {}
    }
    listener.actions.tidy(true);
    join_all(
        listener
            .endpoints
            .values()
            .flatten()
            .map(|endpoint| endpoint.stop(SHUTDOWN_GRACE))
            .collect::<Vec<_>>(),
    )
    .await;
    // Lets the connections write the last answers.
    tokio::time::sleep(TICK / 25).await;
}

async fn accept(socket: TcpListener, listener: Arc<Listener>) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let stream = match socket.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                note!("cannot accept a connection: {error}");
                tokio::time::sleep(TICK).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let listener = listener.clone();
        tokio::spawn(async move {
            let service =
                service_fn(|request| async { Ok::<_, Infallible>(listener.handle(request).await) });
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(HEADER_WAIT);
            // A client that breaks off has been dealt with by dropping its request.
            let _ = builder.serve_connection(TokioIo::new(stream), service).await;
            drop(slot);
        });
    }
}

impl Listener {
    async fn handle(self: &Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let is_for_models = request.uri().path().starts_with("/v1/");
        let endpoint = self.endpoint_at(request.uri().path());
        match request.uri().path() {
            _ if is_for_models || endpoint.is_some() => {}
            "/health" => return respond::json(StatusCode::OK, r#"{"status":"ok"}"#.into()),
            "/metrics" => {
                self.gate.take_stock();
                let headers = HeaderMap::from_iter([(
                    header::CONTENT_TYPE,
                    http::HeaderValue::from_static(metrics::MEDIA_TYPE),
                )]);
                return self.access.refusal(&request).unwrap_or_else(|| {
                    respond::whole(StatusCode::OK, headers, metrics::render().into())
                });
            }
            "/ready" => {
                return match self.gate.why_not_ready() {
                    None => respond::json(StatusCode::OK, r#"{"status":"ready"}"#.into()),
                    Some(why) => respond::refusal(StatusCode::SERVICE_UNAVAILABLE, why),
                };
            }
            _ => {
                return respond::refusal(
                    StatusCode::NOT_FOUND,
                    "a server is served at /mcp, one of several at /mcp/NAME, and actions and the model APIs under /v1",
                );
            }
        }
        let cors = self.access.cors_headers(request.headers());
        let mut response = match (self.access.refusal(&request), endpoint) {
            (Some(refusal), _) => refusal,
            (None, Some(Ok(endpoint))) => endpoint.handle(request).await,
            (None, Some(Err(why))) => {
                respond::json(StatusCode::BAD_GATEWAY, Fault::unreachable(why).response(&Id::Null))
            }
            (None, None) if actions::is_about_them(request.uri().path()) => {
                self.handle_action(request).await
            }
            (None, None) => self.handle_model(request).await,
        };
        response.headers_mut().extend(cors);
        response
    }

    fn endpoint_at(&self, path: &str) -> Option<&Result<Arc<Endpoint>, String>> {
        let name = path
            .strip_prefix("/mcp")
            .filter(|rest| rest.is_empty() || rest.starts_with('/'))?
            .trim_matches('/');
        self.endpoints.get(&*percent_encoding::percent_decode_str(name).decode_utf8_lossy())
    }
}

/// The body of a request that is not MCP's.
async fn read_json(
    headers: &HeaderMap,
    body: Incoming,
    limit: usize,
) -> Result<bytes::Bytes, (StatusCode, String)> {
    match tokio::time::timeout(BODY_WAIT, read_body(body, limit)).await {
        Ok(Ok(Received::Frame(body))) if body.is_empty() || is_plain_json(headers) => Ok(body),
        Ok(Ok(Received::Frame(_))) => Err((
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "Send application/json in UTF-8, not compressed.".into(),
        )),
        Ok(Ok(Received::Oversize(_))) => {
            Err((StatusCode::PAYLOAD_TOO_LARGE, Fault::too_large("This request", limit).message))
        }
        Ok(Err(_)) | Err(_) => Err((
            StatusCode::BAD_REQUEST,
            format!("The request's body broke off, or took over {BODY_WAIT:?}."),
        )),
    }
}

/// Under another charset or encoding, a server would read other text than the gate did.
fn is_plain_json(headers: &HeaderMap) -> bool {
    let mut types = headers.get_all(header::CONTENT_TYPE).iter();
    let only_type =
        types.next().filter(|_| types.next().is_none()).and_then(|value| value.to_str().ok());
    let is_utf8 = |parameter: &str| match parameter.split_once('=') {
        Some((_, charset)) => ["utf-8", "utf8"]
            .iter()
            .any(|name| charset.trim_matches([' ', '"']).eq_ignore_ascii_case(name)),
        None => true,
    };
    has_type(headers, JSON)
        && only_type.is_some_and(|value| value.split(';').skip(1).all(is_utf8))
        && headers.get_all(header::CONTENT_ENCODING).iter().all(|encoding| encoding == "identity")
}
