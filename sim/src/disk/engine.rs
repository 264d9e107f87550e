//! An engine that promises no more than the trait does: each write is atomic and durable by itself.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use bytes::Bytes;
use xashard::store::engine::{Change, Engine, EntryIter};

use super::fuse::Fuse;

#[derive(Clone, Default)]
struct Version {
    rows: BTreeMap<Bytes, Bytes>,
    applied: u64,
}

#[derive(Clone)]
pub struct FakeEngine {
    seen: Arc<Version>,
    durable: Arc<Mutex<Arc<Version>>>,
    fuse: Fuse,
}

impl FakeEngine {
    pub fn new(fuse: Fuse) -> Self {
        Self { seen: Arc::default(), durable: Arc::default(), fuse }
    }

    pub fn newest(&self) -> Arc<dyn Engine> {
        let seen = self.durable.lock().expect("one thread uses it").clone();
        Arc::new(Self { seen, ..self.clone() })
    }
}

impl Engine for FakeEngine {
    fn applied(&self) -> u64 {
        self.seen.applied
    }

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.seen.rows.get(key).cloned())
    }

    fn scan(&self, keys: Range<&[u8]>) -> Result<EntryIter<'_>> {
        let bounds = (Bound::Included(keys.start), Bound::Excluded(keys.end));
        let rows = self.seen.rows.range::<[u8], _>(bounds);
        Ok(Box::new(rows.map(|(key, value)| Ok((key.clone(), Some(value.clone()))))))
    }

    fn copy_bytes(&self, _: usize) -> u64 {
        0
    }

    fn write(
        &self,
        changes: &[Change<'_>],
        dropped: &[Range<Vec<u8>>],
        applied: u64,
    ) -> Result<Arc<dyn Engine>> {
        self.fuse.pass()?;
        let mut rows = self.seen.rows.clone();
        for &(key, value) in changes {
            match value {
                Some(value) => rows.insert(Bytes::copy_from_slice(key), value.to_vec().into()),
                None => rows.remove(key),
            };
        }
        rows.retain(|key, _| !dropped.iter().any(|keys| keys.contains(&key.to_vec())));
        let mut durable = self.durable.lock().expect("one thread uses it");
        assert!(Arc::ptr_eq(&durable, &self.seen), "an old view of an engine was written to");
        *durable = Arc::new(Version { rows, applied });
        drop(durable);
        self.fuse.pass()?;
        Ok(self.newest())
    }
}
