//! Reads every object that any mark needs.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use indicatif::ProgressBar;
use serde::Serialize;
use xashard_client::{Code, Error};

use super::catalog::Catalog;
use super::destination::Destination;
use super::events::Chain;
use super::names;
use crate::format::archive::{Base, Mark, MarkedShard, Track};
use crate::format::{Event, Record, decode};

const MARKS_AT_ONCE: usize = 16;
/// No more are listed.
const PROBLEMS: usize = 1_000;

#[derive(Serialize)]
pub struct Verified {
    pub objects: u64,
    /// Each names an object that is missing or damaged.
    pub problems: Vec<String>,
}

/// A base, with the events that are replayed on it.
struct Stretch {
    track: Track,
    base: Base,
    last_event: u64,
    /// The last that needs them.
    mark: u64,
}

struct Verifier<'a> {
    destination: &'a Destination,
    progress: &'a ProgressBar,
    /// Each with the last mark that needs its object.
    problems: Vec<(u64, String)>,
}

/// `progress` counts objects.
pub async fn verify(destination: &Destination, progress: &ProgressBar) -> Result<Verified, Error> {
    let catalog = Catalog::open(destination).await?;
    let mut verifier = Verifier { destination, progress, problems: Vec::new() };
    for stretch in verifier.read_marks(&catalog).await? {
        verifier.read_base(&stretch).await?;
        verifier.read_events(&stretch).await?;
    }
    // Retention may have removed some meanwhile.
    let first = *Catalog::open(destination).await?.numbers.start();
    let problems = verifier.problems.into_iter().filter(|(mark, _)| *mark >= first);
    Ok(Verified { objects: progress.position(), problems: problems.map(|(_, it)| it).collect() })
}

impl Verifier<'_> {
    async fn read_marks(&mut self, catalog: &Catalog) -> Result<Vec<Stretch>, Error> {
        let (mut ended, mut open) = (Vec::new(), BTreeMap::<String, Stretch>::new());
        let read = async |number: u64| (number, catalog.mark(number).await);
        let mut marks = stream::iter(catalog.numbers.clone()).map(read).buffered(MARKS_AT_ONCE);
        while let Some((number, mark)) = marks.next().await {
            let Some(Mark { shards, .. }) = self.count(number, mark)? else { continue };
            for (shard, MarkedShard { track, base, event, .. }) in shards {
                let next = Stretch { track, base, last_event: event, mark: number };
                if let Some(mut last) = open.remove(&shard)
                    && (&last.track, &last.base) != (&next.track, &next.base)
                {
                    if last.track == next.track {
                        last.last_event = event;
                    }
                    ended.push(last);
                }
                open.insert(shard, next);
            }
        }
        ended.extend(open.into_values());
        Ok(ended)
    }

    async fn read_base(
        &mut self,
        Stretch { track, base, mark, .. }: &Stretch,
    ) -> Result<(), Error> {
        for part in 0..base.parts {
            let read = self.destination.get(&names::part(track, base, part)).await;
            self.count(*mark, read)?;
        }
        Ok(())
    }

    async fn read_events(&mut self, stretch: &Stretch) -> Result<(), Error> {
        let (destination, mut from) = (self.destination, Some(stretch.base.event + 1));
        while let Some(first) = from {
            let wanted = first..=stretch.last_event;
            let chain = Chain::list(destination, &stretch.track, wanted).await?;
            let read = async |name: String| {
                let (contents, _) = destination.get(&name).await?;
                check_events(&contents).map_err(|cause| destination.damaged(&name, &cause))
            };
            let mut reads = stream::iter(chain.names()).map(read).buffered(4);
            while let Some(read) = reads.next().await {
                self.count(stretch.mark, read)?;
            }
            if let Err(gap) = chain.check_is_whole() {
                self.count::<()>(stretch.mark, Err(gap))?;
            }
            from = chain.resumes();
        }
        Ok(())
    }

    /// `None` for an object that is missing or damaged.
    fn count<T>(&mut self, mark: u64, read: Result<T, Error>) -> Result<Option<T>, Error> {
        self.progress.inc(1);
        match read {
            Err(error) if error.code == Code::Invalid => {
                let is_known = self.problems.iter().any(|(_, known)| *known == error.message);
                if !is_known && self.problems.len() < PROBLEMS {
                    self.problems.push((mark, error.message.clone()));
                }
                Ok(None)
            }
            read => read.map(Some),
        }
    }
}

fn check_events(contents: &[u8]) -> anyhow::Result<()> {
    let records: Vec<Record> = decode(contents)?;
    records.iter().try_for_each(|record| Event::decode(&record.event).map(drop))
}
