//! `xashard transact`, and the commands that begin and end a transaction in several requests.

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use serde::Deserialize;
use serde::de::IgnoredAny;
use xashard_client::limits::REQUEST_BYTES;
use xashard_client::wire::{Answer, Begin, Begun, FullOp, FullTransact, OpResult, Request};
use xashard_client::{Code, Error};

use super::failover::{Failover, Patience, Repeatable};
use super::input::{Input, Objects, Text, at_line};
use super::output::table;
use super::remote::Remote;
use super::snapshot::AtSnapshot;

const SHAPE: &str = r#"ops such as {"op": "put", "table": "t", "key": "k", "value": 1}"#;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    input: Input,
    /// The shard of the ops that name none, if that is not the one at --url
    #[arg(long, value_name = "NAME")]
    shard: Option<String>,
    /// How long to wait for locks
    #[arg(long, value_name = "MS")]
    lock_wait_ms: Option<u64>,
    /// Run the ops in this transaction, which `begin` printed, and do not commit
    #[arg(long = "in", value_name = "ID", conflicts_with_all = ["idempotency_key", "lock_wait_ms", "snapshot"])]
    within: Option<String>,
    #[command(flatten)]
    at: AtSnapshot,
    #[command(flatten)]
    repeatable: Repeatable,
}

#[derive(clap::Args)]
pub struct BeginOptions {
    /// How long it may live before it is rolled back
    #[arg(long, value_name = "MS")]
    timeout_ms: Option<u64>,
    /// How long its ops may wait for locks
    #[arg(long, value_name = "MS")]
    lock_wait_ms: Option<u64>,
}

#[derive(clap::Args)]
pub struct EndOptions {
    /// What `begin` printed
    id: String,
    #[command(flatten)]
    patience: Patience,
}

/// The ops of a file.
#[derive(Default)]
struct Script {
    transact: FullTransact,
    /// Where each op starts. Empty if the file is a request's body.
    lines: Vec<u64>,
}

/// Tells a request's body from an op.
#[derive(Deserialize)]
struct Probe {
    ops: Option<IgnoredAny>,
}

pub async fn run(remote: &Remote, options: Options) -> Result<()> {
    let Options { input, shard, lock_wait_ms, within, at, repeatable } = options;
    let script = input.open(&ProgressBar::hidden()).and_then(Script::read);
    let Script { mut transact, lines } =
        script.with_context(|| format!("ran nothing from {}", input.name()))?;
    transact.lock_wait_ms = lock_wait_ms.or(transact.lock_wait_ms);
    for full in &mut transact.ops {
        full.op.shard = full.op.shard.take().or_else(|| shard.clone());
    }
    let ops = transact.ops.clone();
    let answer = if let Some(id) = &within {
        run_within(remote, id, transact).await
    } else {
        let (transact, scans) = transact.split();
        repeatable.send(remote, Request::Transact(transact), at.add_to(scans.into())).await
    };
    let answer = answer.map_err(|error| match error.op.and_then(|op| lines.get(op)) {
        Some(line) => anyhow::Error::from(error).context(format!("the op on line {line} failed")),
        None => error.into(),
    })?;
    let results = results_table(&ops, answer.results.as_deref().unwrap_or_default());
    let done = match (within, at.snapshot) {
        (Some(_), _) => "not committed yet",
        (_, Some(_)) => "read at one instant",
        _ => "committed",
    };
    remote.output.done(&answer, &(results + done))
}

async fn run_within(remote: &Remote, id: &str, transact: FullTransact) -> Result<Answer, Error> {
    if transact.lock_wait_ms.is_some() {
        return Err(Error::invalid("with --in, `lock_wait_ms` is for `xashard begin`: move it"));
    }
    match remote.endpoint.run(id, transact.ops).await {
        Ok(results) => Ok(Answer { results: Some(results), ..Answer::default() }),
        Err(error) if error.is_outcome_unknown() => Err(error.with(|error| {
            error.message += ". The ops may have run, so do not repeat them: use `xashard rollback`"
        })),
        Err(error) => Err(error),
    }
}

pub async fn begin(remote: &Remote, options: BeginOptions) -> Result<()> {
    let id = remote.endpoint.begin(&Begin::new(options.timeout_ms, options.lock_wait_ms)).await?;
    remote.output.show(&Begun::new(id.clone()), || id)
}

pub async fn commit(remote: &Remote, EndOptions { id, patience }: EndOptions) -> Result<()> {
    let shard = Failover::new(remote, patience).await?;
    let answer = shard.insist_until(Code::is_rollback, async |replica| replica.commit(&id).await);
    remote.output.done(&answer.await?, "committed")
}

pub async fn rollback(remote: &Remote, EndOptions { id, patience }: EndOptions) -> Result<()> {
    let shard = Failover::new(remote, patience).await?;
    let has_committed = |code| code == Code::Protocol;
    let answer = shard.insist_until(has_committed, async |replica| replica.rollback(&id).await);
    remote.output.done(&answer.await?, "rolled back")
}

impl Script {
    fn read(text: Text) -> Result<Self, Error> {
        let mut objects = Objects::new(text, REQUEST_BYTES);
        let (mut script, mut bytes, mut is_body) = (Self::default(), 0, false);
        while let Some(object) = objects.next()? {
            let is_first = bytes == 0;
            bytes += object.text.len();
            is_body |= object.parse::<Probe>(SHAPE)?.ops.is_some();
            if bytes > REQUEST_BYTES {
                let problem = format!(
                    "the ops pass the limit of {REQUEST_BYTES} bytes: split them, or use `xashard import`"
                );
                return Err(at_line(object.line, problem));
            } else if is_body && !is_first {
                let problem = r#"{"ops": […]} must be alone in its file: put all the ops in it"#;
                return Err(at_line(object.line, problem));
            } else if is_body {
                script.transact = object.parse(SHAPE)?;
            } else {
                script.transact.ops.push(object.parse(SHAPE)?);
                script.lines.push(object.line);
            }
        }
        if script.transact.ops.is_empty() {
            return Err(Error::invalid(format!("it has no ops: write {SHAPE}")));
        }
        Ok(script)
    }
}

/// What the ops read, as whole lines. Empty if they only wrote.
fn results_table(ops: &[FullOp], results: &[OpResult]) -> String {
    let mut rows = Vec::new();
    for (number, (FullOp { op, .. }, result)) in ops.iter().zip(results).enumerate() {
        let mut add = |key: &str, value: &str| {
            rows.push([&number.to_string(), &op.table, key, value].map(String::from));
        };
        let key = op.action.key().unwrap_or_default();
        match result {
            OpResult { value: Some(value), .. } => add(key, value.as_str()),
            OpResult { found: Some(false), .. } => add(key, "(absent)"),
            OpResult { rows: Some(found), more, .. } => {
                found.iter().for_each(|row| add(&row.key, row.value.as_str()));
                if *more == Some(true) {
                    add("", "(more rows follow)");
                } else if found.is_empty() {
                    add("", "(no rows)");
                }
            }
            _ => {}
        }
    }
    if rows.is_empty() {
        String::new()
    } else {
        table(["OP", "TABLE", "KEY", "VALUE"], rows) + "\n"
    }
}
