//! Raising a shard's level. `tests/upgrade` has the cases that need an older program.

use serde_json::json;
use xashard_e2e::local::{Cluster, Signal, eventually};

use crate::support::{assert_fails, assert_sound, one_shard, run, run_json};

async fn wait_for_level(cluster: &Cluster, level: u32) {
    for replica in &cluster.replicas {
        let has_it =
            async || replica.endpoint.full_status().await.ok().filter(|it| it.level == level);
        eventually("the level to spread", has_it).await;
    }
}

#[tokio::test]
async fn a_shard_is_raised_only_when_asked_and_while_no_member_is_silent() {
    let cluster = one_shard().arg("--level=1").start().await;
    let (primary, others) = cluster.roles("east").await;
    let (_, status) = primary.http("GET", "/v1/status", "").await;
    assert_eq!([&status["level"], &status["supported_level"]], [1, 2]);

    others[0].signal(Signal::STOP).await;
    let (code, refusal) = others[1].http("POST", "/v1/admin/upgrade", "").await;
    others[0].signal(Signal::CONT).await;
    assert_eq!((code, &refusal["code"]), (409, &json!("XAER_PROTO")), "{refusal}");
    let named = format!("{} at {} does not answer", others[0].name, others[0].url);
    assert!(refusal["message"].as_str().unwrap().contains(&named), "{refusal}");
    assert_fails(cluster.cli(&["admin", "upgrade", "--level=3"]).await, 1, "supports only level 2");
    assert_eq!(primary.http("POST", "/v1/admin/upgrade", r#"{"level": 0}"#).await.0, 400);
    wait_for_level(&cluster, 1).await;

    let raised = run_json(&cluster, &["admin", "upgrade", "--url", &others[1].url]).await;
    assert_eq!(raised, json!({"previous_level": 1, "level": 2}));
    assert!(run(&cluster, &["admin", "upgrade"]).await.contains("at level 2 already"));
    assert_fails(cluster.cli(&["admin", "upgrade", "--level=1"]).await, 1, "cannot be lowered");

    others[0].wipe().await;
    wait_for_level(&cluster, 2).await;
    assert!(run(&cluster, &["status"]).await.contains("level     2"));
    assert_sound(cluster).await;
}

#[tokio::test]
async fn a_new_shard_starts_at_the_highest_level() {
    let cluster = one_shard().start().await;
    for replica in &cluster.replicas {
        assert_eq!(replica.endpoint.full_status().await.unwrap().level, 2);
    }
    let request = http::Request::get("/metrics").body(Default::default()).unwrap();
    let metrics = cluster.replicas[0].endpoint.send(request).await.unwrap().into_body();
    assert!(String::from_utf8_lossy(&metrics).contains("xashard_level{shard=\"east\"} 2"));
}
