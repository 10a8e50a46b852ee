//! The gRPC listener: Envoy's services and gRPC health.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;
use tokio_rustls::TlsAcceptor;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::transport::Server;
use tonic::transport::server::Connected;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::listener::{Listener, Socket};
use crate::service::Service;

/// The names that a health check may ask for. The empty one stands for the whole server.
const SERVICES: [&str; 3] =
    ["", "envoy.service.ext_proc.v3.ExternalProcessor", "envoy.service.auth.v3.Authorization"];
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// What Envoy may send on one stream before the exchange reads it.
const STREAM_WINDOW: u32 = 256 << 10;
/// Many exchanges share a connection. Those that wait for a slow client must not use up its window.
const CONNECTION_WINDOW: u32 = 1 << 30;
/// Envoy resets a stream for each client that leaves. Past this many at once, h2 drops the whole connection.
const PENDING_RESETS: usize = 100_000;

pub struct Grpc {
    health: HealthReporter,
    stop: CancellationToken,
    ended: CancellationToken,
}

impl Grpc {
    pub fn start(listener: Listener, service: &Arc<Service>, tls: Arc<ArcSwapOption<ServerConfig>>) -> Self {
        let (health, health_service) = tonic_health::server::health_reporter();
        let routes = crate::envoy::routes(service).add_service(health_service).prepare();
        let grpc =
            Self { health: health.clone(), stop: CancellationToken::new(), ended: CancellationToken::new() };
        let (sender, connections) = mpsc::channel(16);
        tokio::spawn(grpc.stop.clone().run_until_cancelled_owned(accept(listener, tls, sender)));
        let (stop, ended) = (grpc.stop.clone(), grpc.ended.clone().drop_guard());
        tokio::spawn(async move {
            let _ended = ended;
            report(&health, ServingStatus::Serving).await;
            let served = Server::builder()
                .initial_stream_window_size(STREAM_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW)
                .http2_max_pending_accept_reset_streams(Some(PENDING_RESETS))
                // Frees the exchanges of an Envoy that vanished without closing its connection.
                .http2_keepalive_interval(Some(Duration::from_secs(60)))
                .serve_with_incoming_shutdown(routes, ReceiverStream::new(connections), stop.cancelled());
            if let Err(error) = served.await {
                tracing::error!("the gRPC listener failed: {error}");
            }
        });
        grpc
    }

    pub async fn report_unready(&self) {
        report(&self.health, ServingStatus::NotServing).await;
    }

    /// Closes the port and sends GOAWAY, so that Envoy takes new exchanges elsewhere. Running ones go on.
    pub async fn stop_accepting(&mut self) {
        self.stop.cancel();
        for name in SERVICES {
            // Ends the calls that watch the status, which would keep their connections open.
            self.health.clear_service_status(name).await;
        }
    }

    /// Waits until the listener and all its connections are closed.
    pub async fn ended(&self) {
        self.ended.cancelled().await;
    }
}

async fn report(health: &HealthReporter, status: ServingStatus) {
    for name in SERVICES {
        health.set_service_status(name, status).await;
    }
}

async fn accept(
    listener: Listener,
    tls: Arc<ArcSwapOption<ServerConfig>>,
    connections: mpsc::Sender<io::Result<Connection>>,
) {
    loop {
        let socket = listener.next().await;
        let (tls, connections) = (tls.load_full(), connections.clone());
        tokio::spawn(async move {
            match handshake(socket, tls).await {
                Ok(connection) => drop(connections.send(Ok(connection)).await),
                // A TCP health check connects and leaves.
                Err(error) if error.kind() != io::ErrorKind::InvalidData => {
                    tracing::debug!("a client left the TLS handshake: {error}");
                }
                Err(error) => tracing::warn!("a TLS handshake failed; check Envoy's TLS settings: {error}"),
            }
        });
    }
}

async fn handshake(socket: Socket, tls: Option<Arc<ServerConfig>>) -> io::Result<Connection> {
    use tokio_util::either::Either::{Left, Right};
    Ok(Connection(match (tls, socket) {
        (Some(tls), socket) => {
            Box::pin(tokio::time::timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(tls).accept(socket)).await??)
        }
        (None, Left(tcp)) => Box::pin(tcp),
        (None, Right(unix)) => Box::pin(unix),
    }))
}

trait Duplex: AsyncRead + AsyncWrite + Send {}

impl<T: AsyncRead + AsyncWrite + Send> Duplex for T {}

/// Any socket, with or without TLS, in the form that tonic takes.
struct Connection(Pin<Box<dyn Duplex>>);

impl Connected for Connection {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.0.as_mut().poll_read(cx, into)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.0.as_mut().poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.0.as_mut().poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.as_mut().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.as_mut().poll_shutdown(cx)
    }
}
