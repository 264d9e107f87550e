//! As much of redb's file format, version 3, as it takes to check a page.
//!
//! The header links to two catalogues of tables, redb's own and ours. A catalogue links to each
//! table's root, and an inner page to its children. Every link holds the checksum of its page.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_128;

pub const PAGE_BYTES: u64 = 4096;
pub const HEADER_BYTES: usize = 320;
/// The lowest bit of this byte says which of the header's two commits is in force.
const FLAGS_AT: usize = 9;
const REGION_PAGES: u64 = 1 << 20;
const LEAF: u8 = 1;
const INNER: u8 = 2;
const ANY_WIDTH: u8 = u8::MAX;

/// What a page cannot tell of itself.
#[derive(Clone, Copy)]
pub struct Shape {
    is_catalogue: bool,
    key_width: u8,
    value_width: u8,
}

#[derive(Clone, Copy)]
pub struct Link {
    pub offset: u64,
    pub bytes: u64,
    /// A quarter of redb's: enough against rot, and one is kept in memory for each page.
    pub checksum: u32,
    pub shape: Shape,
}

impl Link {
    fn new(page_number: &[u8], checksum: &[u8], shape: Shape) -> Option<Self> {
        let page_number = u64::from_le_bytes(*page_number.first_chunk()?);
        let order = page_number >> 59;
        let index = (page_number & ((REGION_PAGES - 1) >> order)) << order;
        let region = (page_number >> 20) % (1 << 20);
        Some(Self {
            offset: (1 + region * REGION_PAGES + index) * PAGE_BYTES,
            bytes: PAGE_BYTES << order,
            checksum: u32::from_le_bytes(*checksum.first_chunk()?),
            shape,
        })
    }

    fn root(bytes: &[u8], shape: Shape) -> Option<Self> {
        Self::new(bytes, bytes.get(8..)?, shape)
    }

    pub fn span(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Header(pub [u8; HEADER_BYTES]);

pub struct Commit {
    pub number: u64,
    /// The catalogue of our one table.
    pub rows: Option<Link>,
    /// The catalogue of redb's own tables, which say what pages are free.
    pub system: Option<Link>,
}

impl Header {
    /// No checksum covers the sizes, but they are either fixed or bounded by the file's length.
    pub fn fits(&self, file_bytes: u64) -> bool {
        let [page, region_header, region, full_regions, further_pages] =
            [12, 16, 20, 24, 28].map(|at| number_at(&self.0, at).unwrap_or_default() as u64);
        [page, region_header, region] == [PAGE_BYTES, 0, REGION_PAGES]
            && 1 + full_regions * REGION_PAGES + further_pages <= file_bytes / PAGE_BYTES
    }

    /// `None` if it fails its checksum.
    pub fn in_force(&self) -> Option<Commit> {
        let slot = self.0[FLAGS_AT] & 1;
        let (slot, checksum) = self.0[64 + 128 * usize::from(slot)..][..128].split_at(112);
        let shape = Shape { is_catalogue: true, key_width: ANY_WIDTH, value_width: ANY_WIDTH };
        let root =
            |flag: usize, at: usize| Link::root(&slot[at..], shape).filter(|_| slot[flag] != 0);
        (xxh3_128(slot).to_le_bytes() == checksum).then_some(Commit {
            number: u64::from_le_bytes(*slot.last_chunk()?),
            rows: root(1, 8),
            system: root(2, 40),
        })
    }
}

/// A page that has passed its checksum.
pub struct Page<'a> {
    bytes: &'a [u8],
    shape: Shape,
    keys: usize,
}

impl<'a> Page<'a> {
    pub fn checked(bytes: &'a [u8], checksum: u32, shape: Shape) -> Option<Self> {
        let keys = usize::from(u16::from_le_bytes(*bytes.get(2..)?.first_chunk()?));
        let page = Self { bytes, shape, keys };
        let used = match bytes[0] {
            LEAF => page.value(keys.checked_sub(1)?)?.end,
            INNER => page.key(keys.checked_sub(1)?)?.end,
            _ => return None,
        };
        (xxh3_128(bytes.get(..used)?) as u32 == checksum).then_some(page)
    }

    /// An inner page's children in key order, or the roots of the tables in a catalogue's leaf.
    pub fn links(&self) -> Vec<Link> {
        if self.bytes[0] == INNER {
            let (checksums, numbers) = self.bytes[8..].split_at(16 * (self.keys + 1));
            let children = numbers.chunks(8).zip(checksums.chunks(16));
            children.filter_map(|(number, sum)| Link::new(number, sum, self.shape)).collect()
        } else if self.shape.is_catalogue {
            (0..self.keys).filter_map(|table| self.table_root(table)).collect()
        } else {
            Vec::new()
        }
    }

    /// Whether it is a leaf of a table. All of those lie at one depth.
    pub fn holds_rows(&self) -> bool {
        self.bytes[0] == LEAF && !self.shape.is_catalogue
    }

    /// No key under that link is greater. The last link has no bound.
    pub fn bound(&self, link: usize) -> Option<&'a [u8]> {
        let is_bounded = self.bytes[0] == INNER && link < self.keys;
        self.bytes.get(self.key(link).filter(|_| is_bounded)?)
    }

    fn table_root(&self, table: usize) -> Option<Link> {
        let definition = self.bytes.get(self.value(table)?)?.get(..52)?;
        let width = |at: usize| if definition[at] == 0 { ANY_WIDTH } else { definition[at + 1] };
        let shape = Shape { is_catalogue: false, key_width: width(42), value_width: width(47) };
        Link::root(&definition[10..], shape).filter(|_| definition[9] != 0)
    }

    /// The bytes of a list of where each key or value ends. Those of one width need none.
    fn ends_bytes(&self, width: u8) -> usize {
        if width == ANY_WIDTH { 4 * self.keys } else { 0 }
    }

    fn key(&self, index: usize) -> Option<Range<usize>> {
        let Shape { key_width, value_width, .. } = self.shape;
        let (ends, value_ends_bytes) = match self.bytes[0] {
            LEAF => (4, self.ends_bytes(value_width)),
            _ => (8 + 24 * (self.keys + 1), 0),
        };
        self.item(index, key_width, ends, ends + self.ends_bytes(key_width) + value_ends_bytes)
    }

    fn value(&self, index: usize) -> Option<Range<usize>> {
        let Shape { key_width, value_width, .. } = self.shape;
        self.item(index, value_width, 4 + self.ends_bytes(key_width), self.key(self.keys - 1)?.end)
    }

    fn item(&self, index: usize, width: u8, ends: usize, first: usize) -> Option<Range<usize>> {
        let end_of = |count: usize| match (count, width) {
            (1.., ANY_WIDTH) => number_at(self.bytes, ends + 4 * (count - 1)),
            _ => Some(first + usize::from(width) * count),
        };
        Some(end_of(index)?..end_of(index + 1)?)
    }
}

fn number_at(bytes: &[u8], at: usize) -> Option<usize> {
    Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize)
}
