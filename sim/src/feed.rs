//! Reading the feed over the simulated network.

use futures::future::join_all;
use xashard::feed::{Cursor, Feed, Filter};
use xashard::replica::Inquiry;
use xashard::routing::Inquirer;
use xashard_client::Error;
use xashard_client::wire::FeedLine;

use crate::client::Client;
use crate::clock::{chance, sleep, trace};

/// A program that follows the feed, and now and then comes back with an earlier line's cursor.
pub struct Follower {
    directory: Vec<String>,
    start: String,
    feed: Feed,
    /// Those with changes.
    pub lines: Vec<FeedLine>,
}

impl Follower {
    pub fn new(shards: &[&str], after: Cursor) -> Self {
        let (directory, start) =
            (shards.iter().map(ToString::to_string).collect(), after.to_string());
        Self { directory, start, feed: Feed::new(after, Filter::default()), lines: Vec::new() }
    }

    /// Loses so many of its last lines, and goes on from the one before.
    pub fn resume(&mut self, lost: usize) {
        self.lines.truncate(self.lines.len().saturating_sub(lost));
        let after = self.lines.last().map_or(&self.start, |line| &line.cursor);
        let sign_of_life: FeedLine =
            serde_json::from_slice(&self.feed.sign_of_life()).expect("it is a line");
        let after = if lost == 0 && chance(0.5) { &sign_of_life.cursor } else { after };
        trace!("the feed goes on after {:?}", after.parse::<Cursor>());
        self.feed = Feed::new(after.parse().expect("it is a cursor"), Filter::default());
    }

    /// Whether it has then given all that was committed before the round.
    pub async fn round(&mut self, client: Client) -> Result<bool, Error> {
        let requests = self.feed.requests(&self.directory)?;
        let ask = async |(shard, request): (String, _)| {
            let answer = client.inquire(&shard, Inquiry::Log(request)).await;
            (shard, answer)
        };
        let answers = join_all(requests.into_iter().map(ask)).await;
        let (has_all, mut output) = (
            answers.len() == self.directory.len() && answers.iter().all(|it| it.1.is_ok()),
            Vec::new(),
        );
        let result = self.feed.advance(answers, &mut output);
        for line in serde_json::Deserializer::from_slice(&output).into_iter() {
            trace!("the feed gives {line:?}");
            self.lines.push(line.expect("it is a line"));
        }
        result.inspect_err(|error| trace!("the feed ends: {error}"))?;
        Ok(has_all && !self.feed.is_behind() && !self.feed.holds_events())
    }

    pub async fn catch_up(&mut self) -> Result<(), Error> {
        for _ in 0..2_000 {
            if self.round(Client::ADMIN).await? {
                return Ok(());
            }
            sleep(20).await;
        }
        panic!("the feed stands still: {}", String::from_utf8_lossy(&self.feed.sign_of_life()));
    }
}
