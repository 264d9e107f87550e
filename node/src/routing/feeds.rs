//! Runs a [`Feed`] for each reader, at that reader's pace.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use xashard_client::{Code, Error};

use super::Inquirer;
use super::shards::Shards;
use super::snapshots::take_of;
use crate::feed::{Cursor, Feed, Filter, lines};
use crate::format::LogPage;
use crate::replica::{Inquiry, LogRequest, unpack};

/// Each holds some pages of the logs, and asks every primary twenty times a second.
const FEEDS_AT_ONCE: usize = 16;
const IDLE_PAUSE: Duration = Duration::from_millis(50);
/// Lets events gather, so that a round is worth its requests.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const SIGN_OF_LIFE: Duration = Duration::from_millis(500);
const LATE: Duration = Duration::from_secs(1);
/// For a shard that may be down, where nothing needs its answer.
const SHORT_WAIT: Duration = Duration::from_millis(500);

pub struct Feeds {
    shards: Shards,
    turns: Arc<Semaphore>,
}

impl Feeds {
    pub fn new(shards: Shards) -> Self {
        Self { shards, turns: Arc::new(Semaphore::new(FEEDS_AT_ONCE)) }
    }

    /// Gives whole lines until the receiver is dropped. If the feed cannot go on, the last is the error.
    pub async fn start(
        &self,
        after: Option<&str>,
        filter: Filter,
    ) -> Result<mpsc::Receiver<Bytes>, Error> {
        let directory = self.shards.all_names()?;
        if let Some(grant) = &filter.grant {
            directory.iter().try_for_each(|shard| grant.check_shard(shard))?;
            filter.table.iter().try_for_each(|table| grant.check_table(table))?;
        }
        let turn = self.turns.clone().try_acquire_owned().map_err(|_| {
            Error::overloaded(format!(
                "the replica serves {FEEDS_AT_ONCE} feeds already: ask another"
            ))
        })?;
        let (sender, receiver) = mpsc::channel(1);
        let reader = Reader { sender, written: Instant::now() };
        let cursor = match after.map(str::parse::<Cursor>) {
            Some(Ok(cursor)) => cursor,
            Some(Err(error)) => return Err(with_range(&self.shards, error).await),
            None => take_of(&self.shards, &BTreeSet::from_iter(directory), 1)
                .await?
                .cursor
                .unwrap_or_default(),
        };
        // The first round comes before the answer's head, so that a bad cursor gets its status.
        let feed = Feed::new(cursor, filter);
        let mut output = feed.sign_of_life();
        let (feed, first, result) = round(&self.shards, feed).await;
        if let Err(error) = result {
            return Err(with_range(&self.shards, error).await);
        }
        output.extend(first);
        let shards = self.shards.clone();
        tokio::spawn(async move {
            reader.follow(shards, feed, output).await;
            drop(turn);
        });
        Ok(receiver)
    }
}

struct Reader {
    sender: mpsc::Sender<Bytes>,
    written: Instant,
}

impl Reader {
    async fn follow(mut self, shards: Shards, mut feed: Feed, mut output: Vec<u8>) -> Option<()> {
        loop {
            self.send(output).await?;
            let (sign_of_life, sign_of_delay) = (feed.sign_of_life(), feed.sign_of_delay());
            let late = Instant::now() + LATE;
            let mut next = std::pin::pin!(async {
                if !feed.is_behind() {
                    sleep(if feed.holds_events() { BUSY_PAUSE } else { IDLE_PAUSE }).await;
                }
                round(&shards, feed).await
            });
            let result;
            (feed, output, result) = loop {
                match timeout_at(self.written + SIGN_OF_LIFE, &mut next).await {
                    Ok(done) => break done,
                    Err(_) if Instant::now() < late => self.send(sign_of_life.clone()).await?,
                    Err(_) => self.send(sign_of_delay.clone()).await?,
                }
            };
            if let Err(error) = result {
                lines::push(&with_range(&shards, error).await, &mut output);
                return self.send(output).await;
            }
        }
    }

    /// `None` if the reader has gone.
    async fn send(&mut self, lines: Vec<u8>) -> Option<()> {
        if !lines.is_empty() {
            self.sender.send(lines.into()).await.ok()?;
            self.written = Instant::now();
        }
        Some(())
    }
}

async fn round(shards: &Shards, mut feed: Feed) -> (Feed, Vec<u8>, Result<(), Error>) {
    let requests = match feed.requests(&shards.names()) {
        Ok(requests) => requests,
        Err(error) => return (feed, Vec::new(), Err(error)),
    };
    let ask = async |(shard, request): (String, LogRequest)| {
        let is_new = matches!(request, LogRequest::Events { from: None, .. });
        let asking = shards.inquire(&shard, Inquiry::Log(request));
        let answer = timeout(if is_new { SHORT_WAIT } else { Duration::MAX }, asking).await;
        let answer = answer.unwrap_or_else(|_| Err(Error::unavailable("it does not answer yet")));
        (shard, answer)
    };
    let mut asking = Vec::new();
    for request in requests {
        asking.push(ask(request));
    }
    let answers = join_all(asking).await;
    // Decoding events and writing JSON would hold up the core, which has this thread.
    let advance = move || {
        let mut output = Vec::new();
        let result = feed.advance(answers, &mut output);
        (feed, output, result)
    };
    match spawn_blocking(advance).await {
        Ok(advanced) => advanced,
        // The process is ending.
        Err(_) => std::future::pending().await,
    }
}

/// Adds to the refusal of a cursor which events there are.
async fn with_range(shards: &Shards, error: Error) -> Error {
    if !matches!(error.code, Code::Invalid | Code::Timeout) {
        return error;
    }
    let ask = async |shard: String| {
        let asking = shards.inquire(&shard, Inquiry::Log(LogRequest::BOUNDS));
        let page: LogPage = unpack(&timeout(SHORT_WAIT, asking).await.ok()?.ok()?).ok()?;
        Some(format!("{shard} {}:{} to {}", page.uid, page.first_retained, page.last))
    };
    let mut asking = Vec::new();
    for shard in shards.names() {
        asking.push(ask(shard));
    }
    let ranges = Vec::from_iter(join_all(asking).await.into_iter().flatten()).join(", ");
    error.with(|error| error.message += &format!(". The events that are kept: {ranges}"))
}
