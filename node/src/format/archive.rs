//! The objects of an archive. Each is a preamble and one checksummed record, which holds the
//! object's own name and its compressed contents: a [`Mark`], events, or a part of a [`Base`].

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Format, Level, Lineage, PREAMBLE_BYTES, SNAPSHOT, read_record, write_record};

const OBJECT: Format = Format { name: "archive object", magic: b"XASHDARC", newest: Level::ONE };
/// The archiver may share its cores with the shards.
const ZSTD_LEVEL: i32 = 1;

/// One instant of all shards, written once all that it needs is in the archive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    pub number: u64,
    /// The first mark of its span, within which times rise and no event is missing.
    pub span: u64,
    /// It holds all that was acknowledged before this time, by the archiver's wall clock.
    pub began_us: u64,
    /// It holds nothing from after this time.
    pub taken_us: u64,
    /// How long the archive has been kept, by a clock that does not jump.
    pub age_us: u64,
    pub shards: BTreeMap<String, MarkedShard>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MarkedShard {
    pub track: Track,
    pub base: Base,
    /// The last one in the instant.
    pub event: u64,
    /// The branches that are still prepared and whose decision to commit is in the instant.
    pub decided: BTreeSet<u64>,
}

/// One shard's bases, and its events without a gap.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Track {
    pub shard: String,
    pub uid: String,
    /// The marks that name it run from this one on. After the first that does not, none will.
    pub opened: u64,
}

/// A backup, in parts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Base {
    /// The last one that it holds.
    pub event: u64,
    /// Tells it from another attempt at the same event.
    pub attempt: u32,
    pub parts: u64,
    /// As stored.
    pub bytes: u64,
    /// The archive's, when it was begun.
    pub age_us: u64,
    /// The shard's first uid, which it keeps through restores.
    pub origin: String,
}

pub fn seal(name: &str, contents: &[u8]) -> Result<Vec<u8>> {
    let compressed = Bytes::from(zstd::bulk::compress(contents, ZSTD_LEVEL)?);
    let mut object = OBJECT.preamble();
    write_record(&mut object, &(name, compressed))?;
    Ok(object)
}

pub fn unseal(name: &str, mut object: &[u8]) -> Result<Vec<u8>> {
    OBJECT.read_preamble(&mut object)?;
    let (written_as, compressed): (String, Bytes) = read_record(&mut object)?;
    ensure!(object.is_empty(), "{} bytes follow its end", object.len());
    ensure!(written_as == name, "it was written as {written_as}");
    Ok(zstd::decode_all(&*compressed)?)
}

/// The last event and the lineage of a backup, from its first bytes: the whole ledger may be huge.
pub fn backup_heading(mut start: &[u8]) -> Result<(u64, Lineage)> {
    const RECORD_HEAD_BYTES: usize = 8;
    let ledger = start.get(PREAMBLE_BYTES + RECORD_HEAD_BYTES..).context("it ends early")?;
    SNAPSHOT.read_preamble(&mut start)?;
    let ((applied, _term, lineage), _): ((u64, u64, Lineage), _) =
        postcard::take_from_bytes(ledger)?;
    Ok((applied, lineage))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_with_any_byte_changed_or_under_another_name_is_refused() {
        let object = seal("a", b"contents").unwrap();
        assert_eq!(unseal("a", &object).unwrap(), b"contents");
        assert_eq!(unseal("b", &object).unwrap_err().to_string(), "it was written as a");
        assert!(unseal("a", &[&object[..], &[0]].concat()).is_err());
        for place in 0..object.len() {
            let mut damaged = object.clone();
            damaged[place] ^= 1;
            assert!(unseal("a", &damaged).is_err() && unseal("a", &object[..place]).is_err());
        }
    }

    /// Later releases must read these bytes: never change them.
    #[test]
    fn a_mark_of_format_1_is_read() {
        let contents = b"\x09\x02\x03\x04\x05\x01\x04east\x04east\x01u\x06\x07\x08\x0a\x0b\x0c\x01o\x0d\x01\x0e";
        // A frame of zstd with one block that is not compressed.
        let frame = [b"\x28\xb5\x2f\xfd\x20\x1d\xe9\0\0", &contents[..]].concat();
        let record = [b"\x01m\x26", &frame[..]].concat();
        let checksum = crc32fast::hash(&record).to_le_bytes();
        let object = [b"XASHDARC\x01\0\0\0\x29\0\0\0", &checksum[..], &record].concat();

        let track = Track { shard: "east".into(), uid: "u".into(), opened: 6 };
        let base =
            Base { event: 7, attempt: 8, parts: 10, bytes: 11, age_us: 12, origin: "o".into() };
        let shards =
            [("east".into(), MarkedShard { track, base, event: 13, decided: [14].into() })].into();
        let mark = Mark { number: 9, span: 2, began_us: 3, taken_us: 4, age_us: 5, shards };
        assert_eq!(crate::format::decode::<Mark>(&unseal("m", &object).unwrap()).unwrap(), mark);
    }

    #[test]
    fn an_unknown_version_is_refused_by_name() {
        let mut object = seal("a", b"contents").unwrap();
        object[8] = 2;
        let refusal = unseal("a", &object).unwrap_err().to_string();
        assert!(refusal.starts_with("unknown archive object format version 2"), "{refusal}");
    }
}
