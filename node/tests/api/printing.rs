//! What the command line and the logs make of users' text.

use serde_json::{Value, json};

use crate::support::{Site, put};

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
        &["xa", "show", &text],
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
