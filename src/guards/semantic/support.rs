//! What embedders and stores share: worker threads, secrets and trust roots.

use std::num::NonZero;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, ensure};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::sync::Semaphore;

use crate::config::{Secret, read_text};
use crate::crypto::crypto_provider;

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

/// The contents of a backend's files, which can change while its settings stay the same.
#[derive(PartialEq)]
pub struct Credentials {
    pub secret: Option<Secret>,
    pub ca_pem: Option<Vec<u8>>,
}

impl Credentials {
    pub async fn read(secret_file: Option<&Path>, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let secret = read_trimmed(secret_file).await?.map(Secret::new);
        Ok(Self { secret, ca_pem: read_trimmed(ca_file).await?.map(String::into_bytes) })
    }

    pub fn tls(&self) -> anyhow::Result<rustls::ClientConfig> {
        let mut roots = rustls::RootCertStore::empty();
        if let Some(pem) = &self.ca_pem {
            roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem).flatten());
            ensure!(!roots.is_empty(), "ca_file has no PEM certificate");
        } else {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        let builder = rustls::ClientConfig::builder_with_provider(crypto_provider().into())
            .with_safe_default_protocol_versions()?;
        Ok(builder.with_root_certificates(roots).with_no_client_auth())
    }
}

async fn read_trimmed(path: Option<&Path>) -> anyhow::Result<Option<String>> {
    let Some(path) = path.map(Path::to_owned) else { return Ok(None) };
    compute(move || {
        let text = read_text(&path)?.trim().to_owned();
        ensure!(!text.is_empty(), "{} is empty", path.display());
        Ok(Some(text))
    })
    .await?
}
