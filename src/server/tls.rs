//! TLS on the gRPC listener.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{RootCertStore, ServerConfig};

use crate::config::{Fault, Tls, read_text};
pub use crate::crypto::crypto_provider;

pub fn server_config(tls: &Tls) -> Result<Arc<ServerConfig>, Fault> {
    let at = |key: &'static str| {
        move |error: anyhow::Error| Fault::new(format!("listen.tls.{key}"), format!("{error:#}"))
    };
    let chain = certificates(&tls.cert_file).map_err(at("cert_file"))?;
    let key = private_key(&tls.key_file).map_err(at("key_file"))?;
    let clients = match &tls.client_ca_file {
        Some(path) => client_verifier(path).map_err(at("client_ca_file"))?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let mut config = ServerConfig::builder_with_provider(crypto_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_client_cert_verifier(clients).with_single_cert(chain, key))
        .context("the key doesn't fit the certificate")
        .map_err(at("key_file"))?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config))
}

fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_text(path)?.as_bytes()).collect();
    let found = found.unwrap_or_default();
    ensure!(!found.is_empty(), "{} has no PEM certificate, or a broken one", path.display());
    Ok(found)
}

fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    // The parser's own error may quote a line of the key.
    PrivateKeyDer::from_pem_slice(read_text(path)?.as_bytes())
        .map_err(|_| anyhow!("{} has no unencrypted PEM private key", path.display()))
}

fn client_verifier(path: &Path) -> anyhow::Result<Arc<dyn ClientCertVerifier>> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate)?;
    }
    Ok(WebPkiClientVerifier::builder_with_provider(roots.into(), crypto_provider().into()).build()?)
}
