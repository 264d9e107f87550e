//! The connections on which this replica sends to its peers.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::future::BoxFuture;
use prometheus::IntCounter;
use raft::eraftpb::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use xashard_client::Stream;
use xashard_client::wire::MemberId;

use super::input::{Input, Inputs};
use super::peer_wire::{Greeting, encode_message, read_verdict};
use super::streams;
use crate::state::{Ledger, State};

/// Connects to a member's URL, proves that this is a peer, and upgrades the connection.
pub type Dial =
    Arc<dyn Fn(String) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> + Send + Sync>;

const QUEUED_MESSAGES: usize = 256;
const WRITE_BYTES: usize = 256 << 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const REDIAL_PAUSE: Duration = Duration::from_millis(100);
const CLONE_RETRY_PAUSE: Duration = Duration::from_millis(500);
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
    dial: Dial,
    /// What this replica says of itself when it dials, less the addressee.
    greeting: Greeting,
    inputs: Inputs,
    links: BTreeMap<MemberId, Link>,
    /// The newest connection from each peer. It tells the address of one that has no seat here yet.
    callers: BTreeMap<MemberId, Arc<Greeting>>,
}

impl Links {
    pub fn new(dial: Dial, greeting: Greeting, inputs: Inputs) -> Self {
        Self { dial, greeting, inputs, links: BTreeMap::new(), callers: BTreeMap::new() }
    }

    pub fn caller_came(&mut self, greeting: Arc<Greeting>) {
        self.callers.insert(greeting.from, greeting);
    }

    /// Whether that was the peer's newest connection.
    pub fn caller_left(&mut self, greeting: &Arc<Greeting>) -> bool {
        let newest = self.callers.get(&greeting.from);
        newest.is_some_and(|newest| Arc::ptr_eq(newest, greeting))
            && self.callers.remove(&greeting.from).is_some()
    }

    fn url_of<'a>(&'a self, member: MemberId, ledger: &'a Ledger) -> Option<&'a str> {
        let seated = ledger.membership.seat(member).map(|seat| seat.url.as_str());
        seated.or_else(|| self.callers.get(&member).map(|greeting| greeting.url.as_str()))
    }

    fn greeting_to(&self, to: MemberId, ledger: &Ledger) -> Greeting {
        Greeting { to, uid: ledger.lineage.uid().cloned(), ..self.greeting.clone() }
    }

    fn open(&mut self, url: String, greeting: Greeting, now: Instant) {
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
    pub fn send(&mut self, message: Message, ledger: &Ledger, now: Instant) -> bool {
        let to = MemberId(message.to);
        let is_open = |url: &&str| {
            let link = self.links.get(&to);
            link.is_some_and(|link| link.url == *url && link.uid.as_ref() == ledger.lineage.uid())
        };
        if let Some(url) = self.url_of(to, ledger).filter(|url| !is_open(url)) {
            self.open(url.to_owned(), self.greeting_to(to, ledger), now);
        }
        let Some(link) = self.links.get_mut(&to) else { return false };
        link.last_sent = now;
        link.unanswered_since.get_or_insert(now);
        link.queue.try_send(message).is_ok()
    }

    /// On a connection of its own. [`Input::CloneEnded`] tells how it went.
    pub fn send_clone(&self, to: MemberId, state: State, clones: IntCounter) {
        let ledger = &state.ledger;
        let url = self.url_of(to, ledger).unwrap_or_default().to_owned();
        let greeting = Greeting { brings_clone: true, ..self.greeting_to(to, ledger) };
        let (dial, inputs) = (self.dial.clone(), self.inputs.clone());
        tracing::info!(peer = url, gtid = %ledger.lineage.gtid(ledger.applied), "sending a clone");
        tokio::spawn(async move {
            let sending =
                async { streams::send_clone(connect(&dial, &url, &greeting).await?, state).await };
            let sent = sending.await;
            match &sent {
                Ok(()) => clones.inc(),
                Err(cause) => {
                    tracing::warn!(member = %to, "a clone failed, and will be sent again: {cause:#}");
                    sleep(CLONE_RETRY_PAUSE).await;
                }
            }
            inputs.send(Input::CloneEnded(to, sent.is_ok())).ok();
        });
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

async fn connect(dial: &Dial, url: &str, greeting: &Greeting) -> Result<Box<dyn Stream>> {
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
