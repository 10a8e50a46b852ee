//! The HTTP/1.1 and HTTP/2 server under the emulator and the model.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use axum::body::Body;
use http::{Request, Response};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use crate::Certificates;

/// Servers have threads of their own, so a test may block its thread, on a child process for example.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().expect("a runtime"));

pub const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

pub trait Handler: Send + Sync + 'static {
    /// An error drops the connection, or on HTTP/2 resets the stream.
    fn handle(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> impl Future<Output = io::Result<Response<Body>>> + Send;
}

pub struct Server {
    pub address: SocketAddr,
    tls: bool,
    connections: Arc<AtomicUsize>,
    task: JoinHandle<()>,
}

impl Server {
    pub fn start(
        address: SocketAddr,
        tls: Option<&Certificates>,
        handler: Arc<impl Handler>,
    ) -> io::Result<Self> {
        let _context = RUNTIME.enter();
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let listener = socket.listen(4096)?;
        let address = listener.local_addr()?;
        let acceptor = tls.map(|certificates| TlsAcceptor::from(certificates.server_config()));
        let connections = Arc::default();
        let task = RUNTIME.spawn(accept(listener, acceptor, handler, Arc::clone(&connections)));
        Ok(Self { address, tls: tls.is_some(), connections, task })
    }

    pub fn url(&self) -> String {
        if self.tls {
            format!("https://localhost:{}", self.address.port())
        } else {
            format!("http://{}", self.address)
        }
    }

    pub fn connections(&self) -> usize {
        self.connections.load(Ordering::Relaxed)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    handler: Arc<impl Handler>,
    count: Arc<AtomicUsize>,
) {
    let mut connections = JoinSet::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        count.fetch_add(1, Ordering::Relaxed);
        let (tls, handler) = (tls.clone(), Arc::clone(&handler));
        connections.spawn(async move {
            socket.set_nodelay(true)?;
            let service = hyper::service::service_fn(move |request| Arc::clone(&handler).handle(request));
            let http = auto::Builder::new(TokioExecutor::new());
            match tls {
                Some(tls) => http.serve_connection(TokioIo::new(tls.accept(socket).await?), service).await,
                None => http.serve_connection(TokioIo::new(socket), service).await,
            }
        });
    }
}
