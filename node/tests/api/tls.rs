//! TLS for clients, and mutual TLS for peers.

use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use xashard_client::{Address, crypto_provider};

use crate::support::{
    ADMIN, APPLICATION, Api, CertificateAuthority, Signal, Site, TOKENS, eventually, form, member,
    put, raw_exchange,
};

const TLS: [&str; 6] = ["--tls-cert", "tls.crt", "--tls-key", "tls.key", "--tls-ca", "ca.crt"];

fn install(site: &Site, (certificate, key): (String, String)) {
    site.write("tls.crt", &certificate);
    site.write("tls.key", &key);
}

fn site_of(authority: &CertificateAuthority) -> Site {
    let mut site = Site::new();
    site.ca_pem = Some(authority.pem());
    site.write("ca.crt", authority.pem());
    install(&site, authority.issue("east"));
    site
}

fn flags() -> Vec<&'static str> {
    TLS.into_iter().chain(TOKENS).collect()
}

/// The status of the answer to an upgrade; `None` if the handshake is refused.
async fn knock(
    api: &Api,
    trusted: &CertificateAuthority,
    identity: Option<(String, String)>,
    token: &str,
) -> Option<u16> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(trusted.pem().as_bytes()).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions();
    let builder = builder.unwrap().with_root_certificates(roots);
    let config = match identity {
        None => builder.with_no_client_auth(),
        Some((certificate, key)) => {
            let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
            builder
                .with_client_auth_cert(
                    chain,
                    PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap(),
                )
                .unwrap()
        }
    };
    let address: Address = api.url.parse().unwrap();
    let mut stream = address.connect(Some(&Arc::new(config))).await.ok()?;
    let upgrade = "GET /v1/peer HTTP/1.1\r\nconnection: upgrade\r\nupgrade: xashard-peer";
    stream
        .write_all(format!("{upgrade}\r\nauthorization: Bearer {token}\r\n\r\n").as_bytes())
        .await
        .ok()?;
    let line = BufReader::new(stream).lines().next_line().await.ok()??;
    line.split(' ').nth(1)?.parse().ok()
}

#[tokio::test]
async fn a_peer_needs_the_admin_token_and_this_shards_certificate() {
    let (ours, theirs) = (CertificateAuthority::new("ours"), CertificateAuthority::new("theirs"));
    let mut site = site_of(&ours);
    let [api] = site.shard("east", &flags()).await;
    for (identity, token, status) in [
        (Some(ours.issue("east")), ADMIN, Some(101)),
        (Some(ours.issue("east")), APPLICATION, Some(403)),
        (Some(ours.issue("east")), "wrong", Some(401)),
        (Some(ours.issue("west")), ADMIN, Some(403)),
        (None, ADMIN, Some(403)),
        (Some(theirs.issue("east")), ADMIN, None),
    ] {
        assert_eq!(knock(&api, &ours, identity, token).await, status, "{token}");
    }
}

#[tokio::test]
async fn plain_http_is_told_to_use_tls() {
    let mut site = site_of(&CertificateAuthority::new("ours"));
    let api = site.start("east", &flags()).await;
    let answer = raw_exchange(&api, "GET /healthz HTTP/1.1\r\n\r\n").await;
    assert!(answer.starts_with("HTTP/1.1 400") && answer.contains("use https://"), "{answer}");
}

#[tokio::test]
async fn the_authority_and_the_certificate_rotate_while_requests_go_on() {
    let (old, new) = (CertificateAuthority::new("old"), CertificateAuthority::new("new"));
    let mut site = site_of(&old);
    let both = old.pem() + &new.pem();
    site.ca_pem = Some(both.clone());
    let mut replicas: Vec<Api> = site.shard::<3>("east", &flags()).await.into();
    let writer = replicas[1].with_token(APPLICATION);
    let await_all =
        async |signer: &CertificateAuthority, peer: &CertificateAuthority, status: Option<u16>| {
            for api in &replicas {
                eventually("the new files", async || {
                    writer.transact(json!([put("a", 1)])).await.ok();
                    knock(api, signer, Some(peer.issue("east")), ADMIN).await == status
                })
                .await;
            }
        };
    site.write("ca.crt", &both);
    await_all(&old, &new, Some(101)).await;
    install(&site, new.issue("east"));
    await_all(&new, &old, Some(101)).await;
    site.write("ca.crt", new.pem());
    await_all(&new, &old, None).await;

    // Only connections made now show that the replicas also dial with the new files.
    site.processes[2].signal(Signal::KILL);
    replicas[2] = site.start("east", &flags()).await;
    form(&replicas).await;
    assert_eq!(replicas[2].with_token(APPLICATION).value("a").await, Some(json!(1)));
}

#[tokio::test]
async fn a_member_with_another_shards_certificate_is_sent_nothing() {
    let authority = CertificateAuthority::new("ours");
    let mut site = site_of(&authority);
    let [primary] = site.shard("east", &flags()).await;
    let install_own = |site: &Site, (certificate, key): (String, String)| {
        site.write("own.crt", &certificate);
        site.write("own.key", &key);
    };
    install_own(&site, authority.issue("west"));
    let own = ["--tls-cert", "own.crt", "--tls-key", "own.key", "--tls-ca", "ca.crt"];
    let stranger = site.start("east", &[&own[..], &TOKENS].concat()).await;
    let pair = [primary.with_token(ADMIN), stranger.with_token(ADMIN)];
    let members = [member(&pair[0]).await, member(&pair[1]).await];
    pair[0].put("/v1/admin/members", json!({"members": members})).await.ok();
    eventually("the primary to refuse it", async || {
        site.processes[0].output().contains("is not valid for this shard's name")
    })
    .await;
    assert_eq!(pair[1].status().await["role"], "blank");

    install_own(&site, authority.issue("east"));
    eventually("it to join", async || pair[1].status().await["role"] != "blank").await;
}

#[tokio::test]
async fn pem_and_token_files_are_read_as_people_save_them() {
    let forms: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| text.lines().flat_map(|line| format!("    {line} \n").into_bytes()).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let authority = CertificateAuthority::new("ca");
    let (mut site, ca) = (site_of(&authority), authority.pem());
    let (certificate, key) = authority.issue("east");
    for saved in forms {
        site.write("tls.crt", saved(&certificate));
        site.write("tls.key", saved(&key));
        site.write("ca.crt", saved(&ca));
        site.write("admin-token", saved(ADMIN));
        let api = site.start("east", &flags()).await;
        let args = ["admin", "init", "--ca", "ca.crt", "--token-file", "admin-token"];
        let output = site.cli(&api, &args).await;
        assert!(output.status.success(), "{output:?}");
    }
    site.write("tls.key", key.replace("PRIVATE", "ENCRYPTED PRIVATE"));
    assert!(site.refusal(&flags()).await.contains("the private key is encrypted"));
    site.write("tls.crt", CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap());
    assert!(site.refusal(&flags()).await.contains("tls.crt: it is DER"));
}
