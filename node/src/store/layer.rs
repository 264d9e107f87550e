//! A sorted layer of writes in memory, which is cheap to copy.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::Range;
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::store::engine::Change;

/// What a row costs in a page, the hash table and a half-full node of a map.
const ROW_OVERHEAD_BYTES: usize = 128;
const CHUNK_ROWS: usize = 512;

/// Short keys and values lie in the map's nodes, which spares a cache miss for each comparison.
pub type Inline = SmallVec<[u8; 24]>;

/// A value lies behind a pointer if it is long, so that copying a page does not copy it.
#[derive(Clone)]
enum Value {
    Deleted,
    Short(u8, [u8; Value::SHORT_BYTES]),
    Long(Arc<[u8]>),
}

/// Where a row is in the pages. It keeps its place for as long as the layer lives.
type Place = u32;
type Page = Vec<(Inline, Value)>;
type Chunk = BTreeMap<Inline, Place>;

/// Rows lie in pages, in the order of their first writes. A hash table finds one by its key, which
/// takes far fewer cache misses than a tree would, and chunks of a map keep the keys' order.
///
/// Copies share pages and chunks until one is written to. So a backup or a clone costs the core's
/// thread a pointer for each of those and a few bytes for each row, not a copy of the rows.
#[derive(Clone)]
pub struct Layer {
    pages: Vec<Arc<Page>>,
    /// With half of each key's hash, so that growing it reads no page.
    by_hash: Arc<HashTable<(u32, Place)>>,
    /// Users choose keys, so the hash is keyed.
    hasher: RandomState,
    /// Each under the least key that it may hold. The first is under the empty key.
    chunks: BTreeMap<Inline, Arc<Chunk>>,
    pub rows: usize,
    pub bytes: usize,
}

impl Default for Layer {
    fn default() -> Self {
        let (pages, by_hash, hasher, rows, bytes) = Default::default();
        Self {
            pages,
            by_hash,
            hasher,
            chunks: [(Inline::new(), Arc::default())].into(),
            rows,
            bytes,
        }
    }
}

impl Layer {
    pub fn set(&mut self, key: Inline, value: Option<&[u8]>) {
        self.bytes += value.map_or(0, <[u8]>::len);
        let hash = self.hash(&key);
        let Some(place) = self.find(hash, &key) else { return self.add(hash, key, value) };
        let (page, at) = (place as usize / CHUNK_ROWS, place as usize % CHUNK_ROWS);
        let old = &mut Arc::make_mut(&mut self.pages[page])[at].1;
        self.bytes -= old.get().map_or(0, <[u8]>::len);
        *old = Value::new(value);
    }

    /// `Some(None)` if the layer deletes the key.
    pub fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.find(self.hash(key), key).map(|place| self.row(place).1.get())
    }

    pub fn range<'a>(
        &'a self,
        keys: Range<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = Change<'a>> + use<'a> {
        let (start, end) = (Inline::from_slice(keys.start), Inline::from_slice(keys.end));
        let mut before = self.chunks.range::<[u8], _>((Unbounded, Included(keys.start)));
        let first = before.next_back().expect("the first takes any key").0;
        let chunks = self.chunks.range::<Inline, _>(first..=&end);
        chunks
            .flat_map(move |(_, chunk)| {
                chunk.range::<Inline, _>((Included(&start), Excluded(&end)))
            })
            .map(|(key, &place)| (&key[..], self.row(place).1.get()))
    }

    fn add(&mut self, hash: u32, key: Inline, value: Option<&[u8]>) {
        let place = Place::try_from(self.rows).expect("a layer is far smaller");
        if self.rows.is_multiple_of(CHUNK_ROWS) {
            self.pages.push(Arc::default());
        }
        Arc::make_mut(&mut self.pages[self.rows / CHUNK_ROWS])
            .push((key.clone(), Value::new(value)));
        Arc::make_mut(&mut self.by_hash)
            .insert_unique(spread(hash), (hash, place), |it| spread(it.0));
        (self.rows, self.bytes) = (self.rows + 1, self.bytes + key.len() + ROW_OVERHEAD_BYTES);
        if key.spilled() {
            self.bytes += key.len();
        }

        let mut before = self.chunks.range_mut::<[u8], _>((Unbounded, Included(&key[..])));
        let chunk = Arc::make_mut(before.next_back().expect("the first takes any key").1);
        chunk.insert(key, place);
        if chunk.len() > CHUNK_ROWS {
            let middle = chunk.keys().nth(CHUNK_ROWS / 2).expect("it is that long").clone();
            let upper = chunk.split_off(&middle);
            self.chunks.insert(middle, Arc::new(upper));
        }
    }

    fn hash(&self, key: &[u8]) -> u32 {
        self.hasher.hash_one(key) as u32
    }

    fn find(&self, hash: u32, key: &[u8]) -> Option<Place> {
        let is_it = |&(its, place): &(u32, Place)| its == hash && self.row(place).0[..] == *key;
        self.by_hash.find(spread(hash), is_it).map(|(_, place)| *place)
    }

    fn row(&self, place: Place) -> &(Inline, Value) {
        &self.pages[place as usize / CHUNK_ROWS][place as usize % CHUNK_ROWS]
    }
}

/// The table uses both ends of a hash.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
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
