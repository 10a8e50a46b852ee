//! One listener type for TCP and Unix sockets.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio_util::either::Either;

use crate::config::Address;

pub type Socket = Either<TcpStream, UnixStream>;

pub struct Listener {
    socket: Either<TcpListener, UnixListener>,
    address: Address,
}

impl Listener {
    pub async fn bind(address: &Address) -> anyhow::Result<Self> {
        let bound = async {
            io::Result::Ok(match address {
                Address::Tcp(address) => {
                    let socket = TcpListener::bind(address).await?;
                    Self { address: Address::Tcp(socket.local_addr()?), socket: Either::Left(socket) }
                }
                Address::Unix(path) => {
                    Self { socket: Either::Right(bind_unix(path).await?), address: address.clone() }
                }
            })
        };
        bound.await.with_context(|| format!("can't listen on {address}"))
    }

    /// The address, with the port that the system chose in place of 0.
    pub fn address(&self) -> &Address {
        &self.address
    }

    pub async fn next(&self) -> Socket {
        loop {
            match self.try_next().await {
                Ok(socket) => return socket,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    // Most likely the process is out of file descriptors, which takes time to pass.
                    tracing::warn!(address = %self.address, "can't accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
        }
    }

    async fn try_next(&self) -> io::Result<Socket> {
        match &self.socket {
            Either::Left(listener) => {
                let (socket, _) = listener.accept().await?;
                socket.set_nodelay(true)?;
                Ok(Either::Left(socket))
            }
            Either::Right(listener) => Ok(Either::Right(listener.accept().await?.0)),
        }
    }
}

async fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let refused = |error: io::Error| error.kind() == ErrorKind::ConnectionRefused;
    if is_socket && UnixStream::connect(path).await.is_err_and(refused) {
        // Nobody listens there, so a process that was killed left the file behind.
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    // Envoy usually runs as another user. The directory decides who may connect.
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}

impl axum::serve::Listener for Listener {
    type Io = Socket;
    type Addr = ();

    async fn accept(&mut self) -> (Socket, ()) {
        (self.next().await, ())
    }

    fn local_addr(&self) -> io::Result<()> {
        Ok(())
    }
}
