//! The marks of an archive, and which of them a time lies between.

use std::ops::RangeInclusive;

use futures::TryStreamExt;
use xashard_client::{Code, Error};

use super::destination::Destination;
use super::names;
use super::timeline::{parse_time, time_text};
use crate::format::archive::Mark;

/// The most that a refusal lists.
const SPANS_NAMED: usize = 4;

pub struct Catalog {
    pub(super) destination: Destination,
    pub(super) numbers: RangeInclusive<u64>,
}

/// Any time from the first's to the last's can be restored.
#[derive(Clone)]
pub struct Span {
    pub first: Mark,
    pub last: Mark,
}

/// The instant at `at_us` holds all of `floor`, and nothing beyond `ceiling`.
pub(super) struct Bounds {
    pub at_us: u64,
    pub floor: Mark,
    pub ceiling: Mark,
}

impl Catalog {
    /// `None` if it has no mark.
    pub async fn find(destination: &Destination) -> Result<Option<Self>, Error> {
        let mut folders = destination.folders(names::MARKS).await?;
        folders.retain(|folder| names::last_number(folder).is_some());
        folders.sort();
        let Some(oldest) = first_marks(destination, folders.iter()).await? else { return Ok(None) };
        let newest = first_marks(destination, folders.iter().rev()).await?;
        let numbers = *oldest.start()..=*newest.as_ref().unwrap_or(&oldest).end();
        Ok(Some(Self { destination: destination.clone(), numbers }))
    }

    pub async fn open(destination: &Destination) -> Result<Self, Error> {
        Self::find(destination).await?.ok_or_else(|| {
            Error::invalid(format!(
                "{destination} holds nothing that can be restored: check the name, or run `xashard archive run`"
            ))
        })
    }

    /// Oldest first.
    pub async fn spans(&self) -> Result<Vec<Span>, Error> {
        let mut spans = vec![self.latest_span().await?];
        while let Some(earlier) = self.span_before(&spans[spans.len() - 1]).await? {
            spans.push(earlier);
        }
        spans.reverse();
        Ok(spans)
    }

    pub async fn latest_span(&self) -> Result<Span, Error> {
        self.span_up_to(self.last().await?).await
    }

    pub(super) async fn last(&self) -> Result<Mark, Error> {
        self.mark(*self.numbers.end()).await.map_err(|error| match error.code {
            Code::Invalid => error.with(|it| {
                it.message += ". It is the last mark: delete it, and the one before counts"
            }),
            _ => error,
        })
    }

    pub(super) async fn mark(&self, number: u64) -> Result<Mark, Error> {
        self.destination.get_value(&names::mark(number)).await
    }

    /// Without a time, the last mark. Where a clock went back, the later span counts.
    pub(super) async fn bounds(&self, at: Option<&str>) -> Result<Bounds, Error> {
        let Some(at) = at else {
            let last = self.last().await?;
            return Ok(Bounds { at_us: last.taken_us, floor: last.clone(), ceiling: last });
        };
        let at_us = parse_time(at);
        let (mut next, mut ranges) = (self.last_span_up_to(*self.numbers.end()).await?, Vec::new());
        while let Some(span) = next {
            let (from_us, to_us) = (span.first.taken_us, span.last.taken_us);
            if let Some(&at_us) = at_us.as_ref().ok().filter(|us| (from_us..=to_us).contains(us)) {
                return self.bounds_in(span, at_us).await;
            }
            if ranges.len() < SPANS_NAMED {
                ranges.push(format!("from {} to {}", time_text(from_us), time_text(to_us)));
            }
            next = self.span_before(&span).await?;
        }
        let why =
            at_us.map_or_else(|error| error.message.clone(), |_| format!("{at} is out of range"));
        let (destination, ranges) = (&self.destination, ranges.join(", and "));
        if ranges.is_empty() {
            self.last().await?;
        }
        Err(Error::invalid(format!("{why}: {destination} can restore {ranges}")))
    }

    /// The last mark from `first` up to number `last` that `is_early`, as all before it must be.
    /// It steps around damaged ones, so that those spoil only their own few seconds.
    pub(super) async fn last_that(
        &self,
        mut first: Mark,
        mut last: u64,
        is_early: impl Fn(&Mark) -> bool,
    ) -> Result<Mark, Error> {
        while first.number < last {
            let middle = first.number + (last - first.number).div_ceil(2);
            match self.first_sound(middle..=last).await?.filter(&is_early) {
                Some(mark) => first = mark,
                None => last = middle - 1,
            }
        }
        Ok(first)
    }

    pub(super) async fn first_sound(
        &self,
        numbers: impl Iterator<Item = u64>,
    ) -> Result<Option<Mark>, Error> {
        for number in numbers {
            match self.mark(number).await {
                Err(error) if error.code == Code::Invalid => {}
                mark => return mark.map(Some),
            }
        }
        Ok(None)
    }

    async fn bounds_in(&self, Span { first, last }: Span, at_us: u64) -> Result<Bounds, Error> {
        let floor = self.last_that(first, last.number, |mark| mark.taken_us <= at_us).await?;
        let mut ceiling = floor.clone();
        while floor.taken_us < at_us && ceiling.began_us < at_us {
            if ceiling.number == last.number {
                // The next mark may add to that instant, and two shards' restores would differ.
                let (before, after) = (time_text(last.began_us), time_text(last.taken_us));
                return Err(Error::invalid(format!(
                    "the archive's last mark was being taken at that time: restore to {before} or to {after}"
                )));
            }
            ceiling = self.mark(ceiling.number + 1).await?;
        }
        Ok(Bounds { at_us, floor, ceiling })
    }

    async fn span_before(&self, span: &Span) -> Result<Option<Span>, Error> {
        self.last_span_up_to(span.last.span - 1).await
    }

    async fn last_span_up_to(&self, number: u64) -> Result<Option<Span>, Error> {
        let Some(last) = self.first_sound((*self.numbers.start()..=number).rev()).await? else {
            return Ok(None);
        };
        self.span_up_to(last).await.map(Some)
    }

    async fn span_up_to(&self, last: Mark) -> Result<Span, Error> {
        let first = self.first_sound(last.span.max(*self.numbers.start())..last.number).await?;
        Ok(Span { first: first.unwrap_or_else(|| last.clone()), last })
    }
}

/// Those of the first folder that has any.
async fn first_marks(
    destination: &Destination,
    folders: impl Iterator<Item = &String>,
) -> Result<Option<RangeInclusive<u64>>, Error> {
    for folder in folders {
        let (mut objects, mut numbers) = (destination.list(folder, None), Vec::new());
        while let Some(object) = objects.try_next().await? {
            numbers.extend(
                names::last_number(&object.name).filter(|it| names::mark(*it) == object.name),
            );
        }
        if let Some((first, last)) = numbers.iter().min().zip(numbers.iter().max()) {
            return Ok(Some(*first..=*last));
        }
    }
    Ok(None)
}
