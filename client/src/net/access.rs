//! Whom a client trusts, and how it proves itself.

use std::sync::Arc;

use http::HeaderValue;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::Allowance;
use crate::Error;

/// The CA that signed the replicas' certificates, and a bearer token. The default has neither.
#[derive(Clone, Default)]
pub struct Access {
    pub(super) tls: Option<Arc<ClientConfig>>,
    pub(super) authorization: Option<HeaderValue>,
    pub(super) allowance: Option<Allowance>,
}

impl Access {
    /// `ca_pem` may hold several certificates. White space around `token` is ignored.
    pub fn new(ca_pem: Option<&[u8]>, token: Option<&str>) -> Result<Self, Error> {
        Ok(Self {
            tls: ca_pem.map(trust).transpose()?,
            authorization: token.map(bearer).transpose()?,
            allowance: None,
        })
    }

    /// Makes every endpoint and client that is given this access draw on `allowance`.
    pub fn within(self, allowance: Allowance) -> Self {
        Self { allowance: Some(allowance), ..self }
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

/// The text of a file as editors and shells save it: UTF-8 or UTF-16, with or without a byte-order
/// mark. It must start with an ASCII character. Bytes that are no text become U+FFFD.
pub fn saved_text(file: &[u8]) -> Result<String, Error> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&Vec::from_iter(file.as_chunks().0.iter().copied().map(unit)))
    };
    let text = match file {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(Error::invalid("it is UTF-32 or binary: save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(file).into(),
    };
    // Files that were joined have marks in the middle too.
    Ok(text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n"))
}

/// A PEM file as a parser wants it, though it was saved on Windows or cut out of YAML.
pub fn unindented_pem(file: &[u8]) -> Result<String, Error> {
    if let [0x30, 0x81..=0x83, ..] = file {
        return Err(Error::invalid("it is DER or PKCS#12, not PEM: convert it with openssl"));
    }
    // Joining files that lack a last line end puts two boundaries on one line.
    let text = saved_text(file)?.replace("----------BEGIN", "-----\n-----BEGIN");
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

fn trust(ca_pem: &[u8]) -> Result<Arc<ClientConfig>, Error> {
    let unusable =
        |cause: String| Error::invalid(format!("the CA is unusable ({cause}): give a PEM file"));
    let pem = unindented_pem(ca_pem).map_err(|error| unusable(error.message.clone()))?;
    let mut roots = RootCertStore::empty();
    for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()) {
        let certificate = certificate.map_err(|_| unusable("it is damaged or cut short".into()))?;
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
    let token = token.trim_start_matches('\u{feff}').trim();
    let mut value = HeaderValue::try_from(format!("Bearer {token}"))
        .map_err(|_| Error::invalid("the token has a control character, or was read from UTF-16 as UTF-8: give one line of text"))?;
    value.set_sensitive(true);
    Ok(value)
}
