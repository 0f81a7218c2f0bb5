//! The mutating admission webhook.

use std::sync::Arc;

use axum::{Router, extract::Request, response::Response, routing::post};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::StatusCode;
use kube::core::{
    DynamicObject,
    admission::{AdmissionRequest, AdmissionResponse, AdmissionReview, Operation},
};

use super::{Injected, Settings, inject};
use crate::{
    error::{Error, Result},
    metrics::INJECTIONS,
    web,
};

/// The API server takes objects of up to 3 MiB.
const MAX_REVIEW_BYTES: usize = 7 << 20;

/// A review does not have its namespace's labels, so the selector that matched picks the path.
pub(crate) fn router(settings: Settings) -> Router {
    let settings = Arc::new(settings);
    [("/inject", false), ("/inject/namespace", true)].into_iter().fold(
        Router::new(),
        |router, (path, in_labelled_namespace)| {
            let settings = settings.clone();
            router.route(
                path,
                post(async move |request: Request| {
                    let request_id = web::request_id(request.headers());
                    web::finish(review(request, in_labelled_namespace, &settings).await, request_id)
                }),
            )
        },
    )
}

async fn review(
    request: Request,
    in_labelled_namespace: bool,
    settings: &Settings,
) -> Result<Response> {
    let body = web::read_body(request.into_body(), MAX_REVIEW_BYTES).await?;
    let review: AdmissionReview<DynamicObject> = serde_json::from_slice(&body)
        .map_err(|why| Error::bad_request(format!("this is no AdmissionReview: {why}")))?;
    let asked: AdmissionRequest<DynamicObject> = review.try_into().map_err(Error::bad_request)?;
    let mut answer = AdmissionResponse::from(&asked);
    // Containers cannot be added to a pod later.
    let pod = asked
        .object
        .as_ref()
        .filter(|_| asked.kind.kind == "Pod" && asked.operation == Operation::Create)
        .map(serde_json::to_value)
        .transpose()?
        .unwrap_or_default();
    let result = match inject(
        &pod,
        in_labelled_namespace && !pod.is_null(),
        settings,
        settings.ca().map_err(Error::internal)?.as_deref(),
    ) {
        Ok(None) => "passed",
        Ok(Some(Injected { pod: changed, warnings })) => {
            answer =
                answer.with_patch(json_patch::diff(&pod, &changed)).map_err(Error::internal)?;
            answer.warnings = Some(warnings).filter(|warnings| !warnings.is_empty());
            "injected"
        }
        Err(why) => {
            answer = answer.deny(why);
            "refused"
        }
    };
    INJECTIONS.add([result], 1.0);
    // The crate writes the patch as a list of numbers, where the API's documents ask for base64.
    let patch = answer.patch.as_ref().map(|patch| BASE64_STANDARD.encode(patch));
    let mut review = serde_json::to_value(answer.into_review())?;
    review
        .pointer_mut("/response/patch")
        .zip(patch)
        .into_iter()
        .for_each(|(place, patch)| *place = patch.into());
    Ok(web::with_type(StatusCode::OK, "application/json", serde_json::to_vec(&review)?))
}
