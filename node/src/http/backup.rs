//! Streams a backup out, and one in, without holding it in memory.

use std::sync::Arc;

use futures::StreamExt;
use hyper::body::Incoming;
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::time::timeout;
use xashard_client::Error;

use super::body::next_chunk;
use super::connection::Connection;
use super::response::{self, BINARY, Response};
use crate::routing::{Caller, Service};
use crate::runtime::Handle;

const PIPE_BYTES: usize = 256 << 10;

/// A failure on the way breaks the connection, so the client cannot take a part for the whole.
pub async fn send(
    service: &Service,
    caller: Caller,
    connection: &Arc<Connection>,
) -> Result<Response, Error> {
    let connection = connection.clone();
    let chunks = service.backup(caller).await?.inspect(move |_| connection.await_client());
    Ok(response::streamed(BINARY, chunks))
}

pub async fn restore(
    handle: &Handle,
    replicas: usize,
    body: &mut Incoming,
    connection: &Connection,
) -> Result<Response, Error> {
    let (reader, writer) = tokio::io::duplex(PIPE_BYTES);
    let restored = handle.restore(replicas, reader);
    tokio::pin!(restored);
    let status = tokio::select! {
        status = &mut restored => status,
        () = pump(body, writer, connection) => restored.await,
    };
    Ok(response::json(&status?))
}

/// A body that breaks or stalls just ends, and the replica finds the backup cut short.
async fn pump(body: &mut Incoming, mut pipe: DuplexStream, connection: &Connection) {
    while let Ok(Ok(Some(chunk))) = timeout(connection.read_timeout, next_chunk(body)).await {
        if pipe.write_all(&chunk).await.is_err() {
            return;
        }
    }
}
