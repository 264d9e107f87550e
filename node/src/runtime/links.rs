//! The connections to peers. A request goes on one that this replica dials, and a response goes
//! back on the one that its peer dialled, so it waits for no dial and carries TCP's acknowledgement.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::BoxFuture;
use prometheus::IntCounter;
use raft::eraftpb::{Message, MessageType};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use xashard_client::Stream;
use xashard_client::wire::MemberId;

use super::conversation::{QUEUED_MESSAGES, converse};
use super::input::{Input, Inputs};
use super::peer_wire::{Greeting, read_verdict};
use super::streams;
use crate::format::Ledger;
use crate::store::State;
use crate::store::disk::Folder;

/// Connects to a member's URL, proves that this is a peer, and upgrades the connection.
pub type Dial =
    Arc<dyn Fn(String) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> + Send + Sync>;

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
    /// When it first sent something since the member last responded.
    unanswered_since: Option<Instant>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// A connection that a peer dialled. Dropping this ends it.
pub struct Caller {
    pub greeting: Arc<Greeting>,
    pub queue: mpsc::Sender<Message>,
}

pub struct Links {
    dial: Dial,
    /// What this replica says of itself when it dials, less the addressee.
    greeting: Greeting,
    inputs: Inputs,
    links: BTreeMap<MemberId, Link>,
    /// The newest from each peer, which may have no seat here yet.
    callers: BTreeMap<MemberId, Caller>,
    /// Why each silent member was last unreachable, so that a cause is logged once.
    failures: BTreeMap<MemberId, String>,
}

impl Links {
    pub fn new(dial: Dial, greeting: Greeting, inputs: Inputs) -> Self {
        let (links, callers, failures) = Default::default();
        Self { dial, greeting, inputs, links, callers, failures }
    }

    pub fn caller_came(&mut self, caller: Caller) {
        self.callers.insert(caller.greeting.from, caller);
    }

    /// Whether that was the peer's newest connection.
    pub fn caller_left(&mut self, greeting: &Arc<Greeting>) -> bool {
        let newest = self.callers.get(&greeting.from);
        newest.is_some_and(|newest| Arc::ptr_eq(&newest.greeting, greeting))
            && self.callers.remove(&greeting.from).is_some()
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
        if is_response(&message) {
            let caller = self.callers.get(&to).filter(|it| it.greeting.suits(ledger.lineage.uid()));
            return caller.is_some_and(|caller| caller.queue.try_send(message).is_ok());
        }
        let is_open = |url: &&str| {
            let link = self.links.get(&to);
            link.is_some_and(|link| link.url == *url && link.uid.as_ref() == ledger.lineage.uid())
        };
        if let Some(url) = url_of(to, ledger).filter(|url| !is_open(url)) {
            self.open(url.to_owned(), self.greeting_to(to, ledger), now);
        }
        let Some(link) = self.links.get_mut(&to) else { return false };
        link.last_sent = now;
        link.unanswered_since.get_or_insert(now);
        link.queue.try_send(message).is_ok()
    }

    /// On a connection of its own. [`Input::CloneEnded`] tells how it went.
    pub fn send_clone(&self, to: MemberId, folder: Arc<Folder>, state: State, clones: IntCounter) {
        let ledger = &state.ledger;
        let url = url_of(to, ledger).unwrap_or_default().to_owned();
        let greeting = Greeting { brings_clone: true, ..self.greeting_to(to, ledger) };
        let (dial, inputs) = (self.dial.clone(), self.inputs.clone());
        tracing::info!(peer = url, gtid = %ledger.lineage.gtid(ledger.applied), "sending a clone");
        tokio::spawn(async move {
            let sending = async {
                streams::send_clone(connect(&dial, &url, &greeting).await?, folder, state).await
            };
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

    pub fn heard(&mut self, message: &Message) {
        if is_response(message)
            && let Some(link) = self.links.get_mut(&MemberId(message.from))
        {
            link.unanswered_since = None;
            self.failures.remove(&MemberId(message.from));
        }
    }

    pub fn failed(&mut self, member: MemberId, cause: String) {
        if self.failures.get(&member) != Some(&cause) {
            tracing::warn!(%member, cause, "cannot reach a peer");
            self.failures.insert(member, cause);
        }
    }

    pub fn close_stale(&mut self, now: Instant) {
        self.links.retain(|_, link| {
            now - link.last_sent < UNUSED
                && link.unanswered_since.is_none_or(|since| now - since < UNANSWERED)
        });
    }
}

fn is_response(message: &Message) -> bool {
    use MessageType::*;
    matches!(
        message.get_msg_type(),
        MsgAppendResponse
            | MsgHeartbeatResponse
            | MsgRequestVoteResponse
            | MsgRequestPreVoteResponse
    )
}

fn url_of(member: MemberId, ledger: &Ledger) -> Option<&str> {
    ledger.membership.member(member).map(|seat| seat.url.as_str())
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
    // The peer accepts only a greeting that suits it, so this is what it would say of itself.
    let peer = Arc::new(Greeting { from: greeting.to, to: greeting.from, ..greeting.clone() });
    while let Some(first) = messages.recv().await {
        let cause = match connect(&dial, &url, &greeting).await {
            Ok(stream) => converse(stream, &peer, Some(first), &mut messages, &inputs).await,
            Err(cause) => cause,
        };
        inputs.send(Input::Unreachable(greeting.to, format!("{url}: {cause:#}"))).ok();
        while messages.try_recv().is_ok() {}
        sleep(REDIAL_PAUSE).await;
    }
}
