//! The status page in a real browser: `cargo test -p xashard --test status_page`. It needs Chromium.
//! With `SCREENSHOT=FILE` it also saves the picture that the docs show.

mod browser;

use std::process::Command;
use std::{env, fs};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;
use xashard_e2e::local::{Cluster, Ports, Process, Replica, eventually};

use crate::browser::Browser;

const BINARY: &str = env!("CARGO_BIN_EXE_xashard");

async fn prepare(replica: &Replica, xid: &str, keys: &[(&str, &str)], home: Value) {
    let put =
        |(table, key): &(&str, &str)| json!({"op": "put", "table": table, "key": key, "value": 1});
    let work =
        json!({"ops": Vec::from_iter(keys.iter().map(put)), "then": "prepare", "home": home});
    let (status, answer) =
        replica.http("POST", &format!("/v1/xa/{xid}/start"), &work.to_string()).await;
    assert_eq!(status, 200, "{answer}");
}

#[tokio::test]
async fn it_shows_members_branches_and_waiters_and_markup_stays_text() {
    let cluster = Cluster::builder(BINARY).start().await;
    let primary = cluster.primary("east").await;
    let mut browser = Browser::open(&primary.url).await;
    let text = browser.text_with("None.").await;
    assert!(cluster.replicas.iter().all(|replica| text.contains(&replica.url)), "{text}");

    prepare(primary, "order-17,east", &[("accounts", "ann"), ("orders", "17")], Value::Null).await;
    let home = json!({"shard": "west", "uid": "5f0c2a9e71d3b846"});
    prepare(primary, "order-18,east", &[("accounts", "bob")], home).await;
    let waiter = primary.clone();
    tokio::spawn(async move {
        let read = json!({"op": "get", "table": "accounts", "key": "ann"});
        let work = json!({"ops": [read], "lock_wait_ms": 80_000, "timeout_ms": 80_000});
        waiter.http("POST", "/v1/xa/refund-4/start", &work.to_string()).await
    });
    let text = browser.text_with("refund-4").await;
    for part in ["order-17,east", "accounts/ann", "orders/17", "external", "home west"] {
        assert!(text.contains(part), "no {part} in {text}");
    }
    if let Some(file) = env::var_os("SCREENSHOT") {
        let picture = browser.call("Page.captureScreenshot", json!({})).await;
        fs::write(file, BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap())
            .unwrap();
    }

    let (table, key) = ("<b>t</b>", "<img src=x onerror=\"document.title='run'\">&amp;");
    prepare(primary, "%3Cb%3Ex", &[(table, key)], json!({"shard": "west", "uid": "<i>"})).await;
    assert!(browser.text_with(&format!("{table}/{key}")).await.contains("0x3c623e78"));
    assert_eq!(browser.evaluate("document.querySelectorAll('b, i, img').length").await, 0);
    assert_eq!(browser.evaluate("document.title").await, format!("{} · xashard", primary.name));
    let foreign = "performance.getEntriesByType('resource').filter((it) => !it.name.startsWith(origin)).length";
    assert_eq!(browser.evaluate(foreign).await, 0);
}

#[tokio::test]
async fn it_asks_for_a_token_when_one_is_needed() {
    let (dir, ports) = (TempDir::new().unwrap(), Ports::claim());
    fs::write(dir.path().join("token"), "right").unwrap();
    let address = format!("127.0.0.1:{}", ports.first);
    let mut serve = Command::new(BINARY);
    serve.args(
        "serve --shard east --name east-0 --dir data --admin-token-file token --listen".split(' '),
    );
    let node = Process::spawn(serve.arg(&address).current_dir(&dir), &dir.path().join("log"));
    eventually("the replica", async || node.output().contains("listening").then_some(())).await;

    let mut browser = Browser::open(&format!("http://{address}")).await;
    assert!(!browser.text_with("needs a token").await.contains("east-0"));
    for (token, shown) in [("wrong", "not one of this shard's"), ("right", "east-0 · blank")] {
        browser.evaluate(&format!("token.value = '{token}'; login.requestSubmit()")).await;
        browser.text_with(shown).await;
    }
    let kept = "localStorage.length + sessionStorage.length + document.cookie + location.search";
    assert_eq!(browser.evaluate(kept).await, "0");
}
