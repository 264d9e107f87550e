//! Streams a backup out, and one in, without holding it in memory.

use axum::body::Body;
use axum::response::Response;
use futures::StreamExt;
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::time::timeout;
use xashard_client::Error;

use super::admitted::Admitted;
use super::body::next_chunk;
use super::connection::Connection;
use super::response::{self, BINARY};

const PIPE_BYTES: usize = 256 << 10;

/// A failure on the way breaks the connection, so the client cannot take a part for the whole.
pub async fn send(admitted: Admitted) -> Response {
    let (room, connection) = (admitted.check_room(true), admitted.connection.clone());
    let (server, requester) = (&admitted.state.server, &admitted.requester);
    let sending = async {
        room?;
        let turn = server.backups.clone().try_acquire_owned().map_err(|_| {
            Error::overloaded("the replica is sending too many backups: wait for one to end")
        })?;
        let chunks = server.dispatcher.backup(requester).await?.inspect(move |_| {
            let _until_the_last_chunk = &turn;
            connection.await_client();
        });
        Ok(response::typed(BINARY, Body::from_stream(chunks)))
    };
    let result = sending.await;
    admitted.conclude(result)
}

pub async fn restore(mut admitted: Admitted) -> Response {
    let room = admitted.check_room(true);
    let Admitted { state, connection, parameters, body, .. } = &mut admitted;
    let restoring = async {
        let replicas = room.and(parameters.number("replicas"))?.unwrap_or(1);
        let (reader, writer) = tokio::io::duplex(PIPE_BYTES);
        let restored = state.server.dispatcher.handle().restore(replicas, reader);
        tokio::pin!(restored);
        let status = tokio::select! {
            status = &mut restored => status,
            () = pump(body, writer, connection) => restored.await,
        };
        Ok(response::json(&state.server.dispatcher.levels.add_to(status?)))
    };
    let result = restoring.await;
    admitted.conclude(result)
}

/// A body that breaks or stalls just ends, and the replica finds the backup cut short.
async fn pump(body: &mut Body, mut pipe: DuplexStream, connection: &Connection) {
    while let Ok(Ok(Some(chunk))) = timeout(connection.read_timeout, next_chunk(body)).await {
        if pipe.write_all(&chunk).await.is_err() {
            return;
        }
    }
}
