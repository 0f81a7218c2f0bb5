//! Ranks a collection's chunks by their words, and by their vectors when there are embeddings.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rmcp::schemars;
use serde::Serialize;

use super::{
    embeddings::Embeddings,
    source::{self, Source},
    store::Store,
};

/// Taken from each ranking.
const CANDIDATES: usize = 100;
/// The usual constant of reciprocal rank fusion.
const DAMPING: f64 = 60.0;
const BATCH: usize = 32;
const EMBEDDING_TIME: Duration = Duration::from_secs(60);

type Ranking = Vec<(i64, f64)>;

#[derive(Serialize, schemars::JsonSchema)]
pub(super) struct Chunks {
    chunks: Vec<Chunk>,
    /// Why the ranking is by full text alone
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
}

#[derive(Serialize, schemars::JsonSchema)]
#[schemars(inline)]
struct Chunk {
    source_id: String,
    url: String,
    title: String,
    text: String,
    /// Higher is better; comparable only within one result
    score: f64,
}

pub(super) async fn search(
    store: &Store,
    embeddings: Option<&Embeddings>,
    collection: &str,
    query: &str,
    limit: usize,
) -> Result<Chunks, String> {
    let mut ranking = store.matching(collection, query, CANDIDATES).await?;
    let mut warning = None;
    if let Some(embeddings) = embeddings {
        match nearest(store, embeddings, collection, query).await {
            Ok(nearest) => ranking = fuse([ranking, nearest]),
            Err(cause) => warning = Some(format!("ranked by full text alone, as {cause}")),
        }
    }
    let mut chunks = Vec::new();
    for (id, score) in ranking.into_iter().take(limit) {
        let Source { url, title, text } = store.chunk(id).await?;
        chunks.push(Chunk { source_id: source::id(&url), url, title, text, score });
    }
    Ok(Chunks { chunks, warning })
}

/// Chunks are embedded here and not in `fetch`, which covers an outage and a change of model too.
async fn nearest(
    store: &Store,
    embeddings: &Embeddings,
    collection: &str,
    query: &str,
) -> Result<Ranking, String> {
    let began = Instant::now();
    let late = || "not all chunks are embedded yet; search again to go on".to_owned();
    let query = embeddings.embed(&[query.to_owned()]).await?.concat();
    // One name can come to mean a model of another size.
    let model = format!("{} {}", embeddings.model, query.len());
    // Searches in parallel would each pay for the same vectors.
    let lock = tokio::time::timeout(EMBEDDING_TIME, store.lock(collection));
    let lock = lock.await.map_err(|_| late())??;
    loop {
        let batch = store.without_vector(collection, &model, BATCH).await?;
        if batch.is_empty() {
            break;
        }
        if began.elapsed() > EMBEDDING_TIME {
            return Err(late());
        }
        let (ids, texts): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let vectors = embeddings.embed(&texts).await?;
        if vectors.iter().any(|vector| vector.len() != query.len()) {
            return Err("the endpoint's vectors differ in size; check --embeddings-url".into());
        }
        store.add_vectors(&model, ids.into_iter().zip(vectors).collect()).await?;
    }
    drop(lock);
    Ok(best(store.similarities(collection, &model, &query).await?))
}

fn fuse(rankings: [Ranking; 2]) -> Ranking {
    let mut scores = BTreeMap::new();
    for (rank, (id, _)) in rankings.into_iter().flat_map(|ranking| (1..).zip(ranking)) {
        *scores.entry(id).or_insert(0.0) += 1.0 / (DAMPING + f64::from(rank));
    }
    best(scores.into_iter().collect())
}

fn best(mut scores: Ranking) -> Ranking {
    scores.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
    scores.truncate(CANDIDATES);
    scores
}
