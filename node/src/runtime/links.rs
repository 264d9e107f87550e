//! The connections to peers, and which of them a message takes.
//!
//! Two replicas have at most two between them, one dialled by each: a replica keeps only a peer's
//! newest, and takes its end for the peer's death. A request goes on the one that this replica
//! dialled. A response goes on the other, so it waits for no dial.
//!
//! A replica therefore has no use for its own connection to the primary, but keeps it open as a
//! standby, by repeating a heartbeat's response on it every second. While the primary's connection
//! is full of events, its heartbeats take the standby. A peer that keeps none gets them in turn.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::BoxFuture;
use prometheus::IntCounter;
use tokio::time::{Instant, sleep, timeout};
use xashard_client::Stream;
use xashard_client::wire::MemberId;

use super::conversation::{Conversation, Line};
use super::input::{Input, Inputs};
use super::own_address::OwnAddress;
use super::peer_wire::{read_verdict, write_greeting};
use super::streams;
use crate::consensus::{Message, Traffic};
use crate::format::{Greeting, Ledger};
use crate::store::State;
use crate::store::disk::Folder;

/// Connects to a member's URL, proves that this is a peer, and upgrades the connection. It has
/// time limits of its own, since only it can tell a slow name server from a silent peer.
pub type Dial =
    Arc<dyn Fn(String) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> + Send + Sync>;

const VERDICT_TIMEOUT: Duration = Duration::from_secs(2);
const REDIAL_PAUSE: Duration = Duration::from_millis(100);
const CLONE_RETRY_PAUSE: Duration = Duration::from_millis(500);
/// After a partition TCP backs off for minutes, and a moved pod never answers. A new connection is quicker.
const UNANSWERED: Duration = Duration::from_secs(3);
const UNUSED: Duration = Duration::from_secs(60);
const STANDBY_PULSE: Duration = Duration::from_secs(1);
/// With this much unacknowledged, a heartbeat would wait behind it.
const CONGESTED_BYTES: usize = 128 << 10;

/// A connection that this replica dials, again whenever it breaks.
struct Link {
    url: String,
    line: Line,
    task: tokio::task::AbortHandle,
    last_sent: Instant,
    /// When a request first went to the member since this link last showed that it works.
    unanswered_since: Option<Instant>,
    is_standby: bool,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// A connection that a peer dialled.
struct Inbound {
    line: Line,
    /// When it last showed itself to be a standby that works.
    last_pulse: Option<Instant>,
}

pub struct Links {
    dial: Dial,
    /// What this replica says of itself when it dials, less the addressee.
    greeting: Greeting,
    pub own_address: OwnAddress,
    inputs: Inputs,
    links: BTreeMap<MemberId, Link>,
    /// The newest from each peer, which may not be a member here yet.
    inbound: BTreeMap<MemberId, Inbound>,
    /// Why each silent member was last unreachable, so that a cause is logged once.
    failures: BTreeMap<MemberId, String>,
}

impl Links {
    pub fn new(dial: Dial, greeting: Greeting, own_address: OwnAddress, inputs: Inputs) -> Self {
        let (links, inbound, failures) = Default::default();
        Self { dial, greeting, own_address, inputs, links, inbound, failures }
    }

    pub fn inbound_opened(&mut self, line: Line) {
        let from = line.peer.from;
        // Whatever made the peer dial again may have broken the standby too.
        self.links.retain(|&to, link| to != from || !link.is_standby);
        self.inbound.insert(from, Inbound { line, last_pulse: None });
    }

    /// Whether that was the peer's newest connection.
    pub fn inbound_closed(&mut self, peer: &Arc<Greeting>) -> bool {
        self.inbound.get(&peer.from).is_some_and(|newest| newest.line.is_of(peer))
            && self.inbound.remove(&peer.from).is_some()
    }

    fn greeting_to(&self, to: MemberId, ledger: &Ledger) -> Greeting {
        let (level, uid) = (ledger.level(), ledger.lineage.uid().cloned());
        Greeting { level, to, uid, ..self.greeting.clone() }
    }

    /// Opened if need be. `None` if there is no URL to dial, or this replica may be a copy.
    fn link_to(&mut self, to: MemberId, ledger: &Ledger, now: Instant) -> Option<&mut Link> {
        if !self.own_address.is_confirmed() {
            return None;
        }
        let is_open = |url: &&str| {
            let fits = |link: &Link| {
                // A link outlives a raise for as long as it works: closing it could start an election.
                let is_outdated =
                    link.line.peer.level < ledger.level() && self.failures.contains_key(&to);
                link.url == *url
                    && link.line.peer.uid.as_ref() == ledger.lineage.uid()
                    && !is_outdated
            };
            self.links.get(&to).is_some_and(fits)
        };
        if let Some(url) = url_of(to, ledger).filter(|url| !is_open(url)).map(str::to_owned) {
            let greeting = self.greeting_to(to, ledger);
            // The peer accepts only a greeting that suits it, so this is what it would say of itself.
            let (line, conversation) =
                Line::new(Greeting { from: to, to: greeting.from, ..greeting.clone() });
            let (dial, inputs) = (self.dial.clone(), self.inputs.clone());
            let task =
                tokio::spawn(keep_sending(dial, url.clone(), greeting, conversation, inputs));
            let task = task.abort_handle();
            let link =
                Link { url, line, task, last_sent: now, unanswered_since: None, is_standby: false };
            self.links.insert(to, link);
        }
        self.links.get_mut(&to)
    }

    /// `bytes_in_flight` are the events that its addressee has not acknowledged. False if events were dropped.
    pub fn send(
        &mut self,
        message: Message,
        bytes_in_flight: usize,
        ledger: &Ledger,
        now: Instant,
    ) -> bool {
        let (to, traffic) = (message.to(), message.traffic());
        if traffic.is_response() {
            self.respond(message, ledger, now);
            return true;
        }
        let may_overtake = match traffic {
            Traffic::Signal => bytes_in_flight >= CONGESTED_BYTES,
            // A former primary's link may still be full.
            Traffic::VoteRequest => true,
            _ => false,
        };
        let works = |it: &&Inbound| it.last_pulse.is_some_and(|pulse| now - pulse < UNANSWERED);
        let standby = self.inbound_from(to, ledger).filter(|_| may_overtake).filter(works);
        let has_overtaken = standby.is_some_and(|standby| standby.line.send(message.clone()));

        let Some(link) = self.link_to(to, ledger, now) else { return false };
        (link.last_sent, link.is_standby) = (now, false);
        link.unanswered_since.get_or_insert(now);
        (has_overtaken && traffic == Traffic::Signal)
            || link.line.send(message)
            || traffic != Traffic::Events
    }

    fn respond(&mut self, message: Message, ledger: &Ledger, now: Instant) {
        let to = message.to();
        if message.traffic() == Traffic::HeartbeatResponse
            && let Some(link) = self.link_to(to, ledger, now)
            && (!link.is_standby || now - link.last_sent >= STANDBY_PULSE)
        {
            (link.last_sent, link.unanswered_since, link.is_standby) = (now, None, true);
            link.line.send(message.clone());
        }
        if let Some(inbound) = self.inbound_from(to, ledger) {
            inbound.line.send(message);
        }
    }

    fn inbound_from(&self, member: MemberId, ledger: &Ledger) -> Option<&Inbound> {
        self.inbound.get(&member).filter(|it| it.line.peer.suits(ledger.lineage.uid()))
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

    /// `peer` tells on which connection it came.
    pub fn heard(&mut self, peer: &Arc<Greeting>, message: &Message, now: Instant) {
        if !message.traffic().is_response() {
            return;
        }
        if let Some(link) = self.links.get_mut(&peer.from).filter(|it| it.line.is_of(peer)) {
            link.unanswered_since = None;
            self.failures.remove(&peer.from);
        } else if let Some(inbound) = self.inbound.get_mut(&peer.from) {
            inbound.last_pulse = Some(now);
        }
    }

    pub fn failed(&mut self, member: MemberId, cause: String) {
        if self.failures.get(&member) != Some(&cause) {
            tracing::warn!(%member, cause, "cannot reach a peer");
            self.failures.insert(member, cause);
        }
    }

    /// Gives the members whose links it closed.
    pub fn close_stale(&mut self, now: Instant) -> Vec<MemberId> {
        self.failures.retain(|member, _| self.links.contains_key(member));
        let is_stale = |_: &MemberId, link: &mut Link| {
            if link.line.take_progress() {
                link.unanswered_since = link.unanswered_since.map(|_| now);
            }
            now - link.last_sent >= UNUSED
                || link.unanswered_since.is_some_and(|since| now - since >= UNANSWERED)
        };
        self.links.extract_if(.., is_stale).map(|(member, _)| member).collect()
    }
}

fn url_of(member: MemberId, ledger: &Ledger) -> Option<&str> {
    ledger.membership.member(member).map(|it| it.url.as_str())
}

pub async fn connect(dial: &Dial, url: &str, greeting: &Greeting) -> Result<Box<dyn Stream>> {
    let mut stream = dial(url.to_owned()).await?;
    let greet = async {
        write_greeting(&mut stream, greeting).await?;
        read_verdict(&mut stream).await.map(|()| stream)
    };
    timeout(VERDICT_TIMEOUT, greet).await.context("no answer")?
}

async fn keep_sending(
    dial: Dial,
    url: String,
    greeting: Greeting,
    mut conversation: Conversation,
    inputs: Inputs,
) {
    while let Some(first) = conversation.queue.recv().await {
        conversation.set_dialling(true);
        let connected = connect(&dial, &url, &greeting).await;
        conversation.set_dialling(false);
        let cause = match connected {
            // A standby may hear nothing for ever, and `close_stale` ends any other.
            Ok(stream) => conversation.run(stream, Some(first), Duration::MAX, &inputs).await,
            Err(cause) => cause,
        };
        inputs.send(Input::Unreachable(greeting.to, format!("{url}: {cause:#}"))).ok();
        while conversation.queue.try_recv().is_ok() {}
        sleep(REDIAL_PAUSE).await;
    }
}
