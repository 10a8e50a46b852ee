//! Child processes that don't outlive the test run, and ports for them.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::TempDir;
use tokio::net::TcpSocket;

use crate::eventually;

/// A child whose output is kept. It is killed on drop, and also if this process is killed.
pub struct Process {
    name: String,
    child: Child,
    watchdog: Child,
    output: TempDir,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let name = command.get_program().to_string_lossy().rsplit('/').next().unwrap_or_default().to_owned();
        let output = TempDir::new().expect("a temporary folder");
        let file = |name| File::create(output.path().join(name)).expect("a log file");
        let child = command.stdin(Stdio::null()).stdout(file("stdout")).stderr(file("stderr")).spawn();
        let child = child.unwrap_or_else(|error| panic!("can't start {name}: {error}"));
        // However this process ends, the watchdog's input closes then.
        let watchdog = Command::new("sh")
            .args(["-c", r#"trap '' HUP INT TERM; read -r _; kill -KILL "$0""#, &child.id().to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .expect("sh starts");
        Self { name, child, watchdog, output }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        self.read("stdout")
    }

    pub fn stderr(&self) -> String {
        self.read("stderr")
    }

    /// Sends a signal by name, such as `TERM` or `HUP`.
    pub fn signal(&mut self, name: &str) {
        self.assert_running();
        let kill =
            Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, name, &self.id().to_string()]).status();
        assert!(kill.is_ok_and(|status| status.success()), "can't send {name} to {}", self.name);
    }

    /// `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().expect("the child's status")?;
        // Its id is free for another process from now on.
        stop(&mut self.watchdog);
        Some(status)
    }

    /// Waits until it ends by itself.
    pub async fn exited(&mut self) -> ExitStatus {
        eventually(&format!("{} to exit", self.name), async || self.exit_status()).await
    }

    pub fn assert_running(&mut self) {
        if let Some(status) = self.exit_status() {
            panic!("{} ended with {status}", self.name);
        }
    }

    pub fn kill(&mut self) {
        stop(&mut self.watchdog);
        stop(&mut self.child);
    }

    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(name)).unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            for stream in ["stdout", "stderr"] {
                let text = self.read(stream);
                let lines: Vec<_> = text.lines().collect();
                if !lines.is_empty() {
                    let tail = lines[lines.len().saturating_sub(30)..].join("\n");
                    eprintln!("---- {stream} of {} ----\n{tail}", self.name);
                }
            }
        }
    }
}

fn stop(child: &mut Child) {
    let _ = child.kill();
    let _ = child.wait();
}

/// A loopback port that the system gives to nobody else while this value lives.
///
/// The socket is bound but doesn't listen. So a server that is told the port can listen on it, again and
/// again, and connections are refused whenever none does.
pub struct Port(TcpSocket);

impl Port {
    pub fn reserve() -> Self {
        let socket = TcpSocket::new_v4().expect("a socket");
        socket.set_reuseaddr(true).expect("SO_REUSEADDR");
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).expect("a free port");
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().expect("the socket is bound")
    }

    pub fn number(&self) -> u16 {
        self.address().port()
    }

    pub fn is_listening(&self) -> bool {
        std::net::TcpStream::connect(self.address()).is_ok()
    }
}
