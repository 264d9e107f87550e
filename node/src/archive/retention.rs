//! Removes what only times before the retention need.

use std::future::ready;

use futures::{TryStreamExt, stream};
use xashard_client::Error;

use super::catalog::Catalog;
use super::destination::Destination;
use super::names::{self, Stored};
use crate::format::archive::{Mark, Track};

/// Keeps the last mark of age `oldest_us` or less, with all after it, and gives that mark.
/// `swept` is what the last call gave: while the bases stay the same, no more can go.
pub async fn prune(
    destination: Destination,
    oldest_us: u64,
    swept: Option<Mark>,
) -> Result<Option<Mark>, Error> {
    let Some(catalog) = Catalog::find(&destination).await? else { return Ok(None) };
    let Some(first) = catalog.first_sound(catalog.numbers.clone()).await? else { return Ok(None) };
    let kept =
        catalog.last_that(first, *catalog.numbers.end(), |it| it.age_us <= oldest_us).await?;
    // One at a time, so that a crash leaves no hole.
    for number in *catalog.numbers.start()..kept.number {
        destination.remove(stream::iter([Ok(names::mark(number))])).await?;
    }
    if swept.is_none_or(|swept| !bases(&swept).eq(bases(&kept))) {
        let unneeded =
            destination.list(names::SHARDS, None).map_ok(|object| object.name).try_filter(|name| {
                ready(names::parse(name).is_some_and(|(track, it)| is_unneeded(&track, &it, &kept)))
            });
        destination.remove(unneeded).await?;
    }
    Ok(Some(kept))
}

fn bases(mark: &Mark) -> impl Iterator<Item = (&Track, u64)> {
    mark.shards.values().map(|shard| (&shard.track, shard.base.event))
}

/// By `kept` and all later marks, those that are yet to be written included.
fn is_unneeded(track: &Track, stored: &Stored, kept: &Mark) -> bool {
    let Some(marked) = kept.shards.get(&track.shard).filter(|it| it.track == *track) else {
        return track.opened <= kept.number;
    };
    let base = &marked.base;
    match stored {
        Stored::Part { event, attempt } => {
            *event < base.event || (*event == base.event && *attempt != base.attempt)
        }
        Stored::Events(events) => *events.end() <= base.event,
    }
}
