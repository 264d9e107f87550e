//! How the latest XIDs ended, for a manager that resends a commit whose answer it lost.

use std::collections::HashMap;
use std::mem;
use std::sync::Arc;

use foldhash::fast::FixedState;
use serde::{Deserialize, Serialize};
use xashard_client::Xid;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Outcome;

/// At least this many entries are remembered, and at most twice as many. One more would double
/// the size of a map.
const REMEMBERED: usize = 114_688;

type Outcomes = HashMap<u64, Outcome, FixedState>;

/// An XID can be used again, so an outcome is filed under each way of asking for it.
#[derive(Clone, Copy)]
pub enum XidUse {
    /// The last one that an event ended. A later one may have left no event.
    LastLogged,
    /// From level 2 on, where an event marks a new use after a commit.
    Latest,
    PreparedAt(u64),
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Recent {
    newer: Outcomes,
    older: Arc<Outcomes>,
}

impl Recent {
    pub fn record(&mut self, xid: &Xid, which: XidUse, outcome: Outcome) {
        if self.newer.len() >= REMEMBERED {
            self.older = Arc::new(mem::take(&mut self.newer));
        }
        self.newer.insert(which.fingerprint(xid), outcome);
    }

    pub fn get(&self, xid: &Xid, which: XidUse) -> Option<Outcome> {
        let fingerprint = which.fingerprint(xid);
        self.newer.get(&fingerprint).or_else(|| self.older.get(&fingerprint)).copied()
    }
}

impl XidUse {
    pub fn fingerprint(self, xid: &Xid) -> u64 {
        let of_gtrid = xxh3_64_with_seed(xid.gtrid_bytes(), xid.format() as u64);
        let of_xid = xxh3_64_with_seed(xid.bqual(), of_gtrid);
        match self {
            Self::LastLogged => of_xid,
            // No event has this number.
            Self::Latest => Self::PreparedAt(0).fingerprint(xid),
            Self::PreparedAt(event) => xxh3_64_with_seed(&event.to_le_bytes(), of_xid),
        }
    }
}
