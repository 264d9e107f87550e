//! Messages both ways on one connection between peers.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Error, Result};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::mpsc;
use xashard_client::Stream;

use super::input::{Input, Inputs};
use super::peer_wire::{encode_message, read_message};
use crate::consensus::Message;
use crate::format::Greeting;

const QUEUED_MESSAGES: usize = 256;
const READ_BYTES: usize = 64 << 10;
const WRITE_BYTES: usize = 256 << 10;
const CHUNK_BYTES: usize = 64 << 10;

/// The driver's end of a connection. Dropping it ends the conversation.
pub struct Line {
    /// What the peer says of itself. Each connection has its own, which tells them apart.
    pub peer: Arc<Greeting>,
    queue: mpsc::Sender<Message>,
    activity: Arc<Activity>,
}

pub struct Conversation {
    pub peer: Arc<Greeting>,
    pub queue: mpsc::Receiver<Message>,
    activity: Arc<Activity>,
}

/// Why a peer that is alive may not have answered yet.
#[derive(Default)]
struct Activity {
    is_dialling: AtomicBool,
    has_moved: AtomicBool,
}

impl Line {
    pub fn new(peer: Greeting) -> (Self, Conversation) {
        let (peer, activity) = (Arc::new(peer), Arc::<Activity>::default());
        let (sender, queue) = mpsc::channel(QUEUED_MESSAGES);
        let line = Self { peer: peer.clone(), queue: sender, activity: activity.clone() };
        (line, Conversation { peer, queue, activity })
    }

    /// False if the message was dropped.
    pub fn send(&self, message: Message) -> bool {
        self.queue.try_send(message).is_ok()
    }

    pub fn is_of(&self, peer: &Arc<Greeting>) -> bool {
        Arc::ptr_eq(&self.peer, peer)
    }

    /// Whether it is dialling, or part of a long write has gone out since the last call. Short ones
    /// prove nothing: the socket's buffer takes them though nobody listens.
    pub fn take_progress(&self) -> bool {
        self.activity.has_moved.swap(false, Relaxed) || self.activity.is_dialling.load(Relaxed)
    }
}

impl Conversation {
    pub fn set_dialling(&self, is_dialling: bool) {
        self.activity.is_dialling.store(is_dialling, Relaxed);
    }

    /// Sends `first` and then what is queued, and passes on what the peer says, until no byte has
    /// come for `silence`. Tells why that ended.
    pub async fn run(
        &mut self,
        stream: Box<dyn Stream>,
        first: Option<Message>,
        silence: Duration,
        inputs: &Inputs,
    ) -> Error {
        let ((input, output), peer) = (tokio::io::split(stream), self.peer.clone());
        let Err(cause) = tokio::select! {
            biased;
            ended = self.speak(output, first) => ended,
            ended = listen(input, &peer, silence, inputs) => ended,
        };
        cause
    }

    async fn speak(
        &mut self,
        mut output: impl AsyncWrite + Unpin,
        first: Option<Message>,
    ) -> Result<Infallible> {
        let mut bytes = Vec::new();
        first.iter().try_for_each(|message| encode_message(message, &mut bytes))?;
        loop {
            while bytes.len() < WRITE_BYTES
                && let Ok(message) = self.queue.try_recv()
            {
                encode_message(&message, &mut bytes)?;
            }
            for chunk in bytes.chunks(CHUNK_BYTES) {
                output.write_all(chunk).await?;
                self.activity.has_moved.fetch_or(chunk.len() == CHUNK_BYTES, Relaxed);
            }
            output.flush().await?;
            bytes.clear();
            bytes.shrink_to(2 * WRITE_BYTES);
            encode_message(&self.queue.recv().await.context("the link was closed")?, &mut bytes)?;
        }
    }
}

async fn listen(
    input: impl AsyncRead + Unpin,
    peer: &Arc<Greeting>,
    silence: Duration,
    inputs: &Inputs,
) -> Result<Infallible> {
    let mut input = BufReader::with_capacity(READ_BYTES, input);
    loop {
        inputs.send(Input::Message(peer.clone(), read_message(&mut input, silence).await?)).ok();
    }
}
