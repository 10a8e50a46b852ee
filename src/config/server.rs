//! Settings of the listeners, the shutdown and telemetry.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Listen {
    /// IP:PORT or unix:PATH, for ext_proc, ext_authz and gRPC health.
    #[schemars(with = "String")]
    pub grpc: Address,
    /// IP:PORT or unix:PATH, for /healthz, /readyz and /metrics.
    #[schemars(with = "String")]
    pub admin: Address,
    /// TLS on the gRPC listener.
    pub tls: Option<Tls>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// The certificate chain, in PEM.
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    /// If set, a client must show a certificate that one of these CAs has signed.
    pub client_ca_file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Shutdown {
    /// How long new exchanges are still taken after SIGTERM, while Envoy learns that this replica is unready.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub delay: Duration,
    /// How long running exchanges then have to finish.
    #[serde(with = "humantime_serde")]
    #[schemars(with = "String")]
    pub drain: Duration,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Telemetry {
    /// Whether each exchange writes a line of JSON to standard output.
    pub audit_log: bool,
    /// The URL of an OTLP/gRPC collector, for traces.
    pub otlp_endpoint: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Default for Listen {
    fn default() -> Self {
        let loopback = |port| Address::Tcp((Ipv4Addr::LOCALHOST, port).into());
        Self { grpc: loopback(50051), admin: loopback(9090), tls: None }
    }
}

impl Default for Shutdown {
    fn default() -> Self {
        Self { delay: Duration::ZERO, drain: Duration::from_secs(25) }
    }
}

impl Default for Telemetry {
    fn default() -> Self {
        Self { audit_log: true, otlp_endpoint: None }
    }
}

impl Listen {
    pub(super) fn clashes(&self) -> bool {
        self.grpc == self.admin && !matches!(self.grpc, Address::Tcp(address) if address.port() == 0)
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let address = match text.strip_prefix("unix://").or_else(|| text.strip_prefix("unix:")) {
            Some(path) => (!path.is_empty()).then(|| Self::Unix(path.into())),
            None => text.replacen("localhost:", "127.0.0.1:", 1).parse().ok().map(Self::Tcp),
        };
        address.ok_or("expected IP:PORT, such as 0.0.0.0:50051, or unix:PATH")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}
