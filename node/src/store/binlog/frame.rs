//! The unit of one write and one fsync, and how to tell a torn one from a damaged one.
//!
//! ```text
//! MARK  length  blank sectors  head checksum  MARK  payload  checksum  MARK
//! ```
//!
//! Frames are written over zeros, so a torn one has a sector that is still blank. The marks make
//! sure that the frame's share of its first and last sector is never blank by chance.

use crate::format::Frame;
use crate::store::disk::SECTOR_BYTES;

const MARK: u8 = 0xb7;
pub const HEAD_BYTES: usize = 14;
const TAIL_BYTES: usize = 5;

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
        let mut bytes = postcard::to_io(frame, bytes).expect("a frame can be encoded");
        let length = (bytes.len() - HEAD_BYTES) as u32;
        bytes.extend(crc32fast::hash(&bytes[HEAD_BYTES..]).to_le_bytes());
        bytes.push(MARK);
        let blanks = self.blank_sectors(&bytes);
        let head = [length, blanks, self.head_checksum(length, blanks)].map(u32::to_le_bytes);
        bytes[1..HEAD_BYTES - 1].copy_from_slice(head.as_flattened());
        bytes
    }

    /// The whole length of the frame that `bytes` start with and its blank sectors, if its head is sound.
    fn head(self, bytes: &[u8]) -> Option<(usize, u32)> {
        let [MARK, words @ .., MARK] = bytes.get(..HEAD_BYTES)? else { return None };
        let [length, blanks, checksum] =
            [0, 1, 2].map(|word| u32::from_le_bytes(words.as_chunks().0[word]));
        (checksum == self.head_checksum(length, blanks))
            .then_some((HEAD_BYTES + length as usize + TAIL_BYTES, blanks))
    }

    /// The length of the frame that `bytes` start with, if its head is sound.
    pub fn frame_length(self, bytes: &[u8]) -> Option<usize> {
        self.head(bytes).map(|(length, _)| length)
    }

    /// The payload of the frame that `bytes` start with, if it is whole.
    pub fn payload(self, bytes: &[u8]) -> Option<&[u8]> {
        let (payload, [checksum @ .., mark]) =
            bytes.get(HEAD_BYTES..self.frame_length(bytes)?)?.split_last_chunk::<TAIL_BYTES>()?;
        (*mark == MARK && crc32fast::hash(payload) == u32::from_le_bytes(*checksum))
            .then_some(payload)
    }

    /// Whether `bytes`, being no whole frame, start with what an interrupted write leaves.
    /// `None` if they end before the frame would.
    pub fn is_torn(self, bytes: &[u8]) -> Option<bool> {
        let (length, blanks) = self.head(bytes).unwrap_or((HEAD_BYTES, 0));
        Some(self.blank_sectors(bytes.get(..length)?) > blanks)
    }

    fn blank_sectors(self, frame: &[u8]) -> u32 {
        let (first, rest) =
            frame.split_at(frame.len().min(SECTOR_BYTES - self.offset % SECTOR_BYTES));
        let sectors = [first].into_iter().chain(rest.chunks(SECTOR_BYTES));
        sectors.filter(|sector| sector.iter().all(|&byte| byte == 0)).count() as u32
    }
}
