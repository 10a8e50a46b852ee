//! A throwaway certificate authority.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tempfile::TempDir;

/// PEM files of a new authority, and of a server and a client certificate that it has signed.
pub struct Certificates {
    pub ca_file: PathBuf,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub client_cert_file: PathBuf,
    pub client_key_file: PathBuf,
    _folder: TempDir,
}

impl Certificates {
    /// The server certificate is for `localhost` and `127.0.0.1`.
    pub fn localhost() -> Self {
        Self::for_names(&["localhost", "127.0.0.1"])
    }

    pub fn for_names(names: &[&str]) -> Self {
        Self::generate(names).expect("certificates are generated")
    }

    fn generate(names: &[&str]) -> anyhow::Result<Self> {
        let folder = TempDir::new()?;
        let write = |name: &str, pem: String| {
            let path = folder.path().join(name);
            fs::write(&path, pem).map(|()| path)
        };
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "testkit authority");
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
        let issue = |role: &str, names: &[&str]| -> anyhow::Result<_> {
            let key = KeyPair::generate()?;
            let names: Vec<_> = names.iter().map(ToString::to_string).collect();
            let certificate = CertificateParams::new(names)?.signed_by(&key, &authority)?;
            Ok((
                write(&format!("{role}.pem"), certificate.pem())?,
                write(&format!("{role}.key"), key.serialize_pem())?,
            ))
        };
        let (cert_file, key_file) = issue("server", names)?;
        let (client_cert_file, client_key_file) = issue("client", &["client"])?;
        let ca_file = write("ca.pem", authority.pem())?;
        Ok(Self { ca_file, cert_file, key_file, client_cert_file, client_key_file, _folder: folder })
    }

    /// Offers HTTP/2 and HTTP/1.1.
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, which loopback tests don't need")]
    pub fn server_config(&self) -> Arc<ServerConfig> {
        let certificate = CertificateDer::from_pem_file(&self.cert_file).expect("the certificate is PEM");
        let key = PrivateKeyDer::from_pem_file(&self.key_file).expect("the key is PEM");
        let mut config =
            ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
                .with_safe_default_protocol_versions()
                .and_then(|builder| builder.with_no_client_auth().with_single_cert(vec![certificate], key))
                .expect("the key fits the certificate");
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Arc::new(config)
    }
}
