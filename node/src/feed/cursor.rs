//! A place in the history of all shards.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::display::Base64Display;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use xashard_client::Error;

use crate::format::{decode, encode};
use crate::txn::SnapshotId;

/// The start of the text, and its format. No snapshot's token starts so.
const PREFIX: &str = "x1";

/// By shard. It holds each transaction whole or not at all, with all that this rests on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cursor(pub BTreeMap<String, Position>);

#[derive(Clone, Debug, PartialEq)]
pub struct Position {
    /// Only a hash, since every line of the feed has one for each shard.
    uid: [u8; 4],
    /// The last one behind it.
    pub event: u64,
    /// The branches that are still prepared here and whose decision to commit is behind the cursor,
    /// by the events that prepared them.
    pub decided: BTreeSet<u64>,
    /// The shard held nothing after that event, so the feed can go on if it leaves.
    pub is_vacant: bool,
}

/// Name, uid, event, vacancy, and the decided branches, each as its distance from the one after it.
type Packed<Name> = (Name, [u8; 4], u64, bool, Vec<u64>);

impl Position {
    pub fn new(uid: &str, event: u64) -> Self {
        Self {
            uid: crc32fast::hash(uid.as_bytes()).to_le_bytes(),
            event,
            decided: BTreeSet::new(),
            is_vacant: false,
        }
    }

    pub fn is_of(&self, uid: &str) -> bool {
        self.uid == Self::new(uid, 0).uid
    }

    fn pack<'a>(&self, shard: &'a str) -> Packed<&'a str> {
        let distance =
            |last: &mut u64, &event: &u64| Some(std::mem::replace(last, event).wrapping_sub(event));
        (
            shard,
            self.uid,
            self.event,
            self.is_vacant,
            self.decided.iter().rev().scan(self.event, distance).collect(),
        )
    }

    fn unpack((shard, uid, event, is_vacant, distances): Packed<String>) -> (String, Self) {
        let earlier = |last: &mut u64, distance: u64| {
            *last = last.wrapping_sub(distance);
            Some(*last)
        };
        (
            shard,
            Self {
                uid,
                event,
                is_vacant,
                decided: distances.into_iter().scan(event, earlier).collect(),
            },
        )
    }
}

/// The text of a cursor with these positions.
pub(super) fn text<'a>(positions: impl Iterator<Item = (&'a String, &'a Position)>) -> String {
    let mut bytes =
        encode(&Vec::from_iter(positions.map(|(shard, position)| position.pack(shard))));
    // A slip in copying would otherwise skip or repeat changes.
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    format!("{PREFIX}{}", Base64Display::new(&bytes, &URL_SAFE_NO_PAD))
}

impl fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&text(self.0.iter()))
    }
}

/// It also reads the token of a snapshot of all shards.
impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        // One that was kept in a file may have a line's end.
        let text = text.trim_ascii();
        let text = match text.parse::<SnapshotId>().map(|_| &text[SnapshotId::TEXT_BYTES..]) {
            Ok("") => {
                return Err(Error::invalid(
                    "that snapshot is of some shards only, and the feed is of all: take one of all",
                ));
            }
            Ok(cursor) => cursor,
            Err(_) => text,
        };
        let read = || {
            let bytes = URL_SAFE_NO_PAD.decode(text.strip_prefix(PREFIX)?).ok()?;
            let (packed, checksum) = bytes.split_last_chunk()?;
            let is_whole = crc32fast::hash(packed) == u32::from_le_bytes(*checksum);
            let packed: Vec<Packed<String>> = decode(packed).ok().filter(|_| is_whole)?;
            let is_sound =
                !packed.is_empty() && packed.iter().all(|(_, _, event, ..)| *event < u64::MAX);
            is_sound.then(|| Self(packed.into_iter().map(Position::unpack).collect()))
        };
        read().ok_or_else(|| {
            Error::invalid("that is no whole cursor of this release: give the `cursor` of a line of the feed, or a snapshot's token")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_reads_back_alone_or_in_a_token_and_no_slip_passes_for_another() {
        let east = Position { decided: [3, 990, 1_000].into(), ..Position::new("e", 1_000) };
        let cursor = Cursor([("east".into(), east), ("west".into(), Position::new("w", 7))].into());
        let text = cursor.to_string();
        assert_eq!(text.parse(), Ok(cursor.clone()));
        assert_eq!(format!("{}{text}", SnapshotId([7; 16])).parse(), Ok(cursor));
        for place in 0..text.len() {
            let other = if &text[place..=place] == "A" { "g" } else { "A" };
            let slips =
                [text[..place].to_owned(), [&text[..place], other, &text[place + 1..]].concat()];
            assert!(slips.iter().all(|slip| slip.parse::<Cursor>().is_err()), "{slips:?}");
        }
    }
}
