//! Whom a client trusts, and how it proves itself.

use std::sync::Arc;

use http::HeaderValue;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::Error;

/// The CA that signed the replicas' certificates, and a bearer token. The default has neither.
#[derive(Clone, Default)]
pub struct Access {
    pub(super) tls: Option<Arc<ClientConfig>>,
    pub(super) authorization: Option<HeaderValue>,
}

impl Access {
    /// `ca_pem` may hold several certificates. White space around `token` is ignored.
    pub fn new(ca_pem: Option<&[u8]>, token: Option<&str>) -> Result<Self, Error> {
        Ok(Self {
            tls: ca_pem.map(trust).transpose()?,
            authorization: token.map(bearer).transpose()?,
        })
    }

    pub fn tls(&self) -> Option<&Arc<ClientConfig>> {
        self.tls.as_ref()
    }

    /// The value of the `Authorization` header.
    pub fn authorization(&self) -> Option<&HeaderValue> {
        self.authorization.as_ref()
    }
}

/// The cryptography of all of xashard's TLS.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn trust(ca_pem: &[u8]) -> Result<Arc<ClientConfig>, Error> {
    let unusable =
        |cause: String| Error::invalid(format!("the CA is unusable ({cause}): give a PEM file"));
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(ca_pem) {
        let certificate = certificate.map_err(|cause| unusable(cause.to_string()))?;
        roots.add(certificate).map_err(|cause| unusable(cause.to_string()))?;
    }
    if roots.is_empty() {
        return Err(unusable("it holds no certificate".into()));
    }
    let builder = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions of TLS");
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

fn bearer(token: &str) -> Result<HeaderValue, Error> {
    let mut value = HeaderValue::try_from(format!("Bearer {}", token.trim()))
        .map_err(|_| Error::invalid("the token has a control character: give one line of text"))?;
    value.set_sensitive(true);
    Ok(value)
}
