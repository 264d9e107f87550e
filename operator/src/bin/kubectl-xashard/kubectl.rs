//! Runs `kubectl`, and reads what it prints.

use std::io::{self, Write};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

const POLL: Duration = Duration::from_millis(300);
const PRIMARY_WAIT: Duration = Duration::from_secs(3);
const ANY_WAIT: Duration = Duration::from_secs(15);
const NO_KUBECTL: &str = "cannot run kubectl: install it, and put it on the PATH";

#[derive(clap::Args)]
#[command(next_help_heading = "As for kubectl")]
pub struct Kubectl {
    /// The namespace of the Shard
    #[arg(long, short, global = true)]
    namespace: Option<String>,
    /// The context in the kubeconfig
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<String>,
    /// The user to act as
    #[arg(long = "as", global = true, value_name = "USER")]
    user: Option<String>,
}

impl Kubectl {
    /// Gives what it printed.
    pub fn run(&self, arguments: &[&str], input: &str) -> Result<String> {
        let mut command = self.command(arguments);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().context(NO_KUBECTL)?;
        // If it reads nothing it has failed, and its status says so.
        child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
        let output = child.wait_with_output()?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    /// Lets it print for itself.
    pub fn show(&self, arguments: &[&str]) -> Result<()> {
        let status = self.command(arguments).status().context(NO_KUBECTL)?;
        ensure!(status.success(), "kubectl {} failed, as it says above", arguments[0]);
        Ok(())
    }

    pub fn get(&self, plural: &str, name: &str) -> Result<Value> {
        let object = format!("{plural}.xashard.io/{name}");
        Ok(serde_json::from_str(&self.run(&["get", &object, "--output=json"], "")?)?)
    }

    /// Gives the object once it passes `is_done`, or as it is when the time is up.
    pub fn watch(
        &self,
        plural: &str,
        name: &str,
        seconds: u32,
        is_done: impl Fn(&Value) -> bool,
    ) -> Result<Value> {
        let deadline = Instant::now() + Duration::from_secs(seconds.into());
        loop {
            let object = self.get(plural, name)?;
            if is_done(&object) || Instant::now() >= deadline {
                return Ok(object);
            }
            sleep(POLL);
        }
    }

    /// Runs the command line in one of the shard's pods, which has the CA and a token.
    pub fn xashard(&self, shard: &Value, arguments: &[&str]) -> Result<()> {
        self.show(&[&in_pod(&self.answering_pod(shard)?)[..], arguments].concat())
    }

    /// The primary if it answers soon, or else any. A command in a pod on a dead node would hang.
    fn answering_pod(&self, shard: &Value) -> Result<String> {
        let name = text(&shard["metadata"]["name"]);
        let primary = shard["status"]["primary"].as_str();
        let mut probes = Vec::new();
        for ordinal in 0..shard["spec"]["replicas"].as_u64().unwrap_or(1).max(1) {
            let pod = format!("{name}-{ordinal}");
            let mut probe = self.command(&[&in_pod(&pod)[..], &["--version"]].concat());
            let probe = probe.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
            probes.push((pod, probe.context(NO_KUBECTL)?));
        }
        let began = Instant::now();
        let (found, is_silent) = loop {
            sleep(POLL / 10);
            let ends =
                probes.iter_mut().map(|(pod, probe)| (&**pod, probe.try_wait().ok().flatten()));
            let mut ends = Vec::from_iter(ends);
            ends.sort_by_key(|(pod, _)| Some(*pod) != primary);
            let answered = ends.iter().find(|(_, end)| end.is_some_and(|end| end.success()));
            let awaits_primary =
                Some(ends[0].0) == primary && ends[0].1.is_none() && began.elapsed() < PRIMARY_WAIT;
            let is_silent = ends.iter().any(|(_, end)| end.is_none());
            if (answered.is_some() && !awaits_primary) || !is_silent || began.elapsed() > ANY_WAIT {
                break (answered.map(|(pod, _)| pod.to_string()), is_silent);
            }
        };
        for (_, mut probe) in probes {
            probe.kill().and_then(|()| probe.wait()).ok();
        }
        ensure!(found.is_some() || !is_silent, "no pod of Shard {name} answers: check their nodes");
        // If all refused, the command itself shows kubectl's reason.
        Ok(found.unwrap_or_else(|| format!("{name}-0")))
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let flags = [
            ("namespace", &self.namespace),
            ("context", &self.context),
            ("kubeconfig", &self.kubeconfig),
            ("as", &self.user),
        ];
        let given =
            flags.iter().filter_map(|(flag, it)| Some(format!("--{flag}={}", it.as_ref()?)));
        let mut command = Command::new("kubectl");
        command.args(given).args(arguments);
        command
    }
}

fn in_pod(pod: &str) -> [&str; 5] {
    ["exec", pod, "--container=xashard", "--", "/xashard"]
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// A reader such as `head` may have all that it wants, which is no failure.
pub fn say(line: &str) {
    writeln!(io::stdout(), "{}", printable(line)).ok();
}

/// With escapes for whatever could steer a terminal, but for line ends.
pub fn printable(text: &str) -> String {
    let escaped = |letter: char| match letter {
        '\n' | '"' | '\'' | '\\' => letter.to_string(),
        _ => letter.escape_debug().to_string(),
    };
    text.chars().map(escaped).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_from_the_cluster_cannot_steer_the_terminal() {
        assert_eq!(super::printable("é \"a\"\x1b[2J\u{202e}"), r#"é "a"\u{1b}[2J\u{202e}"#);
    }
}
