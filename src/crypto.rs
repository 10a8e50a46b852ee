//! The cryptography behind every TLS connection, incoming or outgoing.

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but keeps the build light")]
pub fn crypto_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}
