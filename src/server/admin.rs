//! The admin listener: health and metrics.

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio_util::sync::CancellationToken;

use super::listener::Listener;
use crate::service::Service;
use crate::telemetry::metrics;

/// Readiness doesn't depend on AIRS: in an outage every replica would go unready, and Envoy's bare 500 would
/// replace the policy's answer.
pub async fn serve(
    listener: Listener,
    service: Arc<Service>,
    unready: CancellationToken,
) -> std::io::Result<()> {
    let ready = move || {
        std::future::ready(if unready.is_cancelled() {
            (StatusCode::SERVICE_UNAVAILABLE, "shutting down\n")
        } else {
            (StatusCode::OK, "ready\n")
        })
    };
    let metrics = move || {
        let text = metrics::render(service.budget.held(), service.exchanges.len());
        std::future::ready(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
    };
    let routes = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics));
    axum::serve(listener, routes).await
}
