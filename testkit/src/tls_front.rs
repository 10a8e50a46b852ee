//! TLS in front of the test servers, since the pinned Valkey and PostgreSQL are built without it.

use std::net::{Ipv4Addr, SocketAddr};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use crate::Certificates;
use crate::server::ANY_PORT;

const POSTGRES_SSL_REQUEST: u64 = (8 << 32) | 80_877_103;

/// A loopback port that speaks only TLS, and relays to another.
pub struct TlsFront {
    pub address: SocketAddr,
    _task: JoinSet<()>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Preamble {
    None,
    /// The client asks for TLS before the handshake.
    Postgres,
}

impl TlsFront {
    pub async fn start(server_port: u16, preamble: Preamble, certificates: &Certificates) -> Self {
        let listener = TcpListener::bind(ANY_PORT).await.expect("a free port");
        let address = listener.local_addr().expect("the socket is bound");
        let acceptor = TlsAcceptor::from(certificates.server_config());
        let mut task = JoinSet::new();
        task.spawn(async move {
            let mut relays = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                relays.spawn(relay(client, preamble, acceptor.clone(), server_port));
            }
        });
        Self { address, _task: task }
    }
}

async fn relay(mut client: TcpStream, preamble: Preamble, tls: TlsAcceptor, port: u16) -> anyhow::Result<()> {
    if preamble == Preamble::Postgres {
        anyhow::ensure!(client.read_u64().await? == POSTGRES_SSL_REQUEST, "the client did not ask for TLS");
        client.write_all(b"S").await?;
    }
    let mut client = tls.accept(client).await?;
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await?;
    Ok(())
}
