//! `airs-extproc envoy-config`

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use url::{Host, Url};

use crate::config::{Address, Config, Environment, is_policy_name};

/// Where Debian (and so Envoy's image), Red Hat and macOS keep their CAs.
const SYSTEM_CAS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];
/// What Envoy waits beyond the scan's deadline, so that the client gets the service's refusal.
const TIMEOUT_MARGIN: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Args {
    /// The model server or provider, such as https://api.openai.com. A path is put before each request's
    #[arg(long, value_name = "URL", value_parser = parse_upstream)]
    upstream: Url,
    /// Where Envoy takes requests
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:10000")]
    listen: SocketAddr,
    /// The service, as HOST:PORT or unix:PATH [default: 127.0.0.1:50051, or listen.grpc of --config]
    #[arg(long, value_name = "ADDRESS", value_parser = parse_processor)]
    processor: Option<Peer>,
    /// How Envoy sends replies to the service. Buffered delivers a stream in one piece
    #[arg(long, value_name = "MODE", default_value = "full-duplex")]
    reply_mode: ReplyMode,
    /// The filter. ext-authz judges requests only, and can't mask
    #[arg(long, default_value = "ext-proc")]
    filter: Filter,
    /// The policy for this route, instead of the one that the service's routes pick
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// The service's config, for Envoy's buffer limits and timeouts to fit
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The CAs that verify an https upstream [default: the system's]
    #[arg(long, value_name = "FILE")]
    upstream_ca: Option<PathBuf>,
    /// Speak HTTP/2 to the upstream
    #[arg(long)]
    upstream_http2: bool,
    /// Use TLS to the service, and verify it with these CAs
    #[arg(long, value_name = "FILE")]
    processor_ca: Option<PathBuf>,
    /// The name in the service's certificate [default: the host of --processor]
    #[arg(long, value_name = "NAME", requires = "processor_ca", value_parser = Host::parse)]
    processor_name: Option<Host>,
    /// Envoy's certificate for mutual TLS to the service
    #[arg(long, value_name = "FILE", requires_all = ["processor_ca", "processor_key"])]
    processor_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", requires = "processor_cert")]
    processor_key: Option<PathBuf>,
    /// Open Envoy's admin interface here
    #[arg(long, value_name = "IP:PORT")]
    admin: Option<SocketAddr>,
    /// Leave out Envoy's access log
    #[arg(long)]
    no_access_log: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum ReplyMode {
    FullDuplex,
    Buffered,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Filter {
    ExtProc,
    ExtAuthz,
}

/// The other end of a cluster.
#[derive(Clone)]
enum Peer {
    Network(Host, u16),
    Unix(PathBuf),
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    ensure!(args.policy.as_deref().is_none_or(is_policy_name), "--policy is not a policy's name");
    ensure!(
        args.upstream_ca.is_none() || args.upstream.scheme() == "https",
        "--upstream-ca needs an https upstream"
    );
    let environment = Environment::default().without_secrets();
    let config =
        args.config.as_ref().map(|path| Config::load(path, &environment)).transpose()?.unwrap_or_default();
    ensure!(
        config.listen.tls.is_none() || args.processor_ca.is_some(),
        "the service uses TLS: give --processor-ca"
    );
    super::print(&render(args, &config)?)
}

fn render(args: &Args, config: &Config) -> anyhow::Result<String> {
    let ext_proc = args.filter == Filter::ExtProc;
    let buffered = ext_proc && args.reply_mode == ReplyMode::Buffered;
    let largest_body = config.limits.request().max(if buffered { config.limits.held_reply() } else { 0 });
    let host = args.upstream.host().context("--upstream has no host")?.to_owned();
    let https = args.upstream.scheme() == "https";
    let rewrites_host = https || matches!(host, Host::Domain(_));
    let authority = &args.upstream[url::Position::BeforeHost..url::Position::AfterPort];
    let prefix = args.upstream.path().trim_end_matches('/');
    let values = [
        ("admin", args.admin.map(socket_address)),
        ("listen", Some(socket_address(args.listen))),
        ("buffer_bytes", Some(largest_body.clamp(1 << 20, i32::MAX as usize).to_string())),
        ("timeout", Some(format!("{}s", config.airs.timeout.saturating_add(TIMEOUT_MARGIN).as_secs()))),
        ("ext_proc", ext_proc.then(String::new)),
        ("ext_authz", (!ext_proc).then(String::new)),
        ("reply_mode", Some(if buffered { "BUFFERED" } else { "FULL_DUPLEX_STREAMED" }.to_owned())),
        ("reply_trailers", Some(if buffered { "SKIP" } else { "SEND" }.to_owned())),
        ("access_log", (!args.no_access_log).then(String::new)),
        ("has_policy", args.policy.as_ref().map(|_| String::new())),
        ("policy", args.policy.as_deref().map(quote)),
        ("host_rewrite", rewrites_host.then(|| quote(authority))),
        ("prefix_rewrite", (!prefix.is_empty()).then(|| quote(&format!("{prefix}/")))),
    ];
    let upstream = Cluster {
        name: "upstream",
        peer: Peer::Network(host.clone(), args.upstream.port_or_known_default().unwrap_or(80)),
        http2: args.upstream_http2,
        tls: https.then(|| (host, args.upstream_ca.as_deref().unwrap_or_else(|| system_cas()))),
        identity: None,
    };
    let listener = fill(include_str!("envoy_listener.template"), &values);
    Ok(listener + &upstream.render() + &processor_cluster(args, config)?.render())
}

fn processor_cluster<'a>(args: &'a Args, config: &Config) -> anyhow::Result<Cluster<'a>> {
    let peer = match (&args.processor, &config.listen.grpc) {
        (Some(peer), _) => peer.clone(),
        (None, Address::Tcp(any)) if any.ip().is_unspecified() => {
            parse_processor(&format!("127.0.0.1:{}", any.port()))?
        }
        (None, address) => parse_processor(&address.to_string())?,
    };
    let name = args.processor_name.clone().unwrap_or_else(|| match &peer {
        Peer::Network(host, _) => host.clone(),
        Peer::Unix(_) => Host::Domain("localhost".to_owned()),
    });
    let tls = args.processor_ca.as_deref().map(|cas| (name, cas));
    let identity = args.processor_cert.as_deref().zip(args.processor_key.as_deref());
    Ok(Cluster { name: "airs", peer, http2: true, tls, identity })
}

struct Cluster<'a> {
    name: &'a str,
    peer: Peer,
    http2: bool,
    /// The name that the peer's certificate must have, and the CAs that verify it.
    tls: Option<(Host, &'a Path)>,
    /// Envoy's certificate and key.
    identity: Option<(&'a Path, &'a Path)>,
}

impl Cluster<'_> {
    fn render(&self) -> String {
        let file = |path: &Path| quote(&path.to_string_lossy());
        let address = match &self.peer {
            Peer::Network(host, port) => host_address(&bare_host(host), *port),
            Peer::Unix(path) => format!("{{pipe: {{path: {}}}}}", file(path)),
        };
        let is_name = |host: &Host| matches!(host, Host::Domain(_));
        let resolves = matches!(&self.peer, Peer::Network(host, _) if is_name(host));
        let is_processor = self.name == "airs";
        // A provider's addresses change all the time, and STRICT_DNS would drop its connections each time.
        let discovery = if is_processor { "STRICT_DNS" } else { "LOGICAL_DNS" };
        let tls_name = self.tls.as_ref().map(|(name, _)| name);
        let values = [
            ("name", Some(self.name.to_owned())),
            ("discovery", resolves.then(|| discovery.to_owned())),
            ("resolves", resolves.then(String::new)),
            ("address", Some(address)),
            ("http2", self.http2.then(String::new)),
            ("processor", is_processor.then(String::new)),
            ("upstream", (!is_processor).then(String::new)),
            ("tls", tls_name.map(|_| String::new())),
            ("sni", tls_name.filter(|name| is_name(name)).map(|name| quote(&bare_host(name)))),
            ("san", tls_name.map(|name| quote(&bare_host(name)))),
            ("san_type", tls_name.map(|name| if is_name(name) { "DNS" } else { "IP_ADDRESS" }.to_owned())),
            ("alpn", Some(if self.http2 { "h2" } else { "http/1.1" }.to_owned())),
            ("cas", self.tls.as_ref().map(|(_, cas)| file(cas))),
            ("cert", self.identity.map(|(cert, _)| file(cert))),
            ("key", self.identity.map(|(_, key)| file(key))),
        ];
        fill(include_str!("envoy_cluster.template"), &values)
    }
}

/// Puts each `<<name>>` in. A line that names an absent value is left out, with the lines nested under it.
fn fill(template: &str, values: &[(&str, Option<String>)]) -> String {
    let fill_line = |line: &str| {
        let mut pieces = line.split("<<");
        let start = pieces.next()?.to_owned();
        pieces.try_fold(start, |filled, piece| {
            let (name, rest) = piece.split_once(">>")?;
            let (_, value) = values.iter().find(|(key, _)| *key == name)?;
            Some(filled + value.as_ref()? + rest)
        })
    };
    let indent = |line: &str| line.len() - line.trim_start().len();
    let mut filled = String::new();
    let mut lines = template.lines().peekable();
    while let Some(line) = lines.next() {
        match fill_line(line) {
            Some(line) => filled.extend([line.trim_end(), "\n"]),
            None => while lines.next_if(|next| indent(next) > indent(line)).is_some() {},
        }
    }
    filled
}

fn parse_upstream(text: &str) -> anyhow::Result<Url> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let url = url.context("expected a URL that begins with http:// or https://")?;
    ensure!(url.username().is_empty() && url.password().is_none(), "clients send their own credentials");
    ensure!(url.query().is_none() && url.fragment().is_none(), "the URL can't have a query");
    Ok(url)
}

fn parse_processor(text: &str) -> anyhow::Result<Peer> {
    if let Ok(Address::Unix(path)) = text.parse() {
        return Ok(Peer::Unix(path));
    }
    let peer = text
        .rsplit_once(':')
        .and_then(|(host, port)| Some(Peer::Network(Host::parse(host).ok()?, port.parse().ok()?)));
    peer.context("expected HOST:PORT or unix:PATH")
}

fn system_cas() -> &'static Path {
    SYSTEM_CAS.iter().map(Path::new).find(|path| path.exists()).unwrap_or(Path::new(SYSTEM_CAS[0]))
}

fn socket_address(address: SocketAddr) -> String {
    host_address(&address.ip().to_string(), address.port())
}

fn host_address(host: &str, port: u16) -> String {
    format!("{{socket_address: {{address: {}, port_value: {port}}}}}", quote(host))
}

/// Envoy takes an IPv6 address without its brackets.
fn bare_host(host: &Host) -> String {
    host.to_string().trim_matches(['[', ']']).to_owned()
}

/// A JSON string is a YAML string too.
fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}
