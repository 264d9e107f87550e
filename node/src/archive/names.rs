//! Where each object lies.
//!
//! ```text
//! marks/THOUSANDS/NUMBER
//! shards/SHARD/OPENED-UID/bases/EVENT-ATTEMPT/PART
//! shards/SHARD/OPENED-UID/events/LAST-from-FIRST
//! ```
//!
//! Numbers are padded to sort as text. Events sort by their last, so a listing can start at the
//! object that holds a given one.

use std::ops::RangeInclusive;

use crate::format::archive::{Base, Track};

pub const MARKS: &str = "marks";
pub const SHARDS: &str = "shards";

/// In folders of a thousand, so that three requests find the first and the last.
pub fn mark(number: u64) -> String {
    format!("{MARKS}/{:09}/{number:012}", number / 1_000)
}

/// Of a mark, or of a folder of them.
pub fn last_number(name: &str) -> Option<u64> {
    name.rsplit('/').next()?.parse().ok()
}

fn folder(Track { shard, uid, opened }: &Track) -> String {
    format!("{SHARDS}/{shard}/{opened:012}-{uid}")
}

pub fn base_folder(track: &Track, base: &Base) -> String {
    format!("{}/bases/{:016}-{:08x}", folder(track), base.event, base.attempt)
}

pub fn part(track: &Track, base: &Base, part: u64) -> String {
    format!("{}/{part:08}", base_folder(track, base))
}

pub fn events_folder(track: &Track) -> String {
    format!("{}/events", folder(track))
}

/// Sorts before the objects that hold `event` or later ones, and after all others.
pub fn before_event(track: &Track, event: u64) -> String {
    format!("{}/{event:016}", events_folder(track))
}

pub fn events(track: &Track, events: &RangeInclusive<u64>) -> String {
    format!("{}-from-{:016}", before_event(track, *events.end()), events.start())
}

#[derive(Debug, PartialEq)]
pub enum Stored {
    Part { event: u64, attempt: u32 },
    Events(RangeInclusive<u64>),
}

/// What a name under [`SHARDS`] stands for. `None` if it is not one of ours.
pub fn parse(name: &str) -> Option<(Track, Stored)> {
    let [SHARDS, shard, track, rest @ ..] = &Vec::from_iter(name.split('/'))[..] else {
        return None;
    };
    let (opened, uid) = track.split_once('-')?;
    let track = Track { shard: shard.to_string(), uid: uid.into(), opened: opened.parse().ok()? };
    let stored = match rest {
        ["bases", base, _part] => {
            let (event, attempt) = base.split_once('-')?;
            let attempt = u32::from_str_radix(attempt, 16).ok()?;
            Stored::Part { event: event.parse().ok()?, attempt }
        }
        ["events", events] => {
            let (last, first) = events.split_once("-from-")?;
            Stored::Events(first.parse().ok()?..=last.parse().ok()?)
        }
        _ => return None,
    };
    Some((track, stored))
}
