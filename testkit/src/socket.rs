//! Both ends of a WebSocket, for tests that decide each frame themselves.

use std::io::{self, Cursor};
use std::net::SocketAddr;
use std::sync::Arc;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;
use tungstenite::protocol::frame::FrameHeader;

use crate::PATIENCE;
use crate::server::ANY_PORT;

pub const TEXT: u8 = 1;
pub const BINARY: u8 = 2;
pub const CLOSE: u8 = 8;
pub const PING: u8 = 9;
pub const PONG: u8 = 10;
/// The bit of a frame's first byte that ends a message.
pub const FINAL: u8 = 0x80;

const ACCEPTED: &str =
    "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n";

pub struct SocketServer(TcpListener);

/// It answers pings by itself.
pub struct Socket {
    /// The other end's request or reply, up to the blank line.
    pub head: String,
    writer: Writer,
    frames: mpsc::UnboundedReceiver<Frame>,
    _reader: JoinSet<()>,
}

#[derive(Clone)]
struct Writer {
    stream: Arc<Mutex<OwnedWriteHalf>>,
    is_client: bool,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Frame {
    pub opcode: u8,
    pub payload: Vec<u8>,
}

impl SocketServer {
    pub async fn start() -> Self {
        Self(TcpListener::bind(ANY_PORT).await.expect("a free port"))
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().expect("the socket is bound")
    }

    /// The next connection, with its request still unread.
    pub async fn next_connection(&self) -> TcpStream {
        self.0.accept().await.expect("a connection").0
    }
}

impl Socket {
    /// Offers compression, as real clients do. `head` tells whether the server agreed to the upgrade.
    pub async fn connect(address: SocketAddr, path: &str) -> io::Result<Self> {
        let mut stream = TcpStream::connect(address).await?;
        let request = format!(
            "GET {path} HTTP/1.1\r\nhost: gateway\r\nconnection: upgrade\r\nupgrade: websocket\r\n\
             sec-websocket-version: 13\r\nsec-websocket-key: c2l4dGVlbiBieXRlcy4uLg==\r\n\
             sec-websocket-extensions: permessage-deflate\r\n\r\n"
        );
        stream.write_all(request.as_bytes()).await?;
        Self::read_head(stream, true).await
    }

    pub async fn accept(stream: TcpStream) -> io::Result<Self> {
        let socket = Self::read_head(stream, false).await?;
        socket.writer.stream.lock().await.write_all(ACCEPTED.as_bytes()).await?;
        Ok(socket)
    }

    pub fn is_upgraded(&self) -> bool {
        self.head.starts_with("HTTP/1.1 101")
    }

    pub async fn send(&self, message: &Value) {
        self.send_frame(FINAL | TEXT, message.to_string()).await;
    }

    pub async fn send_all(&self, messages: &[Value]) {
        for message in messages {
            self.send(message).await;
        }
    }

    pub async fn send_frame(&self, first_byte: u8, payload: impl AsRef<[u8]>) {
        self.writer.send(first_byte, payload.as_ref()).await;
    }

    pub async fn close(&self, code: u16, reason: &str) {
        self.send_frame(FINAL | CLOSE, [&code.to_be_bytes(), reason.as_bytes()].concat()).await;
    }

    /// The next frame that is no ping. `None` once the connection has ended.
    pub async fn next(&mut self) -> Option<Frame> {
        tokio::time::timeout(PATIENCE, self.frames.recv()).await.expect("the socket stays silent")
    }

    pub async fn frame(&mut self) -> Frame {
        self.next().await.expect("the connection has ended")
    }

    pub async fn json(&mut self) -> Value {
        self.frame().await.json()
    }

    /// The JSON messages up to and including the first that has this `type`.
    pub async fn until(&mut self, kind: &str) -> Vec<Value> {
        let mut messages = Vec::<Value>::new();
        while messages.last().is_none_or(|last| last["type"] != kind) {
            messages.push(self.json().await);
        }
        messages
    }

    async fn read_head(stream: TcpStream, is_client: bool) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let (reader, writer) = stream.into_split();
        let (mut reader, mut head) = (BufReader::new(reader), String::new());
        while !head.ends_with("\r\n\r\n") {
            if reader.read_line(&mut head).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let writer = Writer { stream: Arc::new(Mutex::new(writer)), is_client };
        let (sender, frames) = mpsc::unbounded_channel();
        let mut task = JoinSet::new();
        task.spawn(read_frames(reader, writer.clone(), sender));
        Ok(Self { head, writer, frames, _reader: task })
    }
}

impl Writer {
    /// A failure shows when the socket is read next.
    async fn send(&self, first_byte: u8, payload: &[u8]) {
        let key = [3, 1, 4, 1];
        let header = FrameHeader { mask: self.is_client.then_some(key), ..FrameHeader::default() };
        let mut bytes = Vec::new();
        header.format(payload.len() as u64, &mut bytes).expect("a vector takes any bytes");
        bytes[0] = first_byte;
        bytes.extend(masked(payload, header.mask));
        let _ = self.stream.lock().await.write_all(&bytes).await;
    }
}

impl Frame {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.payload).unwrap_or_else(|_| panic!("expected JSON: {self:?}"))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.payload).into_owned()
    }

    /// Returns the reason.
    #[track_caller]
    pub fn assert_close(&self, code: u16) -> String {
        assert!(
            self.opcode == CLOSE && self.payload.starts_with(&code.to_be_bytes()),
            "expected {code}: {self:?}"
        );
        String::from_utf8_lossy(&self.payload[2..]).into_owned()
    }
}

impl std::fmt::Debug for Frame {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "opcode {}: {}", self.opcode, self.payload.escape_ascii())
    }
}

async fn read_frames(
    mut reader: BufReader<OwnedReadHalf>,
    writer: Writer,
    frames: mpsc::UnboundedSender<Frame>,
) {
    while let Ok(frame) = read_frame(&mut reader, !writer.is_client).await {
        if frame.opcode == PING {
            writer.send(FINAL | PONG, &frame.payload).await;
        } else if frames.send(frame).is_err() {
            return;
        }
    }
}

async fn read_frame(reader: &mut BufReader<OwnedReadHalf>, is_masked: bool) -> anyhow::Result<Frame> {
    let mut bytes = Vec::new();
    let (header, length) = loop {
        bytes.push(reader.read_u8().await?);
        if let Some(parsed) = FrameHeader::parse(&mut Cursor::new(&bytes))? {
            break parsed;
        }
    };
    anyhow::ensure!(header.is_final && header.mask.is_some() == is_masked, "not a whole message: {header:?}");
    let mut payload = vec![0; usize::try_from(length)?];
    reader.read_exact(&mut payload).await?;
    Ok(Frame { opcode: header.opcode.into(), payload: masked(&payload, header.mask) })
}

fn masked(payload: &[u8], key: Option<[u8; 4]>) -> Vec<u8> {
    payload.iter().zip(key.unwrap_or_default().iter().cycle()).map(|(byte, key)| byte ^ key).collect()
}
