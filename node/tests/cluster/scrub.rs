//! Rot under a running replica is found though no request reads it.

use std::fs;
use std::os::unix::fs::FileExt;

use xashard_client::{Access, Endpoint};
use xashard_e2e::local::eventually;

use crate::lone::Lone;
use crate::support::BINARY;

#[tokio::test]
async fn the_scrub_counts_its_passes_and_stops_a_replica_whose_file_rots() {
    let parent = tempfile::tempdir().unwrap();
    let mut lone = Lone::start(parent.path(), "east-0", &["--segment-bytes", "65536"]).await;
    let endpoint = Endpoint::new(&lone.url, &Access::default()).unwrap();
    eventually("a whole pass", async || {
        let request = http::Request::get("/metrics").body(Default::default()).unwrap();
        let metrics =
            String::from_utf8(endpoint.send(request).await.ok()?.into_body().into()).ok()?;
        let value = |name: &str| -> Option<u64> {
            metrics.lines().find(|line| line.starts_with(name))?.rsplit(' ').next()?.parse().ok()
        };
        (value("xashard_scrubs_total")? > 0 && value("xashard_scrubbed_bytes_total")? > 65_536)
            .then_some(())
    })
    .await;

    let dir = parent.path().join("east-0");
    let rotten = dir.join("checkpoint");
    fs::File::options().write(true).open(&rotten).unwrap().write_all_at(b"E", 21).unwrap();
    let is_named = |output: &str| output.contains(rotten.to_str().unwrap());
    assert_eq!(lone.process.wait().await.code(), Some(1));
    assert!(is_named(&lone.process.output()), "{}", lone.process.output());
    let verified = std::process::Command::new(BINARY).arg("verify").arg(dir).output().unwrap();
    assert!(!verified.status.success() && is_named(&String::from_utf8_lossy(&verified.stderr)));
}
