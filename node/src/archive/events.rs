//! Reading a stretch of one shard's archived events.

use std::ops::RangeInclusive;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use xashard_client::Error;

use super::destination::Destination;
use super::names::{self, Stored};
use crate::format::Record;
use crate::format::archive::Track;

/// Most objects are small, and would otherwise cost a round trip each.
const READ_AHEAD: usize = 16;
const SMALL_BYTES: u64 = 256 << 10;

/// The objects that hold a stretch of events. They may overlap, after a crash or with two archivers.
pub struct Chain {
    destination: Destination,
    track: Track,
    wanted: RangeInclusive<u64>,
    /// Each one's events and stored bytes, in order. They end at the first gap.
    objects: Vec<(RangeInclusive<u64>, u64)>,
    /// The first event that is stored after the gap.
    resumes: Option<u64>,
}

impl Chain {
    pub async fn list(
        destination: &Destination,
        track: &Track,
        wanted: RangeInclusive<u64>,
    ) -> Result<Self, Error> {
        let (mut next, mut listed) = (*wanted.start(), Vec::new());
        if !wanted.is_empty() {
            let after = names::before_event(track, next);
            let mut objects = destination.list(&names::events_folder(track), Some(&after));
            while let Some(object) = objects.try_next().await? {
                if let Some((_, Stored::Events(events))) = names::parse(&object.name)
                    && events.start() <= wanted.end()
                {
                    listed.push((events, object.bytes));
                }
            }
        }
        listed.sort_by_key(|(events, _)| (*events.start(), u64::MAX - events.end()));
        let (mut objects, mut resumes) = (Vec::new(), None);
        for (events, bytes) in listed {
            if *events.start() > next {
                resumes.get_or_insert(*events.start());
            } else if events.contains(&next) && wanted.contains(&next) {
                next = events.end().saturating_add(1);
                objects.push((events, bytes));
            }
        }
        Ok(Self {
            destination: destination.clone(),
            track: track.clone(),
            wanted,
            objects,
            resumes,
        })
    }

    /// The first event that it lacks.
    pub fn next(&self) -> u64 {
        self.objects.last().map_or(*self.wanted.start(), |(events, _)| events.end() + 1)
    }

    /// The first event after a gap, if any is stored.
    pub fn resumes(&self) -> Option<u64> {
        self.resumes
    }

    pub fn bytes(&self) -> u64 {
        self.objects.iter().map(|(_, bytes)| bytes).sum()
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.objects.iter().map(|(events, _)| names::events(&self.track, events))
    }

    pub fn check_is_whole(&self) -> Result<(), Error> {
        let (Self { destination, track, wanted, resumes, .. }, first) = (self, self.next());
        if first > *wanted.end() {
            return Ok(());
        }
        let last = resumes.map_or(*wanted.end(), |event| event - 1);
        let name = names::events(track, &(first..=last));
        Err(Error::invalid(format!(
            "{destination}/{name} is missing: no object holds events {first} to {last} of shard {}",
            track.shard
        )))
    }

    /// Each wanted event once, by object, with that object's stored bytes.
    pub fn read(self) -> impl Stream<Item = Result<(Vec<Record>, u64), Error>> + Unpin {
        let Self { destination, track, wanted, objects, .. } = self;
        let mut next = *wanted.start();
        let mut reads = Vec::new();
        for (events, bytes) in objects {
            let taken = next..=*events.end().min(wanted.end());
            next = events.end() + 1;
            reads.push((events, taken, bytes));
        }
        let small = reads.chunk_by(|a, b| a.2.max(b.2) < SMALL_BYTES).map(<[_]>::to_vec);
        let groups = stream::iter(Vec::from_iter(small));
        groups.flat_map(move |group| {
            let (destination, track) = (destination.clone(), track.clone());
            let fetch = move |(events, taken, bytes)| {
                let (destination, name) = (destination.clone(), names::events(&track, &events));
                Box::pin(async move {
                    let object = destination.fetch(&name).await?;
                    Ok((destination, name, object, events, taken, bytes))
                })
            };
            // They are unpacked one at a time, since a small object may hold much.
            stream::iter(group).map(fetch).buffered(READ_AHEAD).and_then(
                |(destination, name, object, events, taken, bytes)| {
                    Box::pin(async move {
                        let records = destination.unpack(&name, object).await?;
                        let records = select(records, &events, &taken);
                        Ok((records.map_err(|cause| destination.damaged(&name, &cause))?, bytes))
                    })
                },
            )
        })
    }
}

fn select(
    contents: Vec<u8>,
    events: &RangeInclusive<u64>,
    taken: &RangeInclusive<u64>,
) -> anyhow::Result<Vec<Record>> {
    let mut records: Vec<Record> = crate::format::decode(&contents)?;
    let numbers = records.iter().map(|record| record.number);
    anyhow::ensure!(numbers.eq(events.clone()), "it does not hold the events that it names");
    records.retain(|record| taken.contains(&record.number));
    Ok(records)
}
