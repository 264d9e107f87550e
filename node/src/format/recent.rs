//! How the latest XIDs ended, for a manager that resends a commit whose answer it lost.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;

use foldhash::fast::FixedState;
use serde::{Deserialize, Serialize};
use xashard_client::Xid;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Outcome;

/// At least this many are remembered, and at most twice as many.
const REMEMBERED: usize = 100_000;

type Outcomes = HashMap<u64, Outcome, FixedState>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Recent {
    newer: Outcomes,
    older: Arc<Outcomes>,
}

impl Recent {
    pub fn record(&mut self, xid: &Xid, outcome: Outcome) {
        if self.newer.len() >= REMEMBERED {
            self.older = Arc::new(mem::take(&mut self.newer));
        }
        self.newer.insert(fingerprint(xid), outcome);
    }

    pub fn forget(&mut self, xid: &Xid) {
        let fingerprint = fingerprint(xid);
        self.newer.remove(&fingerprint);
        if self.older.contains_key(&fingerprint) {
            Arc::make_mut(&mut self.older).remove(&fingerprint);
        }
    }

    pub fn get(&self, xid: &Xid) -> Option<Outcome> {
        let fingerprint = fingerprint(xid);
        self.newer.get(&fingerprint).or_else(|| self.older.get(&fingerprint)).copied()
    }
}

fn fingerprint(xid: &Xid) -> u64 {
    xxh3_64_with_seed(xid.bqual(), xxh3_64_with_seed(xid.gtrid_bytes(), xid.format() as u64))
}
