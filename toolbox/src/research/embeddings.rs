//! Vectors from an endpoint like OpenAI's.

use serde::Deserialize;
use serde_json::json;

use super::endpoint::Endpoint;

pub(super) struct Embeddings {
    pub(super) endpoint: Endpoint,
    pub(super) model: String,
}

#[derive(Deserialize)]
struct Listing {
    data: Vec<Embedding>,
}

#[derive(Deserialize)]
struct Embedding {
    #[serde(default)]
    index: usize,
    embedding: Vec<f32>,
}

impl Embeddings {
    /// A vector of length one for each text, in order.
    pub(super) async fn embed(&self, texts: &[String]) -> Result<Vec<Vec<f32>>, String> {
        let failed = |cause: String| {
            format!(
                "the embeddings endpoint failed: {cause}; check --embeddings-url, \
                 --embeddings-model and EMBEDDINGS_API_KEY"
            )
        };
        let request = json!({"model": self.model, "input": texts});
        let Listing { mut data } = self.endpoint.post(request).await.map_err(failed)?;
        data.sort_by_key(|it| it.index);
        let vectors: Option<Vec<_>> = data.into_iter().map(|it| unit(&it.embedding)).collect();
        vectors
            .filter(|vectors| vectors.len() == texts.len())
            .ok_or_else(|| failed("it did not give a vector for each text".into()))
    }
}

fn unit(vector: &[f32]) -> Option<Vec<f32>> {
    let length = vector.iter().map(|x| x * x).sum::<f32>().sqrt().max(f32::MIN_POSITIVE);
    (length.is_finite() && !vector.is_empty()).then(|| vector.iter().map(|x| x / length).collect())
}
