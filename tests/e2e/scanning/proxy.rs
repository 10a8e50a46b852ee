use std::net::SocketAddr;

use testkit::{Certificates, Emulator, Port};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

use super::*;

/// Tunnels one connection to `target`, whatever it asks for, and reports the head of its request.
async fn tunnel(listener: TcpListener, target: SocketAddr, report: oneshot::Sender<String>) {
    let mut client = BufReader::new(listener.accept().await.unwrap().0);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(client.read_line(&mut head).await.unwrap(), 0);
    }
    report.send(head).unwrap();
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
    let _ = tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(target).await.unwrap()).await;
}

#[tokio::test]
async fn scans_go_through_https_proxy_on_one_verified_connection() {
    let certificates = Certificates::localhost();
    let airs = Emulator::start_tls(&certificates);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let proxy = format!("http://ana:hunter2@{}", listener.local_addr().unwrap());
    let (report, head) = oneshot::channel();
    tokio::spawn(tunnel(listener, airs.address(), report));

    // Nothing listens there, so only the proxy leads to the emulator.
    let closed = Port::reserve();
    let authority = format!("localhost:{}", closed.number());
    let settings =
        json!({"airs": {"endpoint": format!("https://{authority}"), "ca_file": certificates.ca_file}});
    let stack =
        Stack::builder().airs(airs).config(&settings.to_string()).env("HTTPS_PROXY", &proxy).start().await;
    stack.chat("Hi").send().await.assert_ok();

    let head = head.await.unwrap();
    assert!(head.starts_with(&format!("CONNECT {authority} ")), "{head}");
    assert!(head.contains("Basic YW5hOmh1bnRlcjI=") && !head.contains(testkit::airs::KEY), "{head}");
    assert_eq!((stack.airs.stats().scans, stack.airs.connections()), (2, 1));
    assert!(!stack.service.logs().contains("hunter2"));
}

#[tokio::test]
async fn plain_http_to_loopback_ignores_any_proxy() {
    let closed = Port::reserve();
    let proxy = format!("http://{}", closed.address());
    let stack = Stack::builder().env("HTTP_PROXY", &proxy).env("ALL_PROXY", &proxy).start().await;
    stack.chat("Hi").send().await.assert_ok();
}
