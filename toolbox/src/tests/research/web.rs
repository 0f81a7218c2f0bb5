//! A loopback HTTP server that keeps what it was asked.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

pub(super) type Reply = Response<Full<Bytes>>;

pub(super) struct Web {
    pub(super) host: String,
    pub(super) asked: Arc<Mutex<Vec<Request<Bytes>>>>,
}

impl Web {
    pub(super) async fn start(answer: fn(&Request<Bytes>) -> Reply) -> Self {
        Self::with_tls(None, answer).await
    }

    pub(super) async fn with_tls(
        tls: Option<TlsAcceptor>,
        answer: fn(&Request<Bytes>) -> Reply,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let web = Self { host: listener.local_addr().unwrap().to_string(), asked: Arc::default() };
        let asked = web.asked.clone();
        let service = service_fn(move |request: Request<Incoming>| {
            let asked = asked.clone();
            async move {
                let (head, body) = request.into_parts();
                let request = Request::from_parts(head, body.collect().await.unwrap().to_bytes());
                // Long enough for calls to overlap.
                let pause = if request.uri() == "/stall" { 60_000 } else { 30 };
                let reply = answer(&request);
                asked.lock().unwrap().push(request);
                tokio::time::sleep(Duration::from_millis(pause)).await;
                Ok::<_, Infallible>(reply)
            }
        });
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (tls, service, http) = (tls.clone(), service.clone(), http1::Builder::new());
                tokio::spawn(async move {
                    let Some(tls) = tls else {
                        return http.serve_connection(TokioIo::new(stream), service).await.ok();
                    };
                    let stream = TokioIo::new(tls.accept(stream).await.ok()?);
                    http.serve_connection(stream, service).await.ok()
                });
            }
        });
        web
    }

    pub(super) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.host)
    }

    pub(super) fn requests(&self) -> usize {
        self.asked.lock().unwrap().len()
    }
}

pub(super) fn page(kind: &str, body: impl Into<Bytes>) -> Reply {
    Response::builder().header("content-type", kind).body(Full::new(body.into())).unwrap()
}

pub(super) fn status(code: u16) -> Reply {
    Response::builder().status(code).body(Full::default()).unwrap()
}

pub(super) fn redirect(to: &str) -> Reply {
    Response::builder().status(302).header("location", to).body(Full::default()).unwrap()
}
