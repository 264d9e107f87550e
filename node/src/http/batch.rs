//! Runs the calls of a batch side by side, and streams each answer as it comes: one call may wait
//! for a lock that is freed only once another call's answer has arrived.

use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures::stream::{self, FuturesUnordered};
use futures::{Stream, StreamExt};
use hyper::body::Incoming;
use xashard_client::Error;
use xashard_client::limits::BATCH_CALLS;
use xashard_client::wire::{Batch, Call, CallAnswer, Request};

use super::connection::Connection;
use super::json::read_batch;
use super::response::{self, JSON_STREAM, Response};
use super::route::REQUEST_LIMIT;
use super::server::Server;
use crate::routing::{Caller, Served};

pub async fn answer(
    server: &Arc<Server>,
    caller: Caller,
    body: &mut Incoming,
    connection: &Arc<Connection>,
) -> Result<Response, Error> {
    let (Batch { calls }, share) =
        server.read_body(body, REQUEST_LIMIT, connection, read_batch).await?;
    if calls.len() > BATCH_CALLS {
        return Err(Error::too_large(format!(
            "the batch has {} calls: the limit is {BATCH_CALLS}",
            calls.len()
        )));
    }

    let running: FuturesUnordered<_> = (calls.into_iter().enumerate())
        .map(|(index, call)| run(server.clone(), index, call, caller))
        .collect();
    let mut groups = running.ready_chunks(BATCH_CALLS);
    // The head waits for the first answers. As a rule those are all, and one write sends the whole.
    let first = groups.next().await.unwrap_or_default();
    let primary_url = first.iter().find_map(|(_, served)| served.primary_url.clone());
    let held = (share, server.in_flight.clone());
    let chunks = stream::iter([first]).chain(groups).map(move |group| {
        let _until_the_last_answer = &held;
        Ok(encode(group))
    });
    let response = response::streamed(JSON_STREAM, timed(chunks, connection.clone()));
    Ok(response::forwarded(response, primary_url))
}

async fn run(server: Arc<Server>, index: usize, call: Call, caller: Caller) -> (usize, Served) {
    let Call { xid, verb } = call;
    let served = server.service.answer(Request::Xa(xid.clone(), verb), caller).await;
    server.count("batch", Some(&xid), caller.sender, served.result.as_ref());
    (index, served)
}

fn encode(group: Vec<(usize, Served)>) -> Bytes {
    let mut bytes = Vec::with_capacity(128 * group.len());
    for (index, served) in group {
        let answer = CallAnswer::new(index, served.result.and_then(TryInto::try_into));
        response::write_json(&mut bytes, &answer);
    }
    bytes.into()
}

/// The client's time runs only while it has answers to read.
fn timed<S: Stream + Unpin>(
    mut chunks: S,
    connection: Arc<Connection>,
) -> impl Stream<Item = S::Item> {
    stream::poll_fn(move |context| {
        let polled = chunks.poll_next_unpin(context);
        match polled {
            Poll::Pending => connection.work(),
            Poll::Ready(_) => connection.await_client(),
        }
        polled
    })
}
