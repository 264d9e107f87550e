//! The unit of one write and one fsync, and how to tell a torn one from a damaged one.
//!
//! ```text
//! MARK  length  blank sectors  head checksum  MARK  payload  checksum  MARK
//! ```
//!
//! Frames are written over zeros, so a torn one has a sector that is still blank. The marks make
//! sure that the frame's share of its first and last sector is never blank by chance.

use serde::{Deserialize, Serialize};
use xashard_client::Xid;

use super::{Record, Vote};
use crate::store::disk::SECTOR_BYTES;

const MARK: u8 = 0xb7;
const HEAD_BYTES: usize = 14;
const TAIL_BYTES: usize = 5;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Frame {
    /// The first of every segment.
    Header(Header),
    /// A record replaces any earlier one of its number, and all after that one.
    Events { vote: Vote, records: Vec<Record> },
    /// The last of a segment that has a successor, so that losing the successor is noticed.
    Continued,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub first_event: u64,
    /// How much of the file was written, as zeros, before it was used.
    pub size: u64,
    /// The executed GTIDs were the events up to this one, and these branches were prepared then.
    pub executed: u64,
    pub prepared: Vec<(Xid, u64)>,
    pub vote: Vote,
    /// Events that a log brings along when it starts afresh.
    pub carried: Vec<Record>,
}

/// Where a frame lies. Its checksum covers this, so a frame is valid nowhere else, such as inside a value.
#[derive(Clone, Copy)]
pub struct Place {
    pub member: u64,
    pub segment: u64,
    pub offset: usize,
}

impl Place {
    fn head_checksum(self, length: u32, blanks: u32) -> u32 {
        let words = [self.member, self.segment, self.offset as u64, length.into(), blanks.into()];
        crc32fast::hash(words.map(u64::to_le_bytes).as_flattened())
    }

    pub fn encode(self, frame: &Frame) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(4096);
        bytes.resize(HEAD_BYTES, MARK);
        let mut bytes = postcard::to_extend(frame, bytes).expect("a frame can be encoded");
        let length = (bytes.len() - HEAD_BYTES) as u32;
        bytes.extend(crc32fast::hash(&bytes[HEAD_BYTES..]).to_le_bytes());
        bytes.push(MARK);
        let blanks = self.blank_sectors(&bytes);
        let head = [length, blanks, self.head_checksum(length, blanks)].map(u32::to_le_bytes);
        bytes[1..HEAD_BYTES - 1].copy_from_slice(head.as_flattened());
        bytes
    }

    /// The whole length of the frame here and its blank sectors, if its head is sound.
    fn head(self, file: &[u8]) -> Option<(usize, u32)> {
        let [MARK, words @ .., MARK] = file.get(self.offset..self.offset + HEAD_BYTES)? else {
            return None;
        };
        let [length, blanks, checksum] =
            [0, 1, 2].map(|word| u32::from_le_bytes(words.as_chunks().0[word]));
        (checksum == self.head_checksum(length, blanks))
            .then_some((HEAD_BYTES + length as usize + TAIL_BYTES, blanks))
    }

    /// The payload of the frame here and the offset of the next, if it is whole.
    pub fn payload(self, file: &[u8]) -> Option<(&[u8], usize)> {
        let end = self.offset + self.head(file)?.0;
        let (payload, [checksum @ .., mark]) =
            file.get(self.offset + HEAD_BYTES..end)?.split_last_chunk::<TAIL_BYTES>()?;
        (*mark == MARK && crc32fast::hash(payload) == u32::from_le_bytes(*checksum))
            .then_some((payload, end))
    }

    /// Whether what lies here, being no whole frame, is what an interrupted write leaves.
    /// `size` is the length that the file had before anything was appended.
    pub fn is_unfinished(self, file: &[u8], size: usize) -> bool {
        let (length, blanks) = self.head(file).unwrap_or((HEAD_BYTES, 0));
        match file.get(self.offset..self.offset + length) {
            Some(frame) => self.blank_sectors(frame) > blanks,
            None => file.len() >= size,
        }
    }

    pub fn starts_frame(self, file: &[u8]) -> bool {
        self.head(file).is_some()
    }

    fn blank_sectors(self, frame: &[u8]) -> u32 {
        let (first, rest) =
            frame.split_at(frame.len().min(SECTOR_BYTES - self.offset % SECTOR_BYTES));
        let sectors = [first].into_iter().chain(rest.chunks(SECTOR_BYTES));
        sectors.filter(|sector| sector.iter().all(|&byte| byte == 0)).count() as u32
    }
}
