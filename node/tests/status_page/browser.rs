//! Headless Chromium, driven over its debugging pipe.

use std::env;
use std::process::Stdio;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Split};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use xashard_e2e::local::eventually;

const FLAGS: &str = "--headless --remote-debugging-pipe --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --window-size=1120,680";

pub struct Browser {
    _process: Child,
    commands: ChildStdin,
    answers: Split<BufReader<ChildStdout>>,
    session: Option<Value>,
    _profile: TempDir,
}

impl Browser {
    /// Runs `chromium`, or the program that `CHROMIUM` names.
    pub async fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        let mut command = Command::new("sh");
        // The pipe is the file descriptors 3 and 4.
        command.args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#]);
        command
            .arg(env::var("CHROMIUM").unwrap_or("chromium".into()))
            .args(FLAGS.split_whitespace());
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut process = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let commands = process.stdin.take().unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap()).split(0);
        let mut browser =
            Self { _process: process, commands, answers, session: None, _profile: profile };

        let target = browser.call("Target.createTarget", json!({"url": "about:blank"})).await;
        let attach = json!({"targetId": target["targetId"], "flatten": true});
        browser.session =
            Some(browser.call("Target.attachToTarget", attach).await["sessionId"].take());
        browser.call("Page.navigate", json!({"url": url})).await;
        browser
    }

    pub async fn call(&mut self, method: &str, params: Value) -> Value {
        let mut command = json!({"id": 1, "method": method, "params": params});
        if let Some(session) = &self.session {
            command["sessionId"] = session.clone();
        }
        let gone = "Chromium does not run: install it, or name it in CHROMIUM";
        self.commands.write_all(format!("{command}\0").as_bytes()).await.expect(gone);
        loop {
            let message =
                tokio::time::timeout(Duration::from_secs(90), self.answers.next_segment());
            let message = message.await.expect(gone).expect(gone).expect(gone);
            let mut message: Value = serde_json::from_slice(&message).unwrap();
            if message["id"] == 1 {
                assert_eq!(message["error"], Value::Null, "{method}");
                return message["result"].take();
            }
        }
    }

    pub async fn evaluate(&mut self, script: &str) -> Value {
        let params = json!({"expression": script, "returnByValue": true});
        self.call("Runtime.evaluate", params).await["result"]["value"].take()
    }

    /// All visible text, once it holds `part`.
    pub async fn text_with(&mut self, part: &str) -> String {
        eventually(part, async || {
            let text = self.evaluate("document.body.innerText").await;
            text.as_str().filter(|text| text.contains(part)).map(str::to_owned)
        })
        .await
    }
}
