//! A sorted layer of writes in memory, which is cheap to copy.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::store::engine::Change;

/// What an entry costs in a half-full node of a map.
const ROW_OVERHEAD_BYTES: usize = 112;
const CHUNK_ROWS: usize = 512;

/// Short keys and values lie in the map's nodes, which spares a cache miss for each comparison.
pub type Inline = SmallVec<[u8; 24]>;

/// A value lies behind a pointer if it is long, so that copying a chunk does not copy it.
#[derive(Clone)]
enum Value {
    Deleted,
    Short(u8, [u8; Value::SHORT_BYTES]),
    Long(Arc<[u8]>),
}

type Chunk = BTreeMap<Inline, Value>;

/// Copies share their chunks until one is written to. So a backup or a clone costs the core's
/// thread a pointer for each chunk, not a copy of each row.
#[derive(Clone)]
pub struct Layer {
    /// Each under the least key that it may hold. The first is under the empty key.
    chunks: BTreeMap<Inline, Arc<Chunk>>,
    pub rows: usize,
    pub bytes: usize,
}

impl Default for Layer {
    fn default() -> Self {
        Self { chunks: [(Inline::new(), Arc::default())].into(), rows: 0, bytes: 0 }
    }
}

impl Layer {
    pub fn set(&mut self, key: Inline, value: Option<&[u8]>) {
        let mut before = self.chunks.range_mut::<[u8], _>((Unbounded, Included(&key[..])));
        let chunk = Arc::make_mut(before.next_back().expect("the first takes any key").1);
        let key_bytes = key.len();
        self.bytes += value.map_or(0, <[u8]>::len);
        match chunk.insert(key, Value::new(value)) {
            Some(old) => self.bytes -= old.get().map_or(0, <[u8]>::len),
            None => {
                (self.rows, self.bytes) =
                    (self.rows + 1, self.bytes + key_bytes + ROW_OVERHEAD_BYTES)
            }
        }
        if chunk.len() > CHUNK_ROWS {
            let middle = chunk.keys().nth(CHUNK_ROWS / 2).expect("it is that long").clone();
            let upper = chunk.split_off(&middle);
            self.chunks.insert(middle, Arc::new(upper));
        }
    }

    /// `Some(None)` if the layer deletes the key.
    pub fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.chunk_of(key).1.get(key).map(Value::get)
    }

    pub fn range<'a>(&'a self, keys: Range<&[u8]>) -> impl Iterator<Item = Change<'a>> + use<'a> {
        let (start, end) = (Inline::from_slice(keys.start), Inline::from_slice(keys.end));
        let chunks = self.chunks.range::<Inline, _>(self.chunk_of(&start).0..=&end);
        chunks
            .flat_map(move |(_, chunk)| {
                chunk.range::<Inline, _>((Included(&start), Excluded(&end)))
            })
            .map(|(key, value)| (&key[..], value.get()))
    }

    fn chunk_of(&self, key: &[u8]) -> (&Inline, &Arc<Chunk>) {
        let mut before = self.chunks.range::<[u8], _>((Unbounded, Included(key)));
        before.next_back().expect("the first takes any key")
    }
}

impl Value {
    const SHORT_BYTES: usize = 30;

    fn new(value: Option<&[u8]>) -> Self {
        match value {
            None => Self::Deleted,
            Some(value) if value.len() > Self::SHORT_BYTES => Self::Long(value.into()),
            Some(value) => {
                let mut short = [0; Self::SHORT_BYTES];
                short[..value.len()].copy_from_slice(value);
                Self::Short(value.len() as u8, short)
            }
        }
    }

    fn get(&self) -> Option<&[u8]> {
        match self {
            Self::Deleted => None,
            Self::Short(length, bytes) => Some(&bytes[..usize::from(*length)]),
            Self::Long(bytes) => Some(bytes),
        }
    }
}
