//! OTLP over the HTTP client that Ferrule has anyway. It runs on the batching thread, never on a call's.

use std::{
    env,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Uri, header};
use http_body_util::{BodyExt, Limited};
use opentelemetry_proto::{
    tonic::collector::trace::v1::ExportTraceServiceRequest,
    transform::trace::tonic::group_spans_by_resource_and_scope,
};
use opentelemetry_sdk::{
    Resource,
    error::OTelSdkResult,
    trace::{SpanData, SpanExporter},
};
use prost::Message;
use tokio::runtime::Runtime;

use crate::{http::Http, logs::LogLevel};

const GRPC_PATH: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
const GRPC_PORT: u16 = 4317;
const USUAL_TIMEOUT_MS: u64 = 10_000;
const FIRST_RETRY: Duration = Duration::from_millis(500);
const MAX_ANSWER_BYTES: usize = 4 << 20;

#[derive(Debug)]
pub(super) struct Exporter {
    url: Uri,
    is_grpc: bool,
    headers: HeaderMap,
    /// For one batch, with its retries.
    timeout: Duration,
    resource: Resource,
    connection: OnceLock<Result<(Runtime, Http), String>>,
    is_failing: AtomicBool,
}

struct Failure {
    why: String,
    /// `Some` if it is worth another try, and then the least wait.
    retry: Option<Duration>,
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

impl Exporter {
    pub(super) fn from_environment() -> Result<Option<Self>, String> {
        let is_off = variable("OTEL_SDK_DISABLED")
            .is_some_and(|word| word.eq_ignore_ascii_case("true"))
            || variable("OTEL_TRACES_EXPORTER")
                .is_some_and(|word| word.eq_ignore_ascii_case("none"));
        let Some(endpoint) = setting("ENDPOINT").filter(|_| !is_off) else { return Ok(None) };
        let unusable = || "OTEL_EXPORTER_OTLP_ENDPOINT must look like http://HOST:4318";
        let protocol = setting("PROTOCOL").map(|word| word.to_ascii_lowercase());
        // gRPC's clients take an address without a scheme, and then use TLS unless told not to.
        let endpoint = match protocol.as_deref() {
            Some("grpc") if !endpoint.contains("://") => {
                let is_plain =
                    setting("INSECURE").is_some_and(|word| word.eq_ignore_ascii_case("true"));
                format!("{}://{endpoint}", if is_plain { "http" } else { "https" })
            }
            _ => endpoint,
        };
        let given = endpoint
            .parse::<Uri>()
            .ok()
            .filter(|url| matches!(url.scheme_str(), Some("http" | "https")))
            .ok_or_else(unusable)?;
        let is_grpc = match protocol.as_deref() {
            None => given.port_u16() == Some(GRPC_PORT),
            Some("grpc") => true,
            Some("http/protobuf") => false,
            Some(_) => {
                return Err("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf or grpc".into());
            }
        };
        let url = match (is_grpc, variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")) {
            (false, Some(_)) => given,
            _ => format!(
                "{}{}",
                endpoint.trim_end_matches('/'),
                if is_grpc { GRPC_PATH } else { "/v1/traces" }
            )
            .parse()
            .map_err(|_| unusable())?,
        };
        let headers = setting("HEADERS")
            .iter()
            .flat_map(|all| all.split(','))
            .filter(|pair| !pair.trim().is_empty())
            .map(secret_header)
            .collect::<Option<_>>();
        Ok(Some(Self {
            url,
            is_grpc,
            headers: headers
                .ok_or("OTEL_EXPORTER_OTLP_HEADERS must look like name=value,name=value")?,
            timeout: Duration::from_millis(
                setting("TIMEOUT")
                    .and_then(|millis| millis.parse().ok())
                    .filter(|millis| *millis > 0)
                    .unwrap_or(USUAL_TIMEOUT_MS),
            ),
            resource: Resource::builder_empty().build(),
            connection: OnceLock::new(),
            is_failing: AtomicBool::new(false),
        }))
    }

    fn deliver(&self, spans: Vec<SpanData>) -> Result<(), String> {
        let connect = || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(|error| error.to_string())?;
            let (is_tls, ca_file) =
                (self.url.scheme_str() == Some("https"), setting("CERTIFICATE"));
            let ca_file = ca_file.as_deref().map(std::path::Path::new);
            Ok((
                runtime,
                if self.is_grpc {
                    Http::second_version(is_tls, ca_file)
                } else {
                    Http::trusting(is_tls, ca_file)
                }?,
            ))
        };
        let (runtime, http) = self.connection.get_or_init(connect).as_ref()?;
        let mut body = ExportTraceServiceRequest {
            resource_spans: group_spans_by_resource_and_scope(spans, &(&self.resource).into()),
        }
        .encode_to_vec();
        if self.is_grpc {
            body = [&[0][..], &(body.len() as u32).to_be_bytes(), &body].concat();
        }
        let (body, mut last, mut pause) =
            (Bytes::from(body), "no answer in time".to_owned(), FIRST_RETRY);
        let tries = async {
            while let Err(Failure { why, retry }) = self.post(http, body.clone()).await {
                last = why;
                let chance = crate::id::random::<1>().map_or(0, |[byte]| byte);
                tokio::time::sleep(retry?.max(pause.mul_f32(1.0 + f32::from(chance) / 512.0)))
                    .await;
                pause *= 2;
            }
            Some(())
        };
        runtime
            .block_on(async { tokio::time::timeout(self.timeout, tries).await })
            .ok()
            .flatten()
            .ok_or(last)
    }

    async fn post(&self, http: &Http, body: Bytes) -> Result<(), Failure> {
        let passing = |why: String| Failure { why, retry: Some(Duration::ZERO) };
        let mut request = Request::new(body);
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
            (http::Method::POST, self.url.clone(), self.headers.clone());
        request.headers_mut().insert(
            header::CONTENT_TYPE,
            HeaderValue::from_static(if self.is_grpc {
                "application/grpc"
            } else {
                "application/x-protobuf"
            }),
        );
        request
            .headers_mut()
            .extend(self.is_grpc.then_some((header::TE, HeaderValue::from_static("trailers"))));
        let (head, answer) = http.open(request, self.timeout).await.map_err(passing)?.into_parts();
        let answer = Limited::new(answer, MAX_ANSWER_BYTES)
            .collect()
            .await
            .map_err(|error| passing(error.to_string()))?;
        let number = |name: &str| {
            answer.trailers().unwrap_or(&head.headers).get(name)?.to_str().ok()?.parse::<u64>().ok()
        };
        let (why, may_pass) = match (head.status.as_u16(), number("grpc-status")) {
            (200..300, None | Some(0)) => return Ok(()),
            (_, Some(code)) => {
                (format!("gRPC status {code}"), [1, 4, 10, 11, 14, 15].contains(&code))
            }
            (status, None) => (format!("HTTP {status}"), [429, 502, 503, 504].contains(&status)),
        };
        Err(Failure {
            why,
            retry: may_pass
                .then(|| Duration::from_secs(number("retry-after").unwrap_or(0)).min(self.timeout)),
        })
    }
}

fn secret_header(pair: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = pair.split_once('=')?;
    let mut value = HeaderValue::from_bytes(
        &percent_encoding::percent_decode_str(value.trim()).collect::<Vec<_>>(),
    )
    .ok()?;
    value.set_sensitive(true);
    Some((name.trim().parse().ok()?, value))
}

impl SpanExporter for Exporter {
    async fn export(&self, spans: Vec<SpanData>) -> OTelSdkResult {
        let failure = self.deliver(spans).err();
        if !self.is_failing.swap(failure.is_some(), Relaxed)
            && let Some(why) = failure
        {
            super::log::write(
                LogLevel::Warning,
                &format!(
                    "ferrule: spans are being dropped, as the collector does not take them: {why}"
                ),
            );
        }
        Ok(())
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.resource = resource.clone();
    }
}
