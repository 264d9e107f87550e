//! Keeps an archive, one round at a time.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, stream};
use tokio::time::sleep;
use xashard_client::{Code, Error};

use super::background::Background;
use super::base::{Job, origin_of};
use super::catalog::{Catalog, Span};
use super::destination::Destination;
use super::retention::prune;
use super::source::Source;
use super::timeline::{Head, Taking, micros, next_mark, now_us};
use super::tracker::Tracker;
use super::{Note, names};
use crate::feed::Cursor;
use crate::format::archive::{Mark, MarkedShard, Track};
use crate::format::encode;
use crate::replica::LogRequest;

/// While nothing changes, marks are this far apart at most.
const IDLE_MARK: Duration = Duration::from_secs(15);
/// Restored shards take the archive over only once no mark has come for so long.
const ABANDONED: Duration = IDLE_MARK.saturating_mul(2);
const HOLD_EVERY: Duration = Duration::from_secs(30);
const PRUNE_EVERY: Duration = Duration::from_secs(600);
/// Each takes the memory of a few pages, or of a few parts.
const SHARDS_AT_ONCE: usize = 4;

#[derive(Clone, Copy)]
pub struct Schedule {
    pub base_every: Duration,
    pub retain: Duration,
    /// Every round writes a mark, even if nothing has changed, and retention runs only once.
    pub is_once: bool,
}

pub enum Round {
    /// The archive holds all that was acknowledged before the round.
    Archived,
    /// For a first base, or for the archive's former shards to be gone.
    Waiting,
    /// Another archiver wrote the mark.
    Overtaken,
}

pub struct Archiver {
    source: Source,
    destination: Destination,
    schedule: Schedule,
    note: Note,
    /// False until the archive has been read, and once someone else has changed it.
    is_loaded: bool,
    head: Option<Head>,
    /// Since when it has known that mark.
    head_seen: Instant,
    /// The first mark of the head's span that is kept.
    span_start: Option<Mark>,
    trackers: BTreeMap<String, Tracker>,
    /// Of shards that share no uid with the head: their uids, and whether they were restored from its.
    kinship: Option<(Vec<String>, bool)>,
    last_change: Instant,
    pruning: Option<Background<Option<Mark>>>,
    /// When retention last began, and the oldest mark that it has kept.
    pruned: (Option<Instant>, Option<Mark>),
    pruning_failure: Option<String>,
    gaps: u64,
}

impl Archiver {
    pub fn new(source: Source, destination: Destination, schedule: Schedule, note: Note) -> Self {
        let (
            is_loaded,
            head,
            span_start,
            trackers,
            kinship,
            pruning,
            pruned,
            pruning_failure,
            gaps,
        ) = <_>::default();
        let (head_seen, last_change) = (Instant::now(), Instant::now());
        Self {
            source,
            destination,
            schedule,
            note,
            is_loaded,
            head,
            head_seen,
            span_start,
            trackers,
            kinship,
            last_change,
            pruning,
            pruned,
            pruning_failure,
            gaps,
        }
    }

    pub fn span(&self) -> Option<Span> {
        Some(Span { first: self.span_start.clone()?, last: self.head.as_ref()?.mark.clone() })
    }

    /// How often a shard's events were lost to it.
    pub fn gaps(&self) -> u64 {
        self.gaps
    }

    /// Whether a base or the retention is under way, or is to be tried again.
    pub fn is_busy(&self) -> bool {
        self.pruning.is_some() || self.trackers.values().any(Tracker::awaits_base)
    }

    /// Why a base or the retention last failed, until that has succeeded.
    pub fn trouble(&self) -> Option<String> {
        let of_bases = self.trackers.values().find_map(|tracker| tracker.base_failure.clone());
        of_bases.or_else(|| self.pruning_failure.clone())
    }

    /// After a failure, the next round takes up whatever is left.
    pub async fn round(&mut self) -> Result<Round, Error> {
        let (source, positions) = (self.source.clone(), self.positions());
        let result = tokio::select! {
            result = self.advance() => result,
            never = keep_holding(&source, &positions) => match never {},
        };
        if result.is_err() {
            hold(&self.source, &self.positions()).await;
        }
        result
    }

    async fn advance(&mut self) -> Result<Round, Error> {
        // The directory that it has will do for the events of the shards that answer.
        let refreshed = self.source.refresh().await;
        self.load().await?;
        let collected = self.collect();
        let cut = match refreshed {
            Ok(()) => self.source.cut().await,
            Err(error) => Err(error),
        };
        let (cut, taking) = match cut {
            Ok(taken) => taken,
            Err(error) => return self.copy(None).await.and(Err(error)),
        };
        if !self.may_continue(&cut).await? {
            return Ok(Round::Waiting);
        }
        self.trackers.retain(|shard, _| cut.0.contains_key(shard));
        self.copy(Some(&cut)).await?;
        self.open_tracks(&cut).await?;
        self.renew_bases();
        let round = self.mark(cut, taking).await?;
        self.prune();
        collected.map(|()| round)
    }

    fn positions(&self) -> Vec<(String, u64)> {
        self.trackers.iter().map(|(shard, tracker)| (shard.clone(), tracker.next)).collect()
    }

    async fn load(&mut self) -> Result<(), Error> {
        if let Some(head) = self.head.as_ref().filter(|_| self.is_loaded) {
            // It is gone if the destination was emptied, or if this process was long suspended.
            self.is_loaded = self.destination.has(&names::mark(head.mark.number)).await?;
        }
        if self.is_loaded {
            return Ok(());
        }
        let span = match Catalog::find(&self.destination).await? {
            Some(catalog) => Some(catalog.latest_span().await?),
            None => None,
        };
        let mut trackers = BTreeMap::new();
        for (shard, marked) in span.iter().flat_map(|span| &span.last.shards) {
            trackers.insert(shard.clone(), Tracker::resume(&self.destination, marked).await?);
        }
        for (shard, earlier) in std::mem::replace(&mut self.trackers, trackers) {
            if let Some(tracker) = self.trackers.get_mut(&shard) {
                tracker.inherit(earlier);
            }
        }
        let (first, last) = span.map(|span| (span.first, span.last)).unzip();
        if last.as_ref() != self.head.as_ref().map(|head| &head.mark) {
            self.head_seen = Instant::now();
            self.head = last.map(|mark| Head { mark, taken: None });
        }
        (self.span_start, self.is_loaded) = (first, true);
        Ok(())
    }

    /// Takes the results of the work in the background, and gives its first failure.
    fn collect(&mut self) -> Result<(), Error> {
        let mut results = Vec::from_iter(self.trackers.values_mut().map(Tracker::collect_base));
        match Background::collect(&mut self.pruning) {
            Some(Ok(kept)) => {
                let is_in_span = |kept: &&Mark| {
                    self.span_start
                        .as_ref()
                        .is_some_and(|it| it.number < kept.number && it.span == kept.span)
                };
                self.span_start =
                    kept.as_ref().filter(is_in_span).cloned().or(self.span_start.take());
                (self.pruned.1, self.pruning_failure) = (kept, None);
            }
            Some(Err(error)) => {
                (self.pruned.0, self.pruning_failure) =
                    (self.pruned.0.filter(|_| !self.schedule.is_once), Some(error.message.clone()));
                results.push(Err(error));
            }
            None => {}
        }
        results.into_iter().collect()
    }

    /// Whether the archive is these shards' to write. A copy must not take it from its original.
    async fn may_continue(&mut self, cut: &Cursor) -> Result<bool, Error> {
        let Some(Head { mark, .. }) = &self.head else { return Ok(true) };
        let is_live =
            |it: &MarkedShard| cut.0.values().any(|position| position.is_of(&it.track.uid));
        if mark.shards.values().any(is_live) {
            return Ok(true);
        }
        let mut uids = Vec::new();
        for shard in cut.0.keys() {
            uids.push(self.source.page(shard, LogRequest::BOUNDS).await?.uid);
        }
        if self.kinship.as_ref().is_none_or(|(known, _)| *known != uids) {
            let mut is_kin = false;
            for shard in cut.0.keys() {
                let origin = origin_of(&self.source, shard).await?;
                is_kin |= mark.shards.values().any(|it| it.base.origin == origin);
            }
            self.kinship = Some((uids, is_kin));
            if is_kin {
                (self.note)(format!(
                    "these shards were restored: they take {} over once no other has written to it for {} s",
                    self.destination,
                    ABANDONED.as_secs()
                ));
            }
        }
        let refuse = |why: &str| {
            let message = format!("{} is {why}: choose another destination", self.destination);
            Err(Error::new(Code::Protocol, message))
        };
        if self.kinship.as_ref().is_some_and(|(_, is_kin)| !is_kin) {
            self.is_loaded = false;
            return refuse("the archive of another cluster");
        }
        if self.destination.has(&names::mark(mark.number + 1)).await? {
            self.is_loaded = false;
            return refuse("still written for the shards that these were restored from");
        }
        let age_us = now_us().saturating_sub(mark.taken_us).max(micros(self.head_seen.elapsed()));
        Ok(age_us > micros(ABANDONED))
    }

    async fn copy(&mut self, cut: Option<&Cursor>) -> Result<(), Error> {
        let (source, destination) = (&self.source, &self.destination);
        let shards = source.shards();
        let trackers = self.trackers.iter_mut().filter(|(shard, _)| shards.contains(*shard));
        let copies = stream::iter(trackers).map(async |(shard, tracker)| {
            let last = cut.and_then(|cut| cut.0.get(shard)).map(|position| position.event);
            (shard.clone(), tracker.copy(source, destination, last).await)
        });
        let results: Vec<_> = copies.buffer_unordered(SHARDS_AT_ONCE).collect().await;
        // Without a cut it is not known whether these are the archive's shards at all.
        for (shard, result) in results.iter().filter(|_| cut.is_some()) {
            if let Ok(Some(why)) = result {
                (self.note)(format!(
                    "shard {shard} starts over from a new base, since {why}: the times until then cannot be restored"
                ));
                self.trackers.remove(shard);
                self.gaps += 1;
            }
        }
        results.into_iter().try_for_each(|(_, result)| result.map(drop))
    }

    async fn open_tracks(&mut self, cut: &Cursor) -> Result<(), Error> {
        let opened = self.head.as_ref().map_or(1, |head| head.mark.number + 1);
        for shard in cut.0.keys() {
            if !self.trackers.contains_key(shard) {
                let page = self.source.page(shard, LogRequest::BOUNDS).await?;
                let track = Track { shard: shard.clone(), uid: page.uid, opened };
                self.trackers.insert(shard.clone(), Tracker::new(track, page.last));
            }
        }
        Ok(())
    }

    fn renew_bases(&mut self) {
        let age_us = self.head.as_ref().map_or(0, |head| head.mark.age_us);
        let stale_us = age_us.checked_sub(micros(self.schedule.base_every));
        let running = self.trackers.values().filter(|it| it.is_taking_base()).count();
        let mut room = SHARDS_AT_ONCE.saturating_sub(running);
        // Marks wait for those that have none.
        let mut trackers = Vec::from_iter(self.trackers.values_mut());
        trackers.sort_by_key(|tracker| tracker.base.as_ref().map(|base| base.age_us));
        for tracker in trackers {
            if room == 0 {
                break;
            }
            tracker.renew_base(stale_us, |track, least_event| {
                room -= 1;
                let (source, destination) = (self.source.clone(), self.destination.clone());
                Job { source, destination, track, least_event, age_us, note: self.note }
            });
        }
    }

    async fn mark(&mut self, cut: Cursor, taking: Taking) -> Result<Round, Error> {
        let mut shards = BTreeMap::new();
        for (shard, position) in cut.0 {
            let Tracker { track, base, next, .. } = &self.trackers[&shard];
            let is_stored = position.is_of(&track.uid) && position.event < *next;
            let Some(base) = base.clone().filter(|it| is_stored && it.event <= position.event)
            else {
                return Ok(Round::Waiting);
            };
            let (track, event, decided) = (track.clone(), position.event, position.decided);
            shards.insert(shard, MarkedShard { track, base, event, decided });
        }
        match &self.head {
            // The pauses grow, so that the moments just after a change can soon be restored.
            Some(Head { mark, taken: Some(taken) }) if mark.shards == shards => {
                let pause =
                    taken.saturating_duration_since(self.last_change).min(IDLE_MARK / 4 * 3);
                if taken.elapsed() < pause && !self.schedule.is_once {
                    return Ok(Round::Archived);
                }
            }
            _ => self.last_change = taking.taken,
        }
        let mark = next_mark(self.head.as_ref(), taking, shards, self.schedule.base_every);
        // A write that fails may yet have happened.
        self.is_loaded = false;
        let (_, is_new) = self.destination.put(&names::mark(mark.number), encode(&mark)).await?;
        if !is_new {
            return Ok(Round::Overtaken);
        }
        if mark.span == mark.number {
            self.span_start = Some(mark.clone());
        }
        (self.head, self.head_seen) =
            (Some(Head { mark, taken: Some(taking.taken) }), Instant::now());
        self.is_loaded = true;
        Ok(Round::Archived)
    }

    fn prune(&mut self) {
        let Some(head) = self.head.as_ref().filter(|head| head.taken.is_some()) else { return };
        let Some(oldest_us) = head.mark.age_us.checked_sub(micros(self.schedule.retain)) else {
            return;
        };
        let pause = PRUNE_EVERY.min(self.schedule.retain / 4);
        let is_due = |last: Instant| last.elapsed() > pause && !self.schedule.is_once;
        if self.pruning.is_none() && self.pruned.0.is_none_or(is_due) {
            let pruning = prune(self.destination.clone(), oldest_us, self.pruned.1.take());
            (self.pruning, self.pruned.0) =
                (Some(Background::start(pruning)), Some(Instant::now()));
        }
    }
}

/// Makes the shards keep their events from these on.
async fn hold(source: &Source, positions: &[(String, u64)]) {
    let request = |from: u64| LogRequest::Events { from: Some(from), bytes: 1 };
    join_all(positions.iter().map(|(shard, next)| source.page(shard, request(*next)))).await;
}

async fn keep_holding(source: &Source, positions: &[(String, u64)]) -> Infallible {
    loop {
        sleep(HOLD_EVERY).await;
        hold(source, positions).await;
    }
}
