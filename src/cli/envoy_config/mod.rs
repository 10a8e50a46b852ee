//! `airs-extproc envoy-config`

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use minijinja::syntax::SyntaxConfig;
use minijinja::value::Serde;
use serde::Serialize;
use url::{Host, Url};

use super::support::print;
use crate::config::{Address, Config, Environment, is_policy_name};

/// Where Debian (and so Envoy's image), Red Hat and macOS keep their CAs.
const SYSTEM_CAS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];
/// What Envoy waits beyond one scan's deadline, so that the client gets the service's refusal. It covers reading a
/// request's documents and searching for its blocked item.
const TIMEOUT_MARGIN: Duration = Duration::from_secs(20);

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
    if let Some(policy) = &args.policy {
        ensure!(is_policy_name(policy), "--policy is not a policy's name");
    }
    ensure!(
        args.upstream_ca.is_none() || args.upstream.scheme() == "https",
        "--upstream-ca needs an https upstream"
    );
    let environment = Environment::default().without_secrets();
    let config = match &args.config {
        Some(path) => Config::load(path, &environment)?,
        None => Config::default(),
    };
    ensure!(
        config.listen.tls.is_none() || args.processor_ca.is_some(),
        "the service uses TLS: give --processor-ca"
    );
    let listener = render(include_str!("listener.yaml.j2"), &listener(args, &config))?;
    let upstream = render(include_str!("cluster.yaml.j2"), &upstream_cluster(args)?)?;
    let processor = render(include_str!("cluster.yaml.j2"), &processor_cluster(args, &config)?)?;
    print(&[listener, upstream, processor].concat())
}

/// The variables of `listener.yaml.j2`.
#[derive(Serialize)]
struct Listener<'a> {
    admin: Option<String>,
    listen: String,
    buffer_bytes: usize,
    timeout_seconds: u64,
    /// The filter is ext_authz if this is false.
    ext_proc: bool,
    buffers_replies: bool,
    access_log: bool,
    policy: Option<&'a str>,
    host_rewrite: Option<&'a str>,
    prefix_rewrite: Option<String>,
}

/// The variables of `cluster.yaml.j2`.
#[derive(Serialize)]
struct Cluster<'a> {
    name: &'a str,
    is_processor: bool,
    address: String,
    /// Whether the address has a host name that Envoy must look up.
    resolves: bool,
    http2: bool,
    tls: Option<Tls<'a>>,
}

#[derive(Serialize)]
struct Tls<'a> {
    /// The name or address that the peer's certificate must have.
    name: String,
    is_domain: bool,
    ca: &'a Path,
    /// Envoy's own certificate and key.
    cert: Option<&'a Path>,
    key: Option<&'a Path>,
}

fn listener<'a>(args: &'a Args, config: &Config) -> Listener<'a> {
    let ext_proc = args.filter == Filter::ExtProc;
    let buffers_replies = ext_proc && args.reply_mode == ReplyMode::Buffered;
    let mut largest_body = config.limits.request();
    if buffers_replies {
        largest_body = largest_body.max(config.limits.held_reply());
    }
    let upstream = &args.upstream;
    let rewrites_host = upstream.scheme() == "https" || upstream.domain().is_some();
    let authority = &upstream[url::Position::BeforeHost..url::Position::AfterPort];
    let prefix = upstream.path().trim_end_matches('/');
    Listener {
        admin: args.admin.map(socket_address),
        listen: socket_address(args.listen),
        buffer_bytes: largest_body.clamp(1 << 20, i32::MAX as usize),
        timeout_seconds: config.airs.timeout.saturating_add(TIMEOUT_MARGIN).as_secs(),
        ext_proc,
        buffers_replies,
        access_log: !args.no_access_log,
        policy: args.policy.as_deref(),
        host_rewrite: if rewrites_host { Some(authority) } else { None },
        prefix_rewrite: if prefix.is_empty() { None } else { Some(format!("{prefix}/")) },
    }
}

fn upstream_cluster(args: &Args) -> anyhow::Result<Cluster<'_>> {
    let host = args.upstream.host().context("--upstream has no host")?.to_owned();
    let mut tls = None;
    if args.upstream.scheme() == "https" {
        tls = Some(Tls::new(&host, args.upstream_ca.as_deref().unwrap_or_else(|| system_cas())));
    }
    let peer = Peer::Network(host, args.upstream.port_or_known_default().unwrap_or(80));
    Ok(Cluster {
        name: "upstream",
        is_processor: false,
        address: peer.address(),
        resolves: peer.is_domain(),
        http2: args.upstream_http2,
        tls,
    })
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
    let tls = args.processor_ca.as_deref().map(|ca| Tls {
        cert: args.processor_cert.as_deref(),
        key: args.processor_key.as_deref(),
        ..Tls::new(&name, ca)
    });
    Ok(Cluster {
        name: "airs",
        is_processor: true,
        address: peer.address(),
        resolves: peer.is_domain(),
        http2: true,
        tls,
    })
}

impl Peer {
    fn address(&self) -> String {
        match self {
            Self::Network(host, port) => host_address(&bare_host(host), *port),
            Self::Unix(path) => format!("{{pipe: {{path: {}}}}}", quote(&path.to_string_lossy())),
        }
    }

    fn is_domain(&self) -> bool {
        matches!(self, Self::Network(Host::Domain(_), _))
    }
}

impl<'a> Tls<'a> {
    fn new(host: &Host, ca: &'a Path) -> Self {
        Self { name: bare_host(host), is_domain: matches!(host, Host::Domain(_)), ca, cert: None, key: None }
    }
}

fn render(template: &str, variables: &impl Serialize) -> Result<String, minijinja::Error> {
    let mut jinja = minijinja::Environment::empty();
    // A line that holds only a tag leaves nothing behind, so that the YAML keeps its indentation.
    jinja.set_syntax(
        SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).keep_trailing_newline(true).build()?,
    );
    jinja.set_undefined_behavior(minijinja::UndefinedBehavior::Strict);
    jinja.add_filter("quote", quote);
    jinja.render_str(template, Serde(variables))
}

fn parse_upstream(text: &str) -> anyhow::Result<Url> {
    let url = match Url::parse(text) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => url,
        _ => bail!("expected a URL that begins with http:// or https://"),
    };
    ensure!(url.username().is_empty() && url.password().is_none(), "clients send their own credentials");
    ensure!(url.query().is_none() && url.fragment().is_none(), "the URL can't have a query");
    Ok(url)
}

fn parse_processor(text: &str) -> anyhow::Result<Peer> {
    if let Ok(Address::Unix(path)) = text.parse() {
        return Ok(Peer::Unix(path));
    }
    if let Some((host, port)) = text.rsplit_once(':')
        && let (Ok(host), Ok(port)) = (Host::parse(host), port.parse())
    {
        return Ok(Peer::Network(host, port));
    }
    bail!("expected HOST:PORT or unix:PATH")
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
