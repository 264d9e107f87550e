//! TLS for clients, and mutual TLS between the replicas of a shard.

use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::client::verify_server_name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use xashard_client::{crypto_provider, unindented_pem};

use super::credentials::cause_of;

pub struct Tls {
    /// Asks for a client certificate, which only peers must show.
    pub server: Arc<ServerConfig>,
    /// Shows this replica's certificate to its peers.
    pub peer: Arc<ClientConfig>,
}

impl Tls {
    pub fn new(
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
        roots: RootCertStore,
    ) -> anyhow::Result<Self> {
        let provider = crypto_provider();
        let roots = Arc::new(roots);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .allow_unauthenticated()
            .build()?;
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())
            .context("--tls-key is not the key of --tls-cert: give a matching pair")?;
        let peer = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        Ok(Self { server: Arc::new(server), peer: Arc::new(peer) })
    }
}

pub fn read_certificates(pem: &[u8]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let pem = unindented_pem(pem).map_err(cause_of)?;
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    // The file may hold the key too, and the parser's own message could quote a line of it.
    let all = all.ok().context("its PEM is damaged or cut short: copy the file again")?;
    ensure!(!all.is_empty(), "it holds no certificate: give a PEM file");
    Ok(all)
}

pub fn read_key(pem: &[u8]) -> anyhow::Result<PrivateKeyDer<'static>> {
    let pem = unindented_pem(pem).map_err(cause_of)?;
    ensure!(
        !pem.contains("ENCRYPTED"),
        "the private key is encrypted: decrypt it with `openssl pkey`"
    );
    // The parser's own message could quote a line of the key.
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .ok()
        .context("it holds no private key: give an unencrypted PEM file")
}

pub fn read_roots(pem: &[u8]) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    read_certificates(pem)?.into_iter().try_for_each(|certificate| roots.add(certificate))?;
    Ok(roots)
}

/// Whether a chain's certificate is valid for the DNS name `shard`, which makes its holder a peer.
pub fn names_shard(chain: &[CertificateDer], shard: &str) -> bool {
    let certificate = chain.first().and_then(|first| ParsedCertificate::try_from(first).ok());
    certificate
        .zip(ServerName::try_from(shard).ok())
        .is_some_and(|(certificate, name)| verify_server_name(&certificate, &name).is_ok())
}
