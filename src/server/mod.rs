//! The running service: its listeners, its reloads and its shutdown.

mod admin;
mod grpc;
mod listener;
mod reload;
pub mod tls;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwapOption;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::service::Service;
use crate::telemetry;
use grpc::Grpc;
use listener::Listener;
pub(crate) use reload::ConfigOrigin;
pub use reload::Source;
use reload::{Reloader, Watch};

#[deprecated(note = "the former name of `ConfigOrigin`")]
pub type Origin = ConfigOrigin;

/// How long exchanges have to send their refusals once the drain's time is up.
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(2);

/// Serves until SIGTERM or SIGINT, then drains.
pub async fn run(source: Source) -> anyhow::Result<()> {
    // The handlers come first, since SIGHUP's default action would end the process.
    let hangups = signal(SignalKind::hangup())?;
    let mut stops = StopSignals {
        terminate: signal(SignalKind::terminate())?,
        interrupt: signal(SignalKind::interrupt())?,
    };

    let watch = Watch::start(&source).await;
    let (snapshot, tls) = tokio::select! {
        loaded = source.load(None) => loaded?,
        () = stops.next() => return Ok(()),
    };
    let config = snapshot.config.clone();
    let grpc_listener = Listener::bind(&config.listen.grpc).await.context("listen.grpc")?;
    let admin_listener = Listener::bind(&config.listen.admin).await.context("listen.admin")?;
    telemetry::start(&config.telemetry)?;
    info!(
        grpc = %grpc_listener.address(),
        admin = %admin_listener.address(),
        tls = tls.is_some(),
        version = %env!("CARGO_PKG_VERSION"),
        "listening"
    );

    let service = Service::new(snapshot);
    let tls = Arc::new(ArcSwapOption::new(tls));
    let unready = CancellationToken::new();
    let mut grpc = Grpc::start(grpc_listener, &service, Arc::clone(&tls));
    let mut admin = tokio::spawn(admin::serve(admin_listener, Arc::clone(&service), unready.clone()));
    let reloader = Reloader { source, service: Arc::clone(&service), tls, at_start: config };
    let mut reloader = tokio::spawn(reloader.run(watch, hangups));

    let result = tokio::select! {
        () = stops.next() => Ok(()),
        () = grpc.ended() => Err(anyhow::anyhow!("the gRPC listener stopped")),
        _ = &mut admin => Err(anyhow::anyhow!("the admin listener stopped")),
        _ = &mut reloader => Err(anyhow::anyhow!("the config watcher stopped")),
    };
    unready.cancel();
    shut_down(&service, &mut grpc, &mut stops).await;
    telemetry::flush().await;
    admin.abort();
    info!("stopped");
    result
}

async fn shut_down(service: &Service, grpc: &mut Grpc, stops: &mut StopSignals) {
    let settings = service.snapshot.load().config.shutdown;
    info!(open_exchanges = service.exchanges.len(), "shutting down");
    grpc.report_unready().await;
    service.exchanges.close();
    let drained = tokio::select! {
        drained = async {
            sleep(settings.delay).await;
            timeout(settings.drain, drain(service, grpc)).await.is_ok()
        } => drained,
        // A second signal ends the drain at once.
        () = stops.next() => false,
    };
    if !drained {
        warn!(open_exchanges = service.exchanges.len(), "the drain's time is up; refusing what is left");
        service.drain_expired.cancel();
        let _ = timeout(REFUSAL_TIMEOUT, drain(service, grpc)).await;
    }
}

async fn drain(service: &Service, grpc: &mut Grpc) {
    grpc.stop_accepting().await;
    loop {
        service.exchanges.wait().await;
        // The last messages are still on their way out, and a call may be on its way in. A connection that
        // never said anything would stay open for ever, though.
        let _ = timeout(Duration::from_secs(1), grpc.ended()).await;
        if service.exchanges.is_empty() {
            return;
        }
    }
}

struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}
