//! What every file and stream starts with, and the checksummed records that follow.

mod event;
pub mod key;
mod ledger;
mod recent;
mod values;

use std::io::{self, Read, Write};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::event::{Event, Member, Membership, Prepared, RowWrite};
pub use self::key::{Lock, Mode};
pub use self::ledger::{Ledger, Lineage, Logged};
pub use self::recent::Recent;
pub use self::values::{
    Directory, EngineKind, Home, Outcome, Participant, StoredDecision, TableId,
};

pub const PREAMBLE_BYTES: usize = 12;
const RECORD_LIMIT: u32 = 1 << 30;

pub struct Format {
    name: &'static str,
    magic: &'static [u8; 8],
    version: u32,
}

pub const SEGMENT: Format = Format { name: "binlog segment", magic: b"XASHDLOG", version: 1 };
pub const CHECKPOINT: Format = Format { name: "checkpoint", magic: b"XASHDCKP", version: 1 };
pub const SNAPSHOT: Format = Format { name: "snapshot", magic: b"XASHDSNP", version: 1 };
pub const ENGINE: Format = Format { name: "engine", magic: b"XASHDENG", version: 1 };
pub const PEER: Format = Format { name: "peer stream", magic: b"XASHDPER", version: 1 };

impl Format {
    pub fn preamble(&self) -> Vec<u8> {
        [&self.magic[..], &self.version.to_le_bytes()].concat()
    }

    pub fn read_preamble(&self, input: &mut impl Read) -> Result<()> {
        let Self { name, version, .. } = self;
        let magic: [u8; 8] =
            read_array(input).with_context(|| format!("too short for an xashard {name}"))?;
        ensure!(magic == *self.magic, "not an xashard {name}");
        let found = u32::from_le_bytes(read_array(input)?);
        ensure!(
            found == *version,
            "unknown {name} format version {found}; this release reads version {version}: run the release that wrote it"
        );
        Ok(())
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(128)).expect("our own types can be encoded")
}

pub fn write_record(output: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    let payload = encode(value);
    output.write_all(&(payload.len() as u32).to_le_bytes())?;
    output.write_all(&crc32fast::hash(&payload).to_le_bytes())?;
    output.write_all(&payload)
}

pub fn read_record<T: DeserializeOwned>(input: &mut impl Read) -> Result<T> {
    let length = u32::from_le_bytes(read_array(input).context("it ends early")?);
    let checksum = u32::from_le_bytes(read_array(input).context("it ends early")?);
    ensure!(length <= RECORD_LIMIT, "a record claims {length} bytes");
    // Grows as bytes arrive, so a false length costs nothing.
    let mut payload = Vec::new();
    input.take(length.into()).read_to_end(&mut payload)?;
    ensure!(payload.len() == length as usize, "it ends early");
    ensure!(crc32fast::hash(&payload) == checksum, "a record fails its checksum");
    postcard::from_bytes(&payload).context("a record cannot be decoded")
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}
