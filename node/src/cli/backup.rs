//! `xashard backup` and `xashard restore`.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::{Bytes, BytesMut};
use http::Response;
use http_body_util::{BodyExt, Empty, StreamBody};
use hyper::body::{Frame, Incoming};
use tokio::fs::{self, File};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use xashard_client::wire::{Role, Status};
use xashard_client::{Code, Endpoint, Error, refusal};

use super::output::or_dash;
use super::remote::{Remote, unreadable};

const READY_WAIT: Duration = Duration::from_secs(10);
const CHUNK_BYTES: usize = 256 << 10;
/// A backup begins with a checkpoint, which may take a while.
const SILENCE_LIMIT: Duration = Duration::from_secs(120);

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
    let mut status = upload(&remote.endpoint, &file, replicas).await?;
    // The replica answers before it has elected itself. The restore is done, whatever follows.
    let deadline = Instant::now() + READY_WAIT;
    while !status.ready && Instant::now() < deadline {
        tokio::time::sleep(READY_WAIT / 200).await;
        let asked = remote.endpoint.clone().with_timeout(READY_WAIT).status().await;
        status = asked.unwrap_or(status);
    }
    let Status { shard, name, uid, ready, .. } = &status;
    let next = match (replicas, ready) {
        (2.., _) => format!(
            "takes writes once it has {replicas} voters: add the others with `xashard admin members`"
        ),
        (_, true) => "is ready".into(),
        (_, false) => "is still starting: see `xashard status`".into(),
    };
    let (file, uid) = (file.display(), or_dash(uid.as_ref()));
    remote.output.show(&status, || {
        format!("restored {file} to {name}\nshard {shard} has the new uid {uid}, and {next}")
    })
}

pub async fn upload(replica: &Endpoint, file: &Path, replicas: usize) -> Result<Status> {
    let source = File::open(file).await.map_err(|cause| unreadable(file, &cause))?;
    // A refusal in the middle of an upload would show as a broken connection.
    let Status { name, role, .. } = replica.status().await?;
    if role != Role::Blank {
        return Err(Error::new(
            Code::Protocol,
            format!("{name} has data: restore onto a blank replica"),
        )
        .into());
    }
    let chunks = futures::stream::try_unfold(source, async |mut source: File| {
        let mut chunk = BytesMut::with_capacity(CHUNK_BYTES);
        let length = source.read_buf(&mut chunk).await?;
        std::io::Result::Ok((length > 0).then(|| (Frame::data(chunk.freeze()), source)))
    });
    let request = http::Request::post(format!("/v1/admin/restore?replicas={replicas}"));
    let restored = async {
        let body = accepted(replica.stream(request.body(StreamBody::new(chunks))?).await?).await?;
        let answer = body.collect().await.unwrap_or_default().to_bytes();
        anyhow::Ok(serde_json::from_slice(&answer).map_err(|_| {
            Error::outcome_unknown(
                "the answer was lost: see with `xashard status` whether the replica is still blank",
            )
        })?)
    };
    restored.await.with_context(|| format!("cannot restore {}", file.display()))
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
    let broke = |cause: &dyn std::fmt::Display| {
        Error::unavailable(format!("the backup broke off ({cause}): run it again"))
    };
    let request = http::Request::get("/v1/admin/backup").body(Empty::<Bytes>::new())?;
    let response = tokio::time::timeout(SILENCE_LIMIT, replica.stream(request)).await;
    let mut body =
        accepted(response.map_err(|cause| broke(&cause))?.map_err(|cause| broke(&cause.message))?)
            .await?;
    let mut bytes: usize = 0;
    while let Some(frame) =
        tokio::time::timeout(SILENCE_LIMIT, body.frame()).await.map_err(|cause| broke(&cause))?
    {
        let chunk = frame.map_err(|cause| broke(&cause))?.into_data().unwrap_or_default();
        sink.write_all(&chunk).await?;
        bytes += chunk.len();
    }
    sink.flush().await?;
    Ok(bytes)
}

async fn accepted(response: Response<Incoming>) -> Result<Incoming> {
    let (head, body) = response.into_parts();
    if head.status.is_success() {
        return Ok(body);
    }
    Err(refusal(&Response::from_parts(head, body.collect().await.unwrap_or_default().to_bytes()))
        .into())
}
