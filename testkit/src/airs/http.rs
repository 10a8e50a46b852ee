//! One call, from its bytes to its answer.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use axum::Json;
use axum::body::Body;
use axum::response::{Html, IntoResponse};
use http::header::RETRY_AFTER;
use http::{Method, Request, Response, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::{Value, json};

use super::{Fault, RetryAfter, SCAN_PATH, Scan, Settings, Shared, validate, verdict};
use crate::server::Handler;

impl Handler for Shared {
    async fn handle(self: Arc<Self>, request: Request<Incoming>) -> io::Result<Response<Body>> {
        let (head, body) = request.into_parts();
        let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
        match (head.uri.path(), &head.method) {
            (SCAN_PATH, &Method::POST) => {
                let scan = Scan {
                    headers: head.headers,
                    body: serde_json::from_slice(&body).unwrap_or_default(),
                    body_bytes: body.len(),
                    received: Instant::now(),
                    scan_id: uuid::Uuid::new_v4().to_string(),
                };
                self.scan(scan).await
            }
            (SCAN_PATH, _) => Ok(error(405, "The method is not allowed")),
            ("/stats", method) => Ok(self.stats(method == Method::DELETE)),
            _ => Ok(error(404, "Resource is not found")),
        }
    }
}

impl Shared {
    async fn scan(&self, scan: Scan) -> io::Result<Response<Body>> {
        let (settings, fault, number) = {
            let mut state = self.state();
            state.calls += 1;
            state.stats.scans += 1;
            state.stats.in_flight += 1;
            state.stats.most_in_flight = state.stats.most_in_flight.max(state.stats.in_flight);
            if state.settings.recording {
                state.scans.push(scan.clone());
            }
            (Arc::clone(&state.settings), state.fault_for(&scan), state.calls)
        };
        let mut flight = Flight { shared: self, answered: false };
        let answer = self.answer(&scan, &settings, fault.as_ref());
        if fault == Some(Fault::Hang) {
            std::future::pending::<()>().await;
        }
        if !settings.latency.is_zero() {
            tokio::time::sleep(settings.latency).await;
        }
        let _ = self.answer_up_to.subscribe().wait_for(|last| last.is_none_or(|last| number <= last)).await;
        flight.answered = true;
        answer
    }

    fn answer(&self, scan: &Scan, settings: &Settings, fault: Option<&Fault>) -> io::Result<Response<Body>> {
        Ok(match fault {
            Some(Fault::Reset) => return Err(io::ErrorKind::ConnectionReset.into()),
            Some(Fault::Status(status)) => error(*status, "Emulated fault"),
            Some(Fault::RateLimited(retry_after)) => rate_limited(*retry_after),
            Some(Fault::NotJson) => Html("<p>Down for maintenance</p>").into_response(),
            Some(Fault::Body(body)) => reply(200, body),
            _ => match validate::check(scan, settings) {
                Ok(profile) => {
                    let billed = scan.billed_characters();
                    self.state().stats.billed_characters += billed;
                    reply(200, &verdict::judge(scan, settings, profile, fault))
                }
                // The real service quotes the message of a 400 and ends it with a newline.
                Err((400, message)) => error(400, &format!("\"{message}\"\n")),
                Err((status, message)) => error(status, &message),
            },
        })
    }

    fn stats(&self, reset: bool) -> Response<Body> {
        let mut state = self.state();
        let stats = state.stats;
        if reset {
            state.reset();
        }
        let body = json!({
            "scans": stats.scans,
            "billed_characters": stats.billed_characters,
            "in_flight": stats.in_flight,
            "most_in_flight": stats.most_in_flight,
            "cancelled": stats.cancelled,
        });
        reply(200, &body)
    }
}

struct Flight<'a> {
    shared: &'a Shared,
    answered: bool,
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        let stats = &mut self.shared.state().stats;
        stats.in_flight -= 1;
        stats.cancelled += usize::from(!self.answered);
    }
}

fn rate_limited(retry_after: RetryAfter) -> Response<Body> {
    let mut body = json!({"error": {"message": "Request exceeds limit"}});
    match retry_after {
        RetryAfter::InError(interval, unit) => {
            body["error"]["retry_after"] = json!({"interval": interval, "unit": unit})
        }
        RetryAfter::TopLevel(interval, unit) => {
            body["retry_after"] = json!({"interval": interval, "unit": unit})
        }
        RetryAfter::Absent | RetryAfter::Header(_) => {}
    }
    let mut response = reply(429, &body);
    if let RetryAfter::Header(seconds) = retry_after {
        response.headers_mut().insert(RETRY_AFTER, seconds.into());
    }
    response
}

fn error(status: u16, message: &str) -> Response<Body> {
    reply(status, &json!({"error": {"message": message}}))
}

fn reply(status: u16, body: &Value) -> Response<Body> {
    (StatusCode::from_u16(status).expect("a valid status"), Json(body)).into_response()
}
