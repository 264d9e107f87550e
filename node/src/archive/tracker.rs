//! Follows one shard: copies its events, and keeps it supplied with bases.

use std::time::{Duration, Instant};

use futures::TryStreamExt;
use xashard_client::Error;

use super::background::Background;
use super::base::Job;
use super::destination::Destination;
use super::events::Chain;
use super::names;
use super::source::Source;
use crate::format::archive::{Base, MarkedShard, Track};
use crate::format::encode;
use crate::replica::{LogRequest, PAGE_BYTES};

/// Each attempt costs the shard a read of all its rows.
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(300);

pub struct Tracker {
    pub track: Track,
    /// The first event that is not stored.
    pub next: u64,
    /// The newest that is whole.
    pub base: Option<Base>,
    /// A base must hold this event, or else the track lacks those after it.
    least_base_event: u64,
    coming_base: Option<Background<Base>>,
    pub base_failure: Option<String>,
    failed_bases: u32,
    next_attempt: Instant,
}

impl Tracker {
    /// For a track whose events start after `last`.
    pub fn new(track: Track, last: u64) -> Self {
        let (base, coming_base, failed_bases, next_attempt) = (None, None, 0, Instant::now());
        let next = last + 1;
        Self {
            track,
            next,
            base,
            least_base_event: last,
            coming_base,
            base_failure: None,
            failed_bases,
            next_attempt,
        }
    }

    /// Goes on from a mark, and from any events that were stored after it. A base that lacks a part is taken anew.
    pub async fn resume(destination: &Destination, marked: &MarkedShard) -> Result<Self, Error> {
        let MarkedShard { track, base, event, .. } = marked;
        let next = Chain::list(destination, track, event + 1..=u64::MAX).await?.next();
        let parts = destination.list(&names::base_folder(track, base), None);
        let parts = parts.try_fold(0, async |count, _| Ok(count + 1)).await?;
        let whole = (parts >= base.parts).then(|| base.clone());
        Ok(Self { next, base: whole, ..Self::new(track.clone(), base.event) })
    }

    /// Keeps a base that was under way before another archiver wrote a mark.
    pub fn inherit(&mut self, earlier: Self) {
        if earlier.track == self.track {
            (self.failed_bases, self.next_attempt) = (earlier.failed_bases, earlier.next_attempt);
            (self.coming_base, self.base_failure) = (earlier.coming_base, earlier.base_failure);
            earlier.base.into_iter().for_each(|base| self.accept(base));
        }
    }

    pub fn awaits_base(&self) -> bool {
        self.base.is_none() || self.coming_base.is_some() || self.failed_bases > 0
    }

    pub fn is_taking_base(&self) -> bool {
        self.coming_base.is_some()
    }

    pub fn collect_base(&mut self) -> Result<(), Error> {
        let Some(result) = Background::collect(&mut self.coming_base) else { return Ok(()) };
        self.failed_bases = if result.is_ok() { 0 } else { self.failed_bases + 1 };
        self.base_failure = result.as_ref().err().map(|error| error.message.clone());
        let pause = Duration::from_secs((1 << self.failed_bases.min(16)) / 2);
        self.next_attempt = Instant::now() + pause.min(LONGEST_RETRY_PAUSE);
        result.map(|base| self.accept(base))
    }

    /// Starts one if there is none, or if that is from before `stale_us` and has been written past.
    pub fn renew_base(&mut self, stale_us: Option<u64>, job: impl FnOnce(Track, u64) -> Job) {
        let is_stale = |base: &Base| Some(base.age_us) <= stale_us && base.event + 1 < self.next;
        let is_due = self.base.as_ref().is_none_or(is_stale);
        if !is_due {
            // Another archiver has stored it.
            (self.failed_bases, self.base_failure) = (0, None);
        } else if self.coming_base.is_none() && Instant::now() >= self.next_attempt {
            let job = job(self.track.clone(), self.least_base_event);
            self.coming_base = Some(Background::start(job.run()));
        }
    }

    /// Stores the events up to `last`, or else those that the shard has now.
    /// If the track cannot go on, it gives the reason.
    pub async fn copy(
        &mut self,
        source: &Source,
        destination: &Destination,
        mut last: Option<u64>,
    ) -> Result<Option<String>, Error> {
        loop {
            let from = self.next;
            let request = LogRequest::Events { from: Some(from), bytes: PAGE_BYTES };
            let mut page = source.page(&self.track.shard, request).await?;
            if page.uid != self.track.uid || from > page.last + 1 {
                return Ok(Some("it was restored or replaced".into()));
            }
            if from < page.first_retained {
                return Ok(Some(format!("it no longer keeps event {from}")));
            }
            let last = *last.get_or_insert(page.last);
            page.records.retain(|record| record.number <= last);
            match page.records.last() {
                Some(newest) => {
                    let name = names::events(&self.track, &(from..=newest.number));
                    destination.put(&name, encode(&page.records)).await?;
                    self.next = newest.number + 1;
                }
                None if from <= last => {
                    let shard = &self.track.shard;
                    return Err(Error::unavailable(format!("shard {shard} sent no event {from}")));
                }
                None => {}
            }
            if self.next > last {
                return Ok(None);
            }
        }
    }

    /// Retention relies on each mark's base being no older than the one before.
    fn accept(&mut self, base: Base) {
        if self.base.as_ref().is_none_or(|present| base.event > present.event) {
            self.base = Some(base);
        }
    }
}
