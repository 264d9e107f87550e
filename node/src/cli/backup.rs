//! `xashard backup` and `xashard restore`.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::{Bytes, BytesMut};
use futures::{Stream, TryStreamExt};
use http::Response;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tokio::fs::{self, File};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use xashard_client::wire::{Role, Status};
use xashard_client::{Code, Endpoint, Error, refusal};

use super::output::or_dash;
use super::remote::{Remote, unreadable};
use crate::archive::Backup;

const READY_WAIT: Duration = Duration::from_secs(10);
const CHUNK_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct BackupOptions {
    /// Where to write it, or - for standard output. An older file is replaced only by a whole backup
    file: PathBuf,
}

#[derive(clap::Args)]
pub struct RestoreOptions {
    file: PathBuf,
    /// Take no writes until the shard has this many voters
    #[arg(long, default_value_t = 1)]
    replicas: usize,
}

pub async fn backup(remote: &Remote, BackupOptions { file }: BackupOptions) -> Result<()> {
    if file == Path::new("-") {
        return download(&remote.endpoint, &mut tokio::io::stdout()).await.map(drop);
    }
    let partial = file.with_added_extension(format!("{}.partial", std::process::id()));
    let saved = save(&remote.endpoint, &partial, &file).await;
    if saved.is_err() {
        let _ = fs::remove_file(&partial).await;
    }
    let (bytes, name) = (
        saved.with_context(|| format!("cannot write a backup to {}", file.display()))?,
        file.to_string_lossy(),
    );
    remote.output.show(&serde_json::json!({"file": name, "bytes": bytes}), || {
        format!("wrote {bytes} bytes to {name}")
    })
}

pub async fn restore(
    remote: &Remote,
    RestoreOptions { file, replicas }: RestoreOptions,
) -> Result<()> {
    let status = upload(&remote.endpoint, &file, replicas).await?;
    let (status, next) = await_start(&remote.endpoint, status, replicas).await;
    remote
        .output
        .show(&status, || format!("restored {} to {}\n{next}", file.display(), status.name))
}

/// A replica answers a restore before it has elected itself. Also says what comes next.
pub async fn await_start(
    replica: &Endpoint,
    mut status: Status,
    replicas: usize,
) -> (Status, String) {
    // The restore is done, whatever follows.
    let deadline = Instant::now() + READY_WAIT;
    while !status.ready && Instant::now() < deadline {
        tokio::time::sleep(READY_WAIT / 200).await;
        let asked = replica.clone().with_timeout(READY_WAIT).status().await;
        status = asked.unwrap_or(status);
    }
    let next = match (replicas, status.ready) {
        (2.., _) => format!(
            "takes writes once it has {replicas} voters: add the others with `xashard admin members`"
        ),
        (_, true) => "is ready".into(),
        (_, false) => "is still starting: see `xashard status`".into(),
    };
    let (shard, uid) = (&status.shard, or_dash(status.uid.as_ref()));
    let next = format!("shard {shard} has the new uid {uid}, and {next}");
    (status, next)
}

pub async fn upload(replica: &Endpoint, file: &Path, replicas: usize) -> Result<Status> {
    let source = File::open(file).await.map_err(|cause| unreadable(file, &cause))?;
    check_is_blank(replica).await?;
    let chunks = futures::stream::try_unfold(source, async |mut source: File| {
        let mut chunk = BytesMut::with_capacity(CHUNK_BYTES);
        let length = source.read_buf(&mut chunk).await?;
        std::io::Result::Ok((length > 0).then(|| (chunk.freeze(), source)))
    });
    let restored = upload_chunks(replica, chunks, replicas).await;
    restored.with_context(|| format!("cannot restore {}", file.display()))
}

/// A refusal in the middle of an upload would show as a broken connection.
pub async fn check_is_blank(replica: &Endpoint) -> Result<Status, Error> {
    let status = replica.status().await?;
    if status.role != Role::Blank {
        let refusal = format!("{} has data: restore onto a blank replica", status.name);
        return Err(Error::new(Code::Protocol, refusal));
    }
    Ok(status)
}

pub async fn upload_chunks(
    replica: &Endpoint,
    chunks: impl Stream<Item = std::io::Result<Bytes>> + Send + 'static,
    replicas: usize,
) -> Result<Status> {
    let request = http::Request::post(format!("/v1/admin/restore?replicas={replicas}"));
    let request = request.body(StreamBody::new(chunks.map_ok(Frame::data)))?;
    let (head, body) = replica.stream(request).await?.into_parts();
    let answer = body.collect().await.unwrap_or_default().to_bytes();
    if !head.status.is_success() {
        return Err(refusal(&Response::from_parts(head, answer)).into());
    }
    Ok(serde_json::from_slice(&answer).map_err(|_| {
        Error::outcome_unknown(
            "the answer was lost: see with `xashard status` whether the replica is still blank",
        )
    })?)
}

async fn save(replica: &Endpoint, partial: &Path, file: &Path) -> Result<usize> {
    let mut sink = File::options().write(true).create_new(true).mode(0o600).open(partial).await?;
    let bytes = download(replica, &mut sink).await?;
    sink.sync_all().await?;
    fs::rename(partial, file).await?;
    File::open(std::path::absolute(file)?.with_file_name("")).await?.sync_all().await?;
    Ok(bytes)
}

async fn download(replica: &Endpoint, sink: &mut (impl AsyncWrite + Unpin)) -> Result<usize> {
    let (mut backup, mut bytes) = (Backup::begin(replica).await?, 0);
    while let Some(chunk) = backup.next_chunk().await? {
        sink.write_all(&chunk).await?;
        bytes += chunk.len();
    }
    sink.flush().await?;
    Ok(bytes)
}
