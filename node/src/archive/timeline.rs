//! The times of marks, and what a clock that jumps does to them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use jiff::Timestamp;
use xashard_client::Error;

use crate::format::archive::{Mark, MarkedShard};

/// A clock that jumps by more begins a new span, so that no span holds both right and wrong times.
const JUMP_US: u64 = 10_000_000;

pub fn now_us() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

pub fn time_text(us: u64) -> String {
    let time = i64::try_from(us).ok().and_then(|us| Timestamp::from_microsecond(us).ok());
    format!("{:.6}", time.unwrap_or(Timestamp::MAX))
}

pub fn parse_time(text: &str) -> Result<u64, Error> {
    match text.parse::<Timestamp>() {
        Ok(time) => Ok(time.as_microsecond().try_into().unwrap_or(0)),
        Err(_) => Err(Error::invalid(format!(
            "{text:?} is no RFC 3339 time with a zone and before the year 9999, such as 2031-05-04T12:30:00Z"
        ))),
    }
}

/// When a cut was taken.
#[derive(Clone, Copy)]
pub struct Taking {
    pub began_us: u64,
    pub taken_us: u64,
    pub taken: Instant,
}

impl Taking {
    /// The beginning is reckoned from the end, in case the clock has jumped in between.
    pub fn since(began: Instant) -> Self {
        let (taken_us, taken) = (now_us(), Instant::now());
        Self { began_us: taken_us.saturating_sub(micros(taken - began)), taken_us, taken }
    }
}

/// The archive's last mark.
pub struct Head {
    pub mark: Mark,
    /// When its cut was taken, if this process took it.
    pub taken: Option<Instant>,
}

/// Only wall clocks tell how long no archiver ran, so that adds at most `longest_pause` to the age.
pub fn next_mark(
    head: Option<&Head>,
    Taking { mut began_us, mut taken_us, taken }: Taking,
    shards: BTreeMap<String, MarkedShard>,
    longest_pause: Duration,
) -> Mark {
    let Some(Head { mark: last, taken: last_taken }) = head else {
        return Mark { number: 1, span: 1, began_us, taken_us, age_us: 0, shards };
    };
    let steady_us = last_taken.map(|last| micros(taken - last));
    let wall_us = taken_us.saturating_sub(last.taken_us);
    let has_jumped = taken_us + JUMP_US < last.taken_us
        || steady_us.is_some_and(|us| taken_us.abs_diff(last.taken_us + us) > JUMP_US);
    // A shard that left may have taken events with it that the others' transactions depend on.
    let is_unbroken = (last.shards.iter())
        .all(|(name, then)| shards.get(name).is_some_and(|now| now.track == then.track));
    let number = last.number + 1;
    let span = if is_unbroken && !has_jumped { last.span } else { number };
    if !has_jumped {
        began_us = began_us.max(last.taken_us + 1);
        taken_us = taken_us.max(began_us);
    }
    let age_us = last.age_us + steady_us.unwrap_or(wall_us.min(micros(longest_pause)));
    Mark { number, span, began_us, taken_us, age_us, shards }
}

pub fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::archive::{Base, Track};

    const SECOND: u64 = 1_000_000;
    const YEAR: u64 = 365 * 86_400;

    /// The span, time and age, in seconds, of the mark that is taken three seconds after one at
    /// `YEAR`, when the clock says `now`.
    fn mark_at(now: u64, is_restarted: bool) -> (u64, u64, u64) {
        let track = Track { shard: "east".into(), uid: "u".into(), opened: 1 };
        let base = Base { event: 1, attempt: 0, parts: 1, bytes: 1, age_us: 0, origin: "u".into() };
        let east = MarkedShard { track, base, event: 1, decided: <_>::default() };
        let (shards, start) = (BTreeMap::from([("east".into(), east)]), Instant::now());
        let at = |second: u64, taken: Instant| Taking {
            began_us: second * SECOND,
            taken_us: second * SECOND,
            taken,
        };
        let pause = Duration::from_secs(60);
        let mark = next_mark(None, at(YEAR, start), shards.clone(), pause);
        let head = Head { mark, taken: (!is_restarted).then_some(start) };
        let next = next_mark(Some(&head), at(now, start + Duration::from_secs(3)), shards, pause);
        (next.span, next.taken_us / SECOND, next.age_us / SECOND)
    }

    #[test]
    fn a_clock_that_jumps_begins_a_span_and_ages_the_archive_little() {
        assert_eq!(mark_at(YEAR + 3, false), (1, YEAR + 3, 3));
        assert_eq!(mark_at(YEAR - 2, false), (1, YEAR, 3));
        assert_eq!(mark_at(2 * YEAR, false), (2, 2 * YEAR, 3));
        assert_eq!(mark_at(5, false), (2, 5, 3));
        assert_eq!(mark_at(2 * YEAR, true), (1, 2 * YEAR, 60));
        assert_eq!(mark_at(5, true), (2, 5, 0));
    }
}
