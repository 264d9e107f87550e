//! Every type that reaches a disk or a peer, and how it is encoded.
//!
//! # How it works
//!
//! A file or stream starts with a *preamble*: eight bytes of magic and a version ([`Format`]).
//! Values follow in [postcard], which writes no names and no field counts: a struct is its fields
//! in order, and an enum is the position of its variant. Outside the binlog, each value is wrapped
//! by [`write_record`] in a length and a checksum. The version is the [`Level`] that a program must
//! support to read on, and `level.rs` tells how a format may change.
//!
//! | Where | What |
//! |---|---|
//! | A segment | [`Frame`]s: a [`Header`], then [`Record`]s, each of which holds an [`Event`], perhaps with a [`Stamp`] |
//! | The checkpoint | One [`Checkpoint`], with the [`History`] of the binlog and the [`Ledger`] |
//! | A clone or backup | The [`Ledger`], then [`SnapshotPart`]s |
//! | An archive | The objects of [`archive`] |
//! | An engine | Rows by [`TableId`], [`StoredDecision`]s and [`StoredReceipt`]s among them, and one [`EngineMark`] |
//!
//! # Hard rules
//!
//! - The declarations are the format. To add, remove or reorder a field or a variant is to change
//!   what older releases read. `tests/storage/golden.rs` holds the bytes of every type.
//! - These types are never the API's, which may gain fields at any time. Only the identifiers
//!   (`Xid`, `Gtrid`, `Gtid`, `MemberId`) are shared. Each is stored as its text, which cannot
//!   change for the API either.
//! - All decoding goes through [`decode`], which refuses bytes left over. Postcard alone would
//!   ignore them, and so drop a newer release's field in silence.
//! - This folder uses nothing else of the node. `conversions.rs` leads to and from the API.
//!
//! # What it leaves out
//!
//! It opens no file. How a frame lies in a segment, and the engines' own files, belong to `store`.

pub mod archive;
mod binlog;
mod event;
mod files;
pub mod key;
mod ledger;
mod level;
mod peer;
mod receipt;
mod recent;
pub mod slots;
mod stamp;
mod values;

use std::io::{self, Read, Write};

use anyhow::{Context, Result, anyhow, ensure};
use postcard::ser_flavors::Flavor;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::binlog::{Frame, Header, History, Record, Segment, Vote};
pub use self::event::{Event, Member, Membership, Prepared, RowWrite};
pub use self::files::{Checkpoint, EngineMark, SnapshotPart};
pub use self::key::{Lock, Mode};
pub use self::ledger::{Extension, Ledger, Lineage, Logged};
pub use self::level::{Level, TooNew};
pub use self::peer::Greeting;
pub use self::receipt::{KeptResult, Receipt, Receipts, StoredReceipt};
pub use self::recent::{Recent, XidUse};
pub use self::stamp::{Ended, FoundBranches, LogPage, Stamp};
pub use self::values::{
    Directory, EngineKind, Home, Outcome, Participant, StoredDecision, TableId,
};

pub const PREAMBLE_BYTES: usize = 12;
const RECORD_LIMIT: u32 = 1 << 30;
const PIECE_BYTES: usize = 64 << 10;

pub struct Format {
    name: &'static str,
    magic: &'static [u8; 8],
    /// The highest level that has changed it.
    newest: Level,
}

pub const SEGMENT: Format =
    Format { name: "binlog segment", magic: b"XASHDLOG", newest: Level::ONE };
pub const CHECKPOINT: Format =
    Format { name: "checkpoint", magic: b"XASHDCKP", newest: Level::HIGHEST };
pub const SNAPSHOT: Format =
    Format { name: "snapshot", magic: b"XASHDSNP", newest: Level::HIGHEST };
pub const ENGINE: Format = Format { name: "engine", magic: b"XASHDENG", newest: Level::ONE };
pub const PEER: Format = Format { name: "peer stream", magic: b"XASHDPER", newest: Level::HIGHEST };

impl Format {
    pub fn preamble(&self) -> Vec<u8> {
        self.preamble_at(Level::ONE)
    }

    pub fn preamble_at(&self, level: Level) -> Vec<u8> {
        [&self.magic[..], &level.0.to_le_bytes()].concat()
    }

    pub fn begins(&self, bytes: &[u8]) -> bool {
        bytes.starts_with(self.magic)
    }

    /// Fails with [`TooNew`] if a newer release wrote it.
    pub fn read_preamble(&self, input: &mut impl Read) -> Result<Level> {
        let name = self.name;
        let magic: [u8; 8] =
            read_array(input).with_context(|| format!("too short for an xashard {name}"))?;
        ensure!(magic == *self.magic, "not an xashard {name}");
        let found = Level(u32::from_le_bytes(read_array(input)?));
        // Otherwise a newer release would have raised the checkpoint, which is read first.
        if self.newest > Level::ONE {
            Level::HIGHEST.admit(found, name)?;
        }
        ensure!(
            (Level::ONE..=self.newest).contains(&found),
            "unknown {name} format version {found}: run the release that wrote it"
        );
        Ok(found)
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_io(value, Vec::with_capacity(128)).expect("our own types can be encoded")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(|cause| match cause {
        // Postcard drops our own words. A ledger reads past its end, to look for an extension.
        postcard::Error::SerdeDeCustom => anyhow!("a value is not valid, or bytes are left over"),
        cause => cause.into(),
    })?;
    ensure!(
        rest.is_empty(),
        "{} bytes are left over: a newer release may have written them",
        rest.len()
    );
    Ok(value)
}

/// It encodes twice rather than hold the bytes, since a ledger may be hundreds of megabytes.
/// So `output` gets many small writes.
pub fn write_record(output: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    let (mut length, mut checksum) = (0, crc32fast::Hasher::new());
    encode_in_pieces(value, |piece| {
        length += piece.len() as u32;
        checksum.update(piece);
    });
    let head = [length, checksum.finalize()].map(u32::to_le_bytes);
    let mut written = output.write_all(head.as_flattened());
    encode_in_pieces(value, |piece| {
        if written.is_ok() {
            written = output.write_all(piece);
        }
    });
    written
}

pub fn read_record<T: DeserializeOwned>(input: &mut impl Read) -> Result<T> {
    // Grows as bytes arrive, so a false length costs nothing.
    let mut payload = Vec::new();
    check_record(input, |piece| payload.extend_from_slice(piece))?;
    decode(&payload).context("a record cannot be decoded")
}

/// Passes a record's payload to `each`, in pieces that are not to be believed before it returns.
pub fn check_record(input: &mut impl Read, mut each: impl FnMut(&[u8])) -> Result<()> {
    let length = u32::from_le_bytes(read_array(input).context("it ends early")?);
    let expected = u32::from_le_bytes(read_array(input).context("it ends early")?);
    ensure!(length <= RECORD_LIMIT, "a record claims {length} bytes");
    let (mut left, mut checksum) = (length as usize, crc32fast::Hasher::new());
    let mut buffer = vec![0; left.min(PIECE_BYTES)];
    while left > 0 {
        let piece = &mut buffer[..left.min(PIECE_BYTES)];
        input.read_exact(piece).context("it ends early")?;
        checksum.update(piece);
        each(piece);
        left -= piece.len();
    }
    ensure!(checksum.finalize() == expected, "a record fails its checksum");
    Ok(())
}

pub fn encode_in_pieces(value: &impl Serialize, each: impl FnMut(&[u8])) {
    struct Pieces<F>(F);
    impl<F: FnMut(&[u8])> Flavor for Pieces<F> {
        type Output = ();

        fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
            self.try_extend(&[byte])
        }

        fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
            self.0(bytes);
            Ok(())
        }

        fn finalize(self) -> postcard::Result<()> {
            Ok(())
        }
    }
    postcard::serialize_with_flavor(value, Pieces(each)).expect("our own types can be encoded")
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}
