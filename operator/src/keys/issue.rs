//! Makes CAs, certificates and tokens.

use std::time::Duration;

use anyhow::anyhow;
use kube::ResourceExt;
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    date_time_ymd,
};
use ring::rand::{SystemRandom, generate};
use serde::{Deserialize, Serialize};

use crate::crd::Shard;
use crate::digest::hex;
use crate::names::{MOST_REPLICAS, namespace};
use crate::platform::{Platform, USUAL_DOMAIN};

pub const DAY: u64 = 24 * 60 * 60;
const YEAR: u64 = 365 * DAY;

/// One generation of a namespace's secrets. Times are seconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
pub struct Keys {
    pub ca: Certificate,
    pub token: String,
    pub admin_token: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Certificate {
    pub pem: String,
    pub key_pem: String,
    /// When to replace it, well before it expires.
    pub renew_at: u64,
}

impl Keys {
    pub fn generate(now: u64) -> anyhow::Result<Self> {
        // Two generations are trusted at once, so their names must differ.
        let mut params =
            params(&format!("xashard CA {}", random_hex::<4>()?), vec![], now, 10 * YEAR)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate()?;
        let pem = params.self_signed(&key)?.pem();
        Ok(Self {
            ca: Certificate { pem, key_pem: key.serialize_pem(), renew_at: now + 9 * YEAR },
            token: new_token()?,
            admin_token: new_token()?,
        })
    }

    /// The certificate with which all replicas of `shard` serve, and call their peers.
    pub fn issue(
        &self,
        shard: &Shard,
        hosts: Vec<String>,
        now: u64,
    ) -> anyhow::Result<Certificate> {
        let mut params = params(&shard.name_any(), hosts, now, YEAR)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ServerAuth, ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let issuer = Issuer::from_ca_cert_pem(&self.ca.pem, KeyPair::from_pem(&self.ca.key_pem)?)?;
        let key = KeyPair::generate()?;
        let pem = params.signed_by(&key, &issuer)?.pem();
        Ok(Certificate { pem, key_pem: key.serialize_pem(), renew_at: now + YEAR / 2 })
    }
}

fn params(
    name: &str,
    hosts: Vec<String>,
    now: u64,
    life: u64,
) -> anyhow::Result<CertificateParams> {
    let time = |seconds: u64| date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds);
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, name);
    // A day early, for clocks that are behind.
    params.not_before = time(now.saturating_sub(DAY));
    params.not_after = time(now + life);
    Ok(params)
}

pub fn host_names(shard: &Shard, platform: &Platform) -> Vec<String> {
    let (name, namespace) = (shard.name_any(), namespace(shard));
    let services = ["", "-rw", "-ro"].map(|suffix| format!("{name}{suffix}"));
    let mut hosts = vec!["localhost".into(), "127.0.0.1".into(), "::1".into()];
    hosts.extend(services.clone());
    hosts.extend((0..MOST_REPLICAS).map(|ordinal| format!("{}.{name}", shard.pod_name(ordinal))));
    let own = platform.cluster_domain.as_deref().filter(|domain| *domain != USUAL_DOMAIN);
    let domains = own.into_iter().chain([USUAL_DOMAIN]).map(|domain| format!(".svc.{domain}"));
    for domain in ["".into(), ".svc".into()].into_iter().chain(domains) {
        hosts.extend(services.iter().map(|service| format!("{service}.{namespace}{domain}")));
        hosts.push(format!("*.{name}.{namespace}{domain}"));
    }
    hosts.extend(shard.spec.certificate_names.iter().cloned());
    hosts
}

pub fn new_token() -> anyhow::Result<String> {
    random_hex::<32>()
}

fn random_hex<const BYTES: usize>() -> anyhow::Result<String>
where
    [u8; BYTES]: ring::rand::RandomlyConstructable,
{
    let random = generate::<[u8; BYTES]>(&SystemRandom::new());
    Ok(hex(&random.map_err(|_| anyhow!("the system has no source of randomness"))?.expose()))
}

#[cfg(test)]
mod tests {
    use rustls::RootCertStore;
    use rustls::client::WebPkiServerVerifier;
    use rustls::client::danger::ServerCertVerifier;
    use rustls::pki_types::pem::PemObject;
    use rustls::pki_types::{CertificateDer, UnixTime};

    use super::*;
    use crate::fixtures::shard;

    #[test]
    fn a_certificate_is_good_for_its_own_shard_until_well_after_its_renewal() {
        let now = 60 * YEAR;
        let keys = Keys::generate(now).unwrap();
        let mut shard = shard(3);
        shard.spec.certificate_names = vec!["db.example.com".into(), "2001:db8::7".into()];
        let platform = Platform { cluster_domain: Some("eu.corp".into()), ..Platform::default() };
        let certificate = keys.issue(&shard, host_names(&shard, &platform), now).unwrap();
        let der = |pem: &str| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(der(&keys.ca.pem)).unwrap();
        let provider = xashard_client::crypto_provider();
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider);
        let verifier = verifier.build().unwrap();
        let is_good = |host: &'static str, time: u64| {
            let (host, time) = (host.try_into().unwrap(), Duration::from_secs(time));
            let time = UnixTime::since_unix_epoch(time);
            verifier.verify_server_cert(&der(&certificate.pem), &[], &host, &[], time).is_ok()
        };
        let usual =
            ["east", "east-rw.shop.svc", "east-6.east.shop.svc", "east-0.east", "127.0.0.1"];
        let more = ["east-rw.shop.svc.eu.corp", "db.example.com", "2001:db8::7", "::1"];
        for host in usual.into_iter().chain(more) {
            assert!(is_good(host, now) && is_good(host, certificate.renew_at + 90 * DAY), "{host}");
        }
        assert!(!is_good("west", now) && !is_good("east", now + 2 * YEAR));
    }
}
