//! The archive on a real S3 server, which `e2e/seaweedfs` fetches.

mod server;
mod valve;

use std::process::Output;

use xashard::archive::{now_us, time_text};
use xashard_client::wire::Request;
use xashard_client::{Json, Transport};
use xashard_e2e::local::{Archive, Bank, Builder, Cluster, eventually};

use self::server::{KEY_ID, SECRET, Server};
use self::valve::Valve;

const BINARY: &str = env!("CARGO_BIN_EXE_xashard");

fn two_shards(replicas: u16) -> Builder {
    Cluster::builder(BINARY).shards(&["east", "west"]).replicas(replicas)
}

async fn fill(cluster: &Cluster, rows: usize, bytes: usize) {
    let value = Json::of(&"x".repeat(bytes)).unwrap();
    for row in 0..rows {
        let put =
            Request::Put { table: "filler".into(), key: row.to_string(), value: value.clone() };
        eventually("a write", async || cluster.client().call("east", put.clone()).await.ok()).await;
    }
}

#[tokio::test]
async fn nothing_is_lost_or_torn_when_the_archiver_the_server_or_a_primary_dies_in_mid_upload() {
    let mut server = Server::start().await;
    let valve = Valve::before(server.port()).await;
    let archive = server.archive(&valve.url);
    let old =
        two_shards(3).env("XASHARD_SEGMENT_BYTES", "1048576").env("XASHARD_RETAIN_SEGMENTS", "1");
    let old = old.start().await;
    let url = &old.primary("east").await.url;
    // More than the buffers between a primary and the archiver hold.
    fill(&old, 60, 500_000).await;
    let mut bank = Bank::open(&old, 2);
    let mut moments = Vec::new();
    let mut note_moment = |bank: &Bank| moments.push((bank.acknowledged(), time_text(now_us())));

    let (archiver, ()) = tokio::join!(archive.start(url, &[]), valve.hold("/east/"));
    drop(archiver);
    valve.open();
    let (mut archiver, ()) = tokio::join!(archive.start(url, &[]), valve.hold("/east/"));
    old.primary("east").await.kill().await;
    valve.open();
    archiver.catch_up().await;
    assert!(archiver.process.output().contains("trying again"));

    for upload in ["/events/", "/marks/"] {
        valve.hold(upload).await;
        note_moment(&bank);
        drop(archiver);
        valve.open();
        archiver = archive.start(url, &[]).await;
    }
    valve.hold("/events/").await;
    old.primary("west").await.kill().await;
    valve.open();
    bank.wait_for(10).await;

    valve.hold("/events/").await;
    server.kill();
    valve.open();
    archiver.await_problem("s3://bucket/some/prefix/").await;
    // The shards go on, and keep more than they otherwise would.
    fill(&old, 12, 500_000).await;
    bank.wait_for(10).await;
    note_moment(&bank);
    server.restart().await;
    bank.close().await;
    archiver.catch_up().await;
    assert!(archiver.metric("failures_total").await > Some(0.0));
    assert!(archiver.metric("uploaded_bytes_total").await > Some(0.0));
    assert!(archiver.status().await["problem"].is_null());
    drop((archiver, old));

    archive.json("verify", &[]).await;
    assert_eq!(archive.json("list", &[]).await["spans"].as_array().unwrap().len(), 1);
    for (due, at) in &moments {
        let new = archive.restore(two_shards(1), Some(at)).await;
        bank.audit_at(&new.client(), due).await;
    }
    let new = archive.restore(two_shards(1), None).await;
    bank.audit_at(&new.client(), &bank.acknowledged()).await;
}

#[tokio::test]
async fn a_bucket_is_reached_by_https_and_pruned_and_no_refusal_shows_a_credential() {
    let (server, cluster) = tokio::join!(Server::start(), two_shards(1).start());
    let (endpoint, url) =
        (format!("https://127.0.0.1:{}", server.tls_port()), &cluster.replicas[0].url);
    let with = |name: &str, value: &str| {
        let mut archive = server.archive(&endpoint);
        let trusted = ("SSL_CERT_FILE".into(), server.file("tls.crt").display().to_string());
        archive.env.extend([trusted, (name.into(), value.into())]);
        archive
    };
    let archive = with("AWS_ALLOW_HTTP", "false");
    let first = archive.run_once(url).await;
    let archiver = archive.start(url, &["--base-every", "1s", "--retain", "1s"]).await;
    eventually("the first base to be removed", async || {
        fill(&cluster, 1, 10).await;
        (archiver.status().await["from"].as_str() > first["to"].as_str()).then_some(())
    })
    .await;
    drop(archiver);
    archive.json("verify", &[]).await;

    let stranger = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    std::fs::write(server.file("other.crt"), stranger.cert.pem()).unwrap();
    let with_password = format!("https://{KEY_ID}:{SECRET}@127.0.0.1:{}", server.tls_port());
    let mut elsewhere = with("AWS_REGION", "us-east-1");
    elsewhere.place = "s3://no-such-bucket".into();
    let refusals: [(Archive, i32, &str); 7] = [
        (with("AWS_SECRET_ACCESS_KEY", &format!("{SECRET}-wrong")), 4, "SignatureDoesNotMatch"),
        (with("AWS_ACCESS_KEY_ID", &format!("{KEY_ID}-wrong")), 4, "403"),
        (with("AWS_ACCESS_KEY_ID", &format!("{KEY_ID}\n")), 2, "a line end"),
        (with("AWS_ENDPOINT_URL", &with_password), 2, "without credentials"),
        (with("SSL_CERT_FILE", server.file("other.crt").to_str().unwrap()), 4, "certificate"),
        (with("SSL_CERT_FILE", "/dev/null"), 2, "CA certificates"),
        (elsewhere, 4, "NoSuchBucket"),
    ];
    for (archive, exit_code, words) in refusals {
        let Output { status, stdout, stderr } =
            archive.cli("run", &["--once", "--json", "--url", url]).await;
        let said = String::from_utf8([stdout, stderr].concat()).unwrap();
        assert!(status.code() == Some(exit_code) && said.contains(words), "{status}: {said}");
        assert!(!said.contains(KEY_ID) && !said.contains(SECRET), "{said}");
    }
}
