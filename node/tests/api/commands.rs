//! What commands print, and what they refuse to claim or to do.

use serde_json::{Value, json};

use crate::support::{HalfDone, Site, put};

const STEERING: [char; 5] = ['\u{1b}', '\u{9b}', '\u{202e}', '\u{2066}', '\u{2028}'];

#[tokio::test]
async fn no_command_prints_a_character_that_steers_the_terminal() {
    let mut site = Site::new();
    let [api] = site.shard("east", &["--log", "debug"]).await;
    let text = String::from_iter(STEERING);
    api.transact(json!([put(&text, &text)])).await.ok();
    api.prepare("x%C2%9B", json!([put(&text, 1)])).await;
    api.get("/v1/xa/\u{202e}").await;
    let commands: [&[&str]; 7] = [
        &["get", "t", &text],
        &["get", "\u{202e}", &text],
        &["scan", "t"],
        &["xa", "list"],
        &["xa", "show", "x%C2%9B"],
        &["xa", "show", "\u{202e}"],
        &["backup", &text],
    ];
    for args in commands {
        for args in [args, &[args, &["--json"]].concat()] {
            let output = site.cli(&api, args).await;
            let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(
                printed.contains("202e") && !printed.contains(STEERING),
                "{args:?} {printed:?}"
            );
        }
    }
    let value = site.cli(&api, commands[0]).await.stdout;
    assert_eq!(serde_json::from_slice::<Value>(&value).unwrap(), text);
    assert!(!site.processes[0].output().contains(STEERING));
}

#[tokio::test]
async fn restore_ends_by_saying_what_comes_next() {
    let mut site = Site::new();
    let [api] = site.shard("east", &[]).await;
    assert!(site.cli(&api, &["backup", "file"]).await.status.success());
    for (replicas, end) in [("1", "is ready\n"), ("3", "`xashard admin members`\n")] {
        let blank = site.start("east", &[]).await;
        let output = site.cli(&blank, &["restore", "file", "--replicas", replicas]).await;
        assert!(output.status.success() && output.stdout.ends_with(end.as_bytes()), "{output:?}");
    }
}

#[tokio::test]
async fn a_rollback_of_an_earlier_use_says_how_that_ended_and_spares_the_present_one() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let present = HalfDone::prepare(&east, &west, "a").await;
    let earlier = east.prepare("x", json!([put("b", 1)])).await;
    east.xa("x", "rollback", json!({})).await.ok();
    east.prepare("x", json!([put("b", 2)])).await;
    east.xa("x", "commit", json!({})).await.ok();
    for (xid, outcome) in [(&*present.xid, json!(null)), ("x", json!("rolled_back"))] {
        let args = ["xa", "rollback", xid, "--json", "--gtid", earlier.as_str().unwrap()];
        let said: Value = serde_json::from_slice(&site.cli(&east, &args).await.stdout).unwrap();
        assert_eq!((&said["code"], &said["last_outcome"]), (&json!("XAER_NOTA"), &outcome));
    }
    assert_eq!(present.outcome(&west).await, "undecided");
}

#[tokio::test]
async fn decisions_are_dropped_for_a_participant_only_once_nothing_of_it_is_left() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let half_done = HalfDone::prepare(&east, &west, "a").await;
    half_done.decide(&west).await;
    let uid = east.status().await["uid"].take();
    let drop = ["admin", "drop-decisions", uid.as_str().unwrap(), "--min-age-seconds", "0"];
    let refuses = async |site: &Site, cause: &str| {
        let output = site.cli(&west, &drop).await;
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(cause), "{said}");
        assert_eq!(half_done.outcome(&west).await, "committed");
    };
    refuses(&site, "still has the uid").await;

    assert!(site.cli(&east, &["backup", "file"]).await.status.success());
    let restored = site.start("east", &[]).await;
    assert!(site.cli(&restored, &["restore", "file"]).await.status.success());
    let point_to = async |url: &str| {
        let directory = json!({"shards": {"east": [url], "west": [west.url]}});
        for api in [&restored, &west] {
            api.put("/v1/admin/directory", directory.clone()).await.ok();
        }
    };
    point_to(&site.url(9)).await;
    refuses(&site, "cannot ask shard east").await;
    point_to(&restored.url).await;
    refuses(&site, "xashard resolve").await;

    assert!(site.cli(&restored, &["resolve"]).await.status.success());
    assert_eq!(restored.value("a").await, Some(json!(1)));
    assert!(site.cli(&west, &drop[..3]).await.status.success());
    assert_eq!(half_done.outcome(&west).await, "committed");
    assert!(site.cli(&west, &drop).await.status.success());
    assert_eq!(half_done.outcome(&west).await, "expired");
}
