//! An OpenAI-compatible embeddings service. Its errors may quote the input, so no body is ever logged.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use backon::Retryable;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::Deserialize;
use url::Url;

use crate::config::{Embeddings, Secret, is_loopback};
use crate::guards::semantic::support::{Credentials, compute};
use crate::guards::semantic::vector::Vector;

/// Goes along with every call. If its vector moves, another model is answering under the same name.
const PROBE: &str = "hello world";
/// Hosted models are not quite deterministic.
const PROBE_TOLERANCE: f32 = 0.02;
const RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(250)];
const REPLY_BYTES_PER_TEXT: usize = 512 * 1024;

pub struct Endpoint {
    pub identity: String,
    client: Client,
    credentials: Credentials,
    probe: Vec<f32>,
    model_changed: AtomicBool,
}

struct Client {
    http: reqwest::Client,
    url: Url,
    settings: Embeddings,
}

#[derive(Debug, thiserror::Error)]
enum CallError {
    #[error("no embeddings service")]
    Connection(#[source] reqwest::Error),
    #[error("the embeddings service answered {0}")]
    Status(StatusCode),
}

#[derive(Deserialize)]
struct Reply {
    data: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    index: Option<usize>,
    embedding: Vec<f32>,
}

impl Endpoint {
    pub async fn connect(settings: &Embeddings, credentials: Credentials) -> anyhow::Result<Self> {
        let client = Client::new(settings, &credentials)?;
        let probe = client.call(vec![PROBE.to_owned()]).await?.pop().unwrap_or_default();
        let (url, model) = (&client.url, settings.model.as_deref().unwrap_or_default());
        let address = url.origin().ascii_serialization() + url.path();
        let identity = format!("{address} {model} {} {:08x}", probe.len(), fingerprint(&probe));
        Ok(Self { identity, client, credentials, probe, model_changed: AtomicBool::new(false) })
    }

    pub async fn embed(&self, mut texts: Vec<String>) -> anyhow::Result<Vec<Option<Vector>>> {
        texts.push(PROBE.to_owned());
        let mut vectors = self.client.call(texts).await?;
        if !vectors.pop().is_some_and(|probe| is_same_vector(&probe, &self.probe)) {
            self.model_changed.store(true, Ordering::Relaxed);
            bail!(
                "the embeddings service has changed its model or dimension: reload to embed the rules again"
            );
        }
        Ok(vectors.into_iter().map(Vector::new).collect())
    }

    pub fn serves(&self, settings: &Embeddings, credentials: &Credentials) -> bool {
        self.client.settings == *settings
            && self.credentials == *credentials
            && !self.model_changed.load(Ordering::Relaxed)
    }

    pub fn agrees_with(&self, other: &Self) -> bool {
        is_same_vector(&self.probe, &other.probe)
    }

    pub fn dimension(&self) -> usize {
        self.probe.len()
    }

    pub fn batch_size(&self) -> usize {
        self.client.settings.batch_size.saturating_sub(1).max(1)
    }
}

impl Client {
    fn new(settings: &Embeddings, credentials: &Credentials) -> anyhow::Result<Self> {
        let mut url = settings.url.as_ref().context("set either model_dir or url")?.parse()?;
        let base = url.path().trim_end_matches('/').trim_end_matches("/embeddings");
        url.set_path(&format!("{base}/embeddings"));
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(credentials.tls()?)
            .redirect(reqwest::redirect::Policy::none())
            .default_headers(headers(settings, credentials.secret.as_ref())?);
        if is_loopback(&url) {
            builder = builder.no_proxy();
        }
        Ok(Self { http: builder.build()?, url, settings: settings.clone() })
    }

    /// One vector for each text, in their order and all of one length.
    async fn call(&self, texts: Vec<String>) -> anyhow::Result<Vec<Vec<f32>>> {
        let count = texts.len();
        let mut request = serde_json::json!({"model": self.settings.model, "input": texts});
        if let Some(dimensions) = self.settings.dimensions {
            request["dimensions"] = dimensions.into();
        }
        let post = self.post(request.to_string().into(), count * REPLY_BYTES_PER_TEXT);
        let body = tokio::time::timeout(self.settings.timeout, post)
            .await
            .map_err(|_| anyhow!("the embeddings service did not answer within embeddings.timeout"))??;
        compute(move || parse(&body, count)).await?
    }

    async fn post(&self, request: bytes::Bytes, most_bytes: usize) -> anyhow::Result<Vec<u8>> {
        let send = || self.send(request.clone());
        let retrying = send.retry(RETRY_DELAYS.into_iter()).sleep(tokio::time::sleep);
        let mut reply = retrying.when(CallError::is_transient).await?;
        let mut body = Vec::new();
        while let Some(chunk) = reply.chunk().await.map_err(reqwest::Error::without_url)? {
            ensure!(body.len() + chunk.len() <= most_bytes, "the embeddings service's reply is too large");
            body.extend_from_slice(&chunk);
        }
        Ok(body)
    }

    async fn send(&self, request: bytes::Bytes) -> Result<reqwest::Response, CallError> {
        match self.http.post(self.url.clone()).body(request).send().await {
            Ok(reply) if reply.status().is_success() => Ok(reply),
            Ok(reply) => Err(CallError::Status(reply.status())),
            Err(error) => Err(CallError::Connection(error.without_url())),
        }
    }
}

impl CallError {
    fn is_transient(&self) -> bool {
        match self {
            Self::Connection(_) => true,
            Self::Status(status) => status.is_server_error() || *status == StatusCode::TOO_MANY_REQUESTS,
        }
    }
}

fn headers(settings: &Embeddings, key: Option<&Secret>) -> anyhow::Result<HeaderMap> {
    let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
    if let Some(key) = key {
        let (name, value) = match &settings.api_key_header {
            Some(name) => (HeaderName::try_from(name)?, key.expose().to_owned()),
            None => (AUTHORIZATION, format!("Bearer {}", key.expose())),
        };
        let mut value = HeaderValue::try_from(value).context("api_key_file holds more than a key")?;
        value.set_sensitive(true);
        headers.insert(name, value);
    }
    Ok(headers)
}

fn parse(body: &[u8], count: usize) -> anyhow::Result<Vec<Vec<f32>>> {
    let reply = serde_json::from_slice(body).ok();
    let Reply { data: mut items } =
        reply.context("the embeddings service's reply is not a list of embeddings")?;
    items.sort_by_key(|item| item.index);
    let dimension = items.first().map_or(0, |item| item.embedding.len());
    let is_valid = |(position, item): (usize, &Item)| {
        item.index.is_none_or(|index| index == position)
            && item.embedding.len() == dimension
            && item.embedding.iter().all(|value| value.is_finite())
    };
    ensure!(
        items.len() == count && dimension > 0 && items.iter().enumerate().all(is_valid),
        "the embeddings service did not give one vector for each text"
    );
    Ok(items.into_iter().map(|item| item.embedding).collect())
}

/// Tells models apart that answer under one name, as two sidecars do in a rolling update. Each bit is the side
/// of a fixed plane on which the vector lies, so a hosted model's noise seldom changes one.
fn fingerprint(vector: &[f32]) -> u32 {
    let mut signs = blake3::Hasher::new().finalize_xof();
    let mut plane = vec![0; vector.len()];
    (0..u32::BITS).fold(0, |bits, _| {
        signs.fill(&mut plane);
        let side: f32 = vector.iter().zip(&plane).map(|(value, &at)| value * (f32::from(at) - 127.5)).sum();
        bits << 1 | u32::from(side > 0.0)
    })
}

fn is_same_vector(one: &[f32], other: &[f32]) -> bool {
    if one.len() != other.len() {
        return false;
    }
    match (Vector::new(one.to_vec()), Vector::new(other.to_vec())) {
        (Some(one), Some(other)) => one.distance(&other) <= PROBE_TOLERANCE,
        _ => one == other,
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn vectors_are_put_in_the_order_of_their_texts() {
        let body = br#"{"data": [{"index": 1, "embedding": [2]}, {"index": 0, "embedding": [1]}]}"#;
        assert_eq!(parse(body, 2).unwrap(), [[1.0], [2.0]]);
    }

    #[test]
    fn a_faulty_reply_is_an_error_that_does_not_quote_it() {
        for data in [
            r#""secret""#,
            r#"[{"embedding": [1]}]"#,
            r#"[{"embedding": []}, {"embedding": []}]"#,
            r#"[{"embedding": [1]}, {"embedding": [1, 2]}]"#,
            r#"[{"embedding": [1]}, {"embedding": [1e300]}]"#,
            r#"[{"index": 0, "embedding": [1]}, {"index": 0, "embedding": [2]}]"#,
        ] {
            let error = parse(format!(r#"{{"data": {data}}}"#).as_bytes(), 2).unwrap_err();
            assert!(!format!("{error:#}").contains("secret"));
        }
    }
}
