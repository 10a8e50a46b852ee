//! What embedders and stores share: worker threads, secrets and trust roots.

use std::num::NonZero;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::sync::Semaphore;

use crate::config::Secret;

/// More busy threads than cores would only take time from the runtime's own.
static CORES: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, NonZero::get)));

/// Runs one bounded piece of work off the async runtime.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> anyhow::Result<T> {
    let core = CORES.acquire().await?;
    let task = tokio::task::spawn_blocking(move || {
        let _core = core;
        work()
    });
    // A panic's message could quote the text.
    task.await.ok().context("a worker thread stopped")
}

pub async fn read_file(path: &Path) -> anyhow::Result<Vec<u8>> {
    tokio::fs::read(path).await.with_context(|| format!("cannot read {}", path.display()))
}

/// The contents of a backend's files, which can change while its settings stay the same.
#[derive(PartialEq)]
pub struct Credentials {
    pub secret: Option<Secret>,
    pub ca_pem: Option<Vec<u8>>,
}

impl Credentials {
    pub async fn read(secret_file: Option<&Path>, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let mut credentials = Self { secret: None, ca_pem: None };
        if let Some(path) = secret_file {
            let bytes = read_file(path).await?;
            let secret = str::from_utf8(&bytes).unwrap_or_default().trim();
            ensure!(!secret.is_empty(), "{} is empty, or is not text", path.display());
            credentials.secret = Some(Secret::new(secret));
        }
        if let Some(path) = ca_file {
            credentials.ca_pem = Some(read_file(path).await?);
        }
        Ok(credentials)
    }

    pub fn tls(&self) -> anyhow::Result<rustls::ClientConfig> {
        let mut roots = rustls::RootCertStore::empty();
        if let Some(pem) = &self.ca_pem {
            roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem).flatten());
            ensure!(!roots.is_empty(), "ca_file has no PEM certificate");
        } else {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        #[allow(deprecated, reason = "ring is the provider that this build has")]
        let builder = rustls::ClientConfig::builder();
        Ok(builder.with_root_certificates(roots).with_no_client_auth())
    }
}
