//! The gateway under test, as a client sees it.

use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::{Value, json};
use url::Url;

use crate::config::is_loopback;

/// No answer to these prompts is longer, so the rest is not read.
const LONGEST_REPLY: usize = 8 << 20;

pub struct Gateway {
    pub http1: reqwest::Client,
    pub http2: reqwest::Client,
    pub model: String,
    pub timeout: Duration,
    /// Where Codex and the OpenAI SDK open their sockets.
    pub socket_urls: [Url; 2],
    /// How many replies have had a verdict from AIRS, and how many have passed with none.
    pub with_verdict: Cell<u32>,
    pub without_verdict: Cell<u32>,
    chat_url: Url,
    is_anthropic: bool,
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: String,
    /// The time from the request's start to the body's end.
    pub took: Duration,
    /// The time from the body's first piece to its last.
    pub spread: Duration,
    /// Whether the connection broke, or the time ran out, before the body's end.
    pub is_cut: bool,
}

impl Gateway {
    pub fn new(
        url: &Url,
        model: &str,
        mut headers: HeaderMap,
        ca: Option<&Path>,
        timeout: Duration,
    ) -> anyhow::Result<Self> {
        let path = url.path().trim_end_matches('/');
        let is_anthropic = path.ends_with("/messages");
        let base = match path.strip_suffix("/messages").or(path.strip_suffix("/chat/completions")) {
            Some(base) => base,
            None if path.is_empty() => "/v1",
            None => path,
        };
        let endpoint = |name: &str| {
            let mut url = url.clone();
            url.set_path(&format!("{base}/{name}"));
            url
        };
        if is_anthropic {
            headers.entry("anthropic-version").or_insert(HeaderValue::from_static("2023-06-01"));
        }
        let mut roots = Vec::new();
        if let Some(path) = ca {
            let pem = std::fs::read(path).with_context(|| format!("can't read {}", path.display()))?;
            roots = reqwest::Certificate::from_pem_bundle(&pem).context("--ca")?;
        }
        let builder = || {
            // A redirect would take the key to another host.
            let mut builder = reqwest::Client::builder().redirect(reqwest::redirect::Policy::none());
            if is_loopback(url) {
                builder = builder.no_proxy();
            }
            if url.scheme() == "https" {
                builder = builder.tls_certs_merge(roots.clone());
            } else {
                builder = builder.tls_certs_only([]);
            }
            builder.default_headers(headers.clone()).timeout(timeout)
        };
        Ok(Self {
            http1: builder().http1_only().build()?,
            http2: builder().http2_prior_knowledge().build()?,
            model: model.to_owned(),
            timeout,
            socket_urls: ["responses", "realtime"].map(endpoint),
            with_verdict: Cell::new(0),
            without_verdict: Cell::new(0),
            chat_url: endpoint(if is_anthropic { "messages" } else { "chat/completions" }),
            is_anthropic,
        })
    }

    pub fn chat_body(&self, prompt: &str, stream: bool) -> String {
        let mut body =
            json!({"model": self.model, "messages": [{"role": "user", "content": prompt}], "stream": stream});
        if self.is_anthropic {
            body["max_tokens"] = 2048.into();
        }
        body.to_string()
    }

    pub async fn chat(&self, prompt: &str, stream: bool) -> reqwest::Result<Reply> {
        self.post(&self.http1, self.chat_body(prompt, stream)).await
    }

    pub async fn post(&self, client: &reqwest::Client, body: String) -> reqwest::Result<Reply> {
        let began = Instant::now();
        let request = client.post(self.chat_url.clone()).header(CONTENT_TYPE, "application/json");
        let reply = Reply::read(request.body(body).send().await?, began).await;
        if reply.header("x-airs-scan-id").is_some() {
            self.with_verdict.update(|count| count + 1);
        } else if reply.status.is_success() && reply.header("x-airs-category").is_none() {
            self.without_verdict.update(|count| count + 1);
        }
        Ok(reply)
    }
}

impl Reply {
    pub async fn read(mut response: reqwest::Response, began: Instant) -> Self {
        let (mut body, mut first_piece, mut spread, mut is_cut) = (Vec::new(), None, Duration::ZERO, false);
        while body.len() < LONGEST_REPLY {
            match response.chunk().await {
                Ok(Some(piece)) => {
                    body.extend_from_slice(&piece);
                    spread = first_piece.get_or_insert_with(Instant::now).elapsed();
                }
                Ok(None) => break,
                Err(_) => {
                    is_cut = true;
                    break;
                }
            }
        }
        Self {
            status: response.status(),
            headers: response.headers().clone(),
            body: String::from_utf8_lossy(&body).into_owned(),
            took: began.elapsed(),
            spread,
            is_cut,
        }
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Every error style has the refusal's code somewhere in its JSON, if it has it at all.
    pub fn has_code(&self, code: &str) -> bool {
        self.body.contains(&format!("\"{code}\""))
    }

    /// Whether the service refused the content. A provider's own filter doesn't count.
    pub fn is_blocked(&self) -> bool {
        // A semantic refusal has no header and no code, only these words.
        let is_semantic =
            self.status == StatusCode::BAD_REQUEST && self.json()["error"]["message"] == "bad request";
        is_semantic || (!self.status.is_success() && self.header("x-airs-blocked") == Some("true"))
    }
}
