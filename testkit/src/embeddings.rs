//! An OpenAI-compatible embeddings service. Its model counts words: texts are near if they share many.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::Json;
use axum::body::Body;
use axum::response::IntoResponse;
use http::{HeaderMap, Request, Response, StatusCode, Uri};
use hyper::body::Incoming;
use serde_json::{Value, json};

use crate::Certificates;
use crate::server::{ANY_PORT, Handler, Server};

pub struct EmbeddingService {
    server: Server,
    state: Arc<Mutex<State>>,
}

#[derive(Clone, Debug)]
pub struct EmbeddingCall {
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Value,
    pub input: Vec<String>,
}

#[derive(Default)]
struct State {
    seed: u64,
    dimension: usize,
    failures: usize,
    hangs: bool,
    calls: Vec<EmbeddingCall>,
}

impl EmbeddingService {
    pub fn start(tls: Option<&Certificates>) -> Self {
        let state = Arc::new(Mutex::new(State { dimension: 128, ..State::default() }));
        Self { server: Server::start(ANY_PORT, tls, Arc::clone(&state)).expect("a free port"), state }
    }

    pub fn url(&self) -> String {
        format!("{}/v1", self.server.url())
    }

    /// Answers with another model from now on.
    pub fn swap_model(&self, seed: u64, dimension: usize) {
        let mut state = self.state();
        (state.seed, state.dimension) = (seed, dimension);
    }

    /// Answers the next calls with a 503 that quotes their input.
    pub fn fail(&self, calls: usize) {
        self.state().failures = calls;
    }

    /// Answers no more calls.
    pub fn hang(&self) {
        self.state().hangs = true;
    }

    /// The calls since this was last asked.
    pub fn take_calls(&self) -> Vec<EmbeddingCall> {
        std::mem::take(&mut self.state().calls)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no handler panicked")
    }
}

impl Handler for Mutex<State> {
    async fn handle(self: Arc<Self>, request: Request<Incoming>) -> io::Result<Response<Body>> {
        let (head, body) = request.into_parts();
        let body = axum::body::to_bytes(Body::new(body), usize::MAX).await.map_err(io::Error::other)?;
        let body: Value = serde_json::from_slice(&body)?;
        let input = serde_json::from_value(body["input"].clone())?;
        let call = EmbeddingCall { uri: head.uri, headers: head.headers, body, input };
        let answer = self.lock().expect("no handler panicked").answer(call);
        match answer {
            Some(answer) => Ok(answer),
            None => std::future::pending().await,
        }
    }
}

impl State {
    fn answer(&mut self, call: EmbeddingCall) -> Option<Response<Body>> {
        let answer = if self.failures > 0 {
            self.failures -= 1;
            (StatusCode::SERVICE_UNAVAILABLE, Json(json!({"error": {"message": call.input}})))
        } else {
            // The API promises indexes, not an order.
            let data = call.input.iter().enumerate().rev();
            let data = data.map(|(index, text)| json!({"index": index, "embedding": self.embed(text)}));
            (StatusCode::OK, Json(json!({"object": "list", "data": data.collect::<Vec<_>>()})))
        };
        self.calls.push(call);
        (!self.hangs).then(|| answer.into_response())
    }

    fn embed(&self, text: &str) -> Vec<u32> {
        let mut counts = vec![0; self.dimension];
        for word in text.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()) {
            let mut hasher = DefaultHasher::new();
            (self.seed, word.to_lowercase()).hash(&mut hasher);
            counts[hasher.finish() as usize % self.dimension] += 1;
        }
        counts
    }
}
