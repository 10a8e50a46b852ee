//! Sends spans to an OTLP collector through the SDK's batch processor, and counts those that are lost.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use opentelemetry_otlp::WithTonicConfig;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{
    BatchConfigBuilder, BatchSpanProcessor, SpanData, SpanExporter, SpanProcessor,
};
use tonic::transport::{Channel, ClientTlsConfig};

use super::metrics;

/// Past this many waiting spans, new ones are dropped and counted.
const CAPACITY: usize = 4096;
const BATCH_SIZE: usize = 512;
const BATCH_DELAY: Duration = Duration::from_millis(200);
const EXPORT_TIMEOUT: Duration = Duration::from_secs(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

static QUEUE: OnceLock<SpanQueue> = OnceLock::new();

pub struct SpanQueue {
    processor: BatchSpanProcessor,
    /// The processor doesn't tell when its queue is full and it drops a span, so the length is counted here.
    length: Arc<AtomicUsize>,
}

#[derive(Debug)]
struct CountingExporter {
    otlp: opentelemetry_otlp::SpanExporter,
    queue_length: Arc<AtomicUsize>,
    is_failing: AtomicBool,
}

pub fn start(endpoint: &str) -> anyhow::Result<()> {
    let otlp = otlp_exporter(endpoint)?;
    QUEUE.get_or_init(|| SpanQueue::new(otlp));
    Ok(())
}

/// `None` if tracing is off.
pub fn queue() -> Option<&'static SpanQueue> {
    QUEUE.get()
}

/// Blocks until the waiting spans are sent, or the collector has had its time.
pub fn flush() {
    if let Some(queue) = queue() {
        let _ = queue.processor.shutdown_with_timeout(FLUSH_TIMEOUT);
    }
}

fn otlp_exporter(endpoint: &str) -> anyhow::Result<opentelemetry_otlp::SpanExporter> {
    let mut channel =
        Channel::from_shared(endpoint.to_owned())?.timeout(EXPORT_TIMEOUT).connect_timeout(EXPORT_TIMEOUT);
    if channel.uri().scheme_str() == Some("https") {
        let mut system = rustls::RootCertStore::empty();
        system.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        channel = channel.tls_config(ClientTlsConfig::new().trust_anchors(system.roots))?;
    }
    let builder = opentelemetry_otlp::SpanExporter::builder().with_tonic();
    let mut exporter = builder.with_channel(channel.connect_lazy()).build()?;
    let name = std::env::var("OTEL_SERVICE_NAME").unwrap_or_else(|_| env!("CARGO_PKG_NAME").to_owned());
    exporter.set_resource(&Resource::builder().with_service_name(name).build());
    Ok(exporter)
}

impl SpanQueue {
    fn new(otlp: opentelemetry_otlp::SpanExporter) -> Self {
        let length = Arc::default();
        let exporter =
            CountingExporter { otlp, queue_length: Arc::clone(&length), is_failing: AtomicBool::new(false) };
        let config = BatchConfigBuilder::default()
            .with_max_queue_size(CAPACITY)
            .with_max_export_batch_size(BATCH_SIZE)
            .with_scheduled_delay(BATCH_DELAY)
            .build();
        Self { processor: BatchSpanProcessor::new(exporter, config), length }
    }

    pub fn push(&self, span: SpanData) {
        if self.length.fetch_add(1, Relaxed) < CAPACITY {
            self.processor.on_end(span);
        } else {
            self.length.fetch_sub(1, Relaxed);
            metrics::dropped("span", 1);
        }
    }
}

impl SpanExporter for CountingExporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let count = batch.len();
        self.queue_length.fetch_sub(count, Relaxed);
        let result = self.otlp.export(batch).await;
        let was_failing = self.is_failing.swap(result.is_err(), Relaxed);
        if let Err(error) = &result {
            metrics::dropped("span", count);
            if !was_failing {
                tracing::warn!("can't send traces; check telemetry.otlp_endpoint: {error}");
            }
        }
        result
    }
}
