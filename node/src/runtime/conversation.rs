//! Raft's messages on one connection: requests from the end that dialled, and their responses.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Error, Result};
use raft::eraftpb::Message;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::mpsc;
use tokio::time::timeout;
use xashard_client::Stream;

use super::input::{Input, Inputs};
use super::peer_wire::{Greeting, encode_message, read_message};

pub const QUEUED_MESSAGES: usize = 256;
const READ_BYTES: usize = 64 << 10;
const WRITE_BYTES: usize = 256 << 10;
/// The end that dialled closes a connection that it has not used for half this long.
const SILENCE: Duration = Duration::from_secs(120);

/// Sends `first` and then what is queued, and passes on what `peer` says. Tells why that ended.
pub async fn converse(
    stream: Box<dyn Stream>,
    peer: &Arc<Greeting>,
    first: Option<Message>,
    queue: &mut mpsc::Receiver<Message>,
    inputs: &Inputs,
) -> Error {
    let (input, output) = tokio::io::split(stream);
    let Err(cause) = tokio::select! {
        biased;
        ended = speak(output, first, queue) => ended,
        ended = listen(input, peer, inputs) => ended,
    };
    cause
}

async fn speak(
    mut output: impl AsyncWrite + Unpin,
    first: Option<Message>,
    queue: &mut mpsc::Receiver<Message>,
) -> Result<Infallible> {
    let mut bytes = Vec::new();
    first.iter().try_for_each(|message| encode_message(message, &mut bytes))?;
    loop {
        while bytes.len() < WRITE_BYTES
            && let Ok(message) = queue.try_recv()
        {
            encode_message(&message, &mut bytes)?;
        }
        output.write_all(&bytes).await?;
        output.flush().await?;
        bytes.clear();
        bytes.shrink_to(2 * WRITE_BYTES);
        encode_message(&queue.recv().await.context("the link was closed")?, &mut bytes)?;
    }
}

async fn listen(
    input: impl AsyncRead + Unpin,
    peer: &Arc<Greeting>,
    inputs: &Inputs,
) -> Result<Infallible> {
    let mut input = BufReader::with_capacity(READ_BYTES, input);
    loop {
        let message = timeout(SILENCE, read_message(&mut input)).await.context("it went silent")?;
        inputs.send(Input::Message(peer.clone(), message?)).ok();
    }
}
