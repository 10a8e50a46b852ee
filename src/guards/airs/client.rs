//! One HTTP call to AIRS.

use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, RETRY_AFTER, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use serde_json::Value;
use url::Url;

use super::failure::{Cause, Failure};
use super::verdict::Verdict;
use crate::config::{Airs, Credential};

/// Far more than a verdict with a masked copy of the largest scan.
const LARGEST_REPLY: usize = 8 << 20;

pub struct Client {
    http: reqwest::Client,
    transport: Transport,
    headers: HeaderMap,
}

/// What the connections depend on. They outlive a reload that changes none of it.
#[derive(PartialEq)]
struct Transport {
    url: Url,
    extra_roots: Option<Vec<u8>>,
    connect_timeout: Duration,
}

impl Client {
    pub fn new(
        airs: &Airs,
        url: Url,
        credential: &Credential,
        previous: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let read = |path| std::fs::read(path).with_context(|| format!("airs.ca_file: can't read {path:?}"));
        let extra_roots = airs.ca_file.as_ref().map(read).transpose()?;
        let transport = Transport { url, extra_roots, connect_timeout: airs.connect_timeout };
        let http = match previous.filter(|previous| previous.transport == transport) {
            Some(previous) => previous.http.clone(),
            None => transport.build()?,
        };
        Ok(Self { http, transport, headers: headers(credential)? })
    }

    pub fn url(&self) -> &Url {
        &self.transport.url
    }

    pub async fn send(&self, body: Bytes) -> Result<Verdict, Failure> {
        let mut request = reqwest::Request::new(Method::POST, self.url().clone());
        *request.headers_mut() = self.headers.clone();
        *request.body_mut() = Some(body.into());
        let mut response = self.http.execute(request).await.map_err(broken)?;
        let body = read(&mut response).await;
        match response.status() {
            StatusCode::OK => Verdict::parse(&body?).ok_or_else(|| Cause::Malformed.into()),
            status => Err(refusal(status, response.headers(), &body.unwrap_or_default())),
        }
    }
}

impl Transport {
    fn build(&self) -> anyhow::Result<reqwest::Client> {
        let mut builder = reqwest::Client::builder()
            // A redirect would take the key and the text to another host.
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(self.connect_timeout)
            .pool_idle_timeout(Duration::from_secs(50))
            // All scans share one HTTP/2 connection, so a dead one must be noticed soon.
            .http2_keep_alive_interval(Duration::from_secs(10))
            .http2_keep_alive_timeout(Duration::from_secs(5));
        if self.url.scheme() == "http" {
            // Plain text must stay on loopback, whatever HTTP_PROXY says.
            builder = builder.no_proxy().tls_certs_only([]);
        } else if let Some(pem) = &self.extra_roots {
            let roots = reqwest::Certificate::from_pem_bundle(pem).unwrap_or_default();
            anyhow::ensure!(!roots.is_empty(), "airs.ca_file: no PEM certificate in it");
            builder = builder.tls_certs_merge(roots);
        }
        builder.build().context("can't set up TLS for AIRS: install CA certificates or set airs.ca_file")
    }
}

fn headers(credential: &Credential) -> anyhow::Result<HeaderMap> {
    let (name, value) = match credential {
        Credential::Key(key) => (HeaderName::from_static("x-pan-token"), key.expose().to_owned()),
        Credential::Token(token) => (AUTHORIZATION, format!("Bearer {}", token.expose())),
    };
    let mut value =
        HeaderValue::try_from(value).context("the AIRS key has a line break or control character")?;
    value.set_sensitive(true);
    let json = HeaderValue::from_static("application/json");
    let agent = HeaderValue::from_static(concat!("airs-extproc/", env!("CARGO_PKG_VERSION")));
    Ok(HeaderMap::from_iter([
        (name, value),
        (CONTENT_TYPE, json.clone()),
        (ACCEPT, json),
        (USER_AGENT, agent),
    ]))
}

async fn read(response: &mut reqwest::Response) -> Result<Vec<u8>, Failure> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(broken)? {
        if body.len() + chunk.len() > LARGEST_REPLY {
            return Err(Failure::with_detail(Cause::Malformed, "too large"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

fn broken(error: reqwest::Error) -> Failure {
    Failure::with_detail(Cause::Connection, anyhow::Error::new(error.without_url()).root_cause())
}

fn refusal(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Failure {
    let names_profile = || memchr::memmem::find(&body.to_ascii_lowercase(), b"profile").is_some();
    let cause = match status.as_u16() {
        401 | 403 => Cause::Unauthorized,
        429 => Cause::RateLimited,
        400..500 if names_profile() => {
            let advice = format!("AIRS does not know the profile: check its name in this tenant ({status})");
            return Failure { advice: advice.into(), ..Cause::Rejected.into() };
        }
        400..500 => Cause::Rejected,
        500.. => Cause::ServerError,
        _ => Cause::Malformed,
    };
    Failure { retry_after: retry_after(headers, body), ..Failure::with_detail(cause, status) }
}

/// AIRS's documents and its users name three places for it.
fn retry_after(headers: &HeaderMap, body: &[u8]) -> Option<Duration> {
    let in_header = headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.trim().parse().ok());
    let seconds: f64 = in_header.or_else(|| {
        let body: Value = serde_json::from_slice(body).ok()?;
        let wait = body.pointer("/error/retry_after").or(body.get("retry_after"))?;
        let unit = match wait["unit"].as_str().unwrap_or_default().to_lowercase().trim_end_matches('s') {
            "millisecond" => 0.001,
            "minute" => 60.0,
            "hour" => 3600.0,
            _ => 1.0,
        };
        Some(wait.get("interval").unwrap_or(wait).as_f64()? * unit)
    })?;
    Duration::try_from_secs_f64(seconds.clamp(0.0, 86_400.0)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_after_a_429_is_read_from_any_of_its_places() {
        let seconds =
            |headers: &HeaderMap, body: &str| retry_after(headers, body.as_bytes()).map(|d| d.as_secs());
        let none = HeaderMap::new();
        assert_eq!(seconds(&HeaderMap::from_iter([(RETRY_AFTER, 3.into())]), ""), Some(3));
        assert_eq!(seconds(&none, r#"{"error":{"retry_after":{"interval":2,"unit":"minute"}}}"#), Some(120));
        assert_eq!(seconds(&none, r#"{"retry_after":{"interval":4,"unit":"seconds"}}"#), Some(4));
        assert_eq!(seconds(&none, r#"{"retry_after":1e300}"#), Some(86_400));
        assert_eq!(seconds(&none, "<html>"), None);
    }

    #[test]
    fn advice_names_the_fix_and_never_quotes_airs() {
        let advice = |status: u16, body: &str| {
            refusal(status.try_into().unwrap(), &HeaderMap::new(), body.as_bytes()).to_string()
        };
        assert!(advice(403, "").contains("region"));
        let unknown = advice(400, "AI Profile not found for: my secret prompt");
        assert!(unknown.contains("does not know the profile") && !unknown.contains("secret"));
    }
}
