//! The connections on which this replica sends to its peers.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::future::BoxFuture;
use raft::eraftpb::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use xashard_client::Stream;
use xashard_client::wire::MemberId;

use super::input::{Input, Inputs};
use super::peer_wire::{Greeting, encode_message, read_verdict};

/// Connects to a member's URL, proves that this is a peer, and upgrades the connection.
pub type Dial =
    Arc<dyn Fn(String) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> + Send + Sync>;

const QUEUED_MESSAGES: usize = 256;
const WRITE_BYTES: usize = 256 << 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const REDIAL_PAUSE: Duration = Duration::from_millis(100);
/// After a partition TCP backs off for minutes, and a moved pod never answers. A new connection is quicker.
const UNANSWERED: Duration = Duration::from_secs(3);
const UNUSED: Duration = Duration::from_secs(60);

struct Link {
    url: String,
    uid: Option<Arc<str>>,
    queue: mpsc::Sender<Message>,
    task: tokio::task::AbortHandle,
    last_sent: Instant,
    /// When it first sent something since it last heard from the member.
    unanswered_since: Option<Instant>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub struct Links {
    pub dial: Dial,
    inputs: Inputs,
    links: BTreeMap<MemberId, Link>,
}

impl Links {
    pub fn new(dial: Dial, inputs: Inputs) -> Self {
        Self { dial, inputs, links: BTreeMap::new() }
    }

    /// Whether the link to `to` is there, and made for this address and uid.
    pub fn is_current(&self, to: MemberId, url: &str, uid: Option<&Arc<str>>) -> bool {
        self.links.get(&to).is_some_and(|link| link.url == url && link.uid.as_ref() == uid)
    }

    pub fn open(&mut self, url: String, greeting: Greeting, now: Instant) {
        let (queue, messages) = mpsc::channel(QUEUED_MESSAGES);
        let (to, uid) = (greeting.to, greeting.uid.clone());
        let task = tokio::spawn(keep_sending(
            self.dial.clone(),
            url.clone(),
            greeting,
            messages,
            self.inputs.clone(),
        ))
        .abort_handle();
        self.links
            .insert(to, Link { url, uid, queue, task, last_sent: now, unanswered_since: None });
    }

    /// False if the message was dropped.
    pub fn send(&mut self, message: Message, now: Instant) -> bool {
        let Some(link) = self.links.get_mut(&MemberId(message.to)) else { return false };
        link.last_sent = now;
        link.unanswered_since.get_or_insert(now);
        link.queue.try_send(message).is_ok()
    }

    pub fn heard_from(&mut self, member: MemberId) {
        if let Some(link) = self.links.get_mut(&member) {
            link.unanswered_since = None;
        }
    }

    pub fn close_stale(&mut self, now: Instant) {
        self.links.retain(|_, link| {
            now - link.last_sent < UNUSED
                && link.unanswered_since.is_none_or(|since| now - since < UNANSWERED)
        });
    }
}

pub async fn connect(dial: &Dial, url: &str, greeting: &Greeting) -> Result<Box<dyn Stream>> {
    let greet = async {
        let mut stream = dial(url.to_owned()).await?;
        greeting.write(&mut stream).await?;
        read_verdict(&mut stream).await.map(|()| stream)
    };
    timeout(CONNECT_TIMEOUT, greet).await.context("no answer")?
}

async fn keep_sending(
    dial: Dial,
    url: String,
    greeting: Greeting,
    mut messages: mpsc::Receiver<Message>,
    inputs: Inputs,
) {
    while let Some(first) = messages.recv().await {
        let sent =
            async { send_all(connect(&dial, &url, &greeting).await?, first, &mut messages).await };
        if let Err(cause) = sent.await {
            tracing::debug!(peer = url, "cannot reach a peer: {cause:#}");
            inputs.send(Input::Unreachable(greeting.to)).ok();
            while messages.try_recv().is_ok() {}
            sleep(REDIAL_PAUSE).await;
        }
    }
}

async fn send_all(
    mut stream: Box<dyn Stream>,
    mut message: Message,
    messages: &mut mpsc::Receiver<Message>,
) -> Result<()> {
    let mut bytes = Vec::new();
    loop {
        encode_message(&message, &mut bytes)?;
        while bytes.len() < WRITE_BYTES
            && let Ok(message) = messages.try_recv()
        {
            encode_message(&message, &mut bytes)?;
        }
        stream.write_all(&bytes).await?;
        stream.flush().await?;
        bytes.clear();
        bytes.shrink_to(2 * WRITE_BYTES);
        // Nothing comes back on this connection, so a read ends only when it closes.
        message = tokio::select! {
            biased;
            next = messages.recv() => next.context("the link was closed")?,
            _ = stream.read_u8() => bail!("the peer closed the connection"),
        };
    }
}
