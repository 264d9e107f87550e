//! Runs the calls of a batch side by side, and streams each answer as it comes: one call may wait
//! for a lock that is freed only once another call's answer has arrived.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::response::Response;
use futures::StreamExt;
use futures::stream::{self, FuturesUnordered};
use tokio::sync::mpsc;
use xashard_client::Error;
use xashard_client::limits::BATCH_CALLS;
use xashard_client::wire::{Batch, Call, CallAnswer, Request, Verb};

use super::admitted::{Admitted, REQUEST_LIMIT, RouteState};
use super::body::OP_BYTES;
use super::json::read_batch;
use super::response::{self, FREE_BYTES, JSON_STREAM};
use crate::budget::Share;
use crate::routing::{Requester, Served};

/// What a call takes while it runs, and its answer if that holds no values.
const CALL_BYTES: usize = 2 << 10;

pub async fn answer(mut admitted: Admitted) -> Response {
    let Admitted { state, connection, body, .. } = &mut admitted;
    let (calls, share) =
        match state.server.bodies.read(body, REQUEST_LIMIT, connection, parse).await {
            Ok(read) => read,
            Err(error) => return admitted.conclude(Err(error)),
        };
    let room = admitted.check_room(share.is_some());
    let Admitted { state, connection, requester, .. } = admitted;
    let held = Arc::new((share, state.server.in_flight.clone()));

    // In a task, the calls go on while the client reads slowly, and after it has gone.
    let (finished, mut groups) = mpsc::unbounded_channel();
    let (task_state, task_held) = (state.clone(), held.clone());
    tokio::spawn(async move {
        let running: FuturesUnordered<_> = (calls.into_iter().enumerate())
            .map(|(index, call)| run(&task_state, index, call, &requester, &room))
            .collect();
        let mut running = running.ready_chunks(BATCH_CALLS);
        while let Some(group) = running.next().await {
            finished.send(group).ok();
        }
        drop(task_held);
    });

    // The head waits for the first answers. As a rule those are all, and one write sends the whole.
    let first = groups.recv().await.unwrap_or_default();
    let primary_url = first.iter().find_map(|(_, served)| served.primary_url.clone());
    let client = connection.clone();
    // The client's time runs only while it has answers to read.
    let rest = stream::poll_fn(move |context| {
        let _until_the_last_answer = &held;
        let polled = groups.poll_recv(context);
        if polled.is_pending() {
            client.work()
        } else {
            client.await_client()
        }
        polled
    });
    let chunks = stream::iter([first]).chain(rest).then(move |group| {
        let (state, connection) = (state.clone(), connection.clone());
        async move {
            let (answers, share) = gather(group);
            Ok::<_, Infallible>(state.server.answers.encode(answers, share, &connection).await)
        }
    });
    response::forwarded(response::typed(JSON_STREAM, Body::from_stream(chunks)), primary_url)
}

/// A small answer is outside the budget for answers, but a batch has many, so it pays beforehand.
fn parse(body: &[u8]) -> Result<(Vec<Call>, usize), Error> {
    let Batch { calls } = read_batch(body)?;
    if calls.len() > BATCH_CALLS {
        let message = format!("the batch has {} calls: the limit is {BATCH_CALLS}", calls.len());
        return Err(Error::too_large(message));
    }
    let bytes = calls.iter().map(|call| match &call.verb {
        Verb::Start(work) | Verb::Ops(work) => {
            let reads = work.ops.iter().any(|op| !op.writes());
            work.ops.len() * OP_BYTES + if reads { FREE_BYTES } else { CALL_BYTES }
        }
        _ => CALL_BYTES,
    });
    let bytes = bytes.sum();
    Ok((calls, bytes))
}

async fn run(
    state: &RouteState,
    index: usize,
    Call { xid, verb }: Call,
    requester: &Requester,
    room: &Result<(), Error>,
) -> (usize, Served) {
    let request = Request::Xa(xid.clone(), verb);
    let served = match room {
        Err(error) if !request.frees_locks() => Err(error.clone()).into(),
        _ => state.server.dispatcher.answer(request, requester).await,
    };
    state.count(Some(&xid), requester.sender, served.result.as_ref());
    (index, served)
}

fn gather(group: Vec<(usize, Served)>) -> (Vec<CallAnswer>, Option<Share>) {
    let answer = |(index, Served { result, share, .. })| {
        (CallAnswer::new(index, result.and_then(TryInto::try_into)), share)
    };
    let (answers, shares): (_, Vec<_>) = group.into_iter().map(answer).unzip();
    (answers, shares.into_iter().flatten().reduce(Share::join))
}
