//! What is kept of a request with an idempotency key, once it has committed.

use serde::{Deserialize, Serialize};
use xashard_client::Gtrid;

use super::TableId;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Receipt {
    /// Of the request, to tell a repeat from another request with the same key.
    pub fingerprint: [u8; 16],
    pub gtrid: Option<Gtrid>,
    pub results: Option<Vec<KeptResult>>,
}

/// The row of a key: the event that committed, and the receipt.
pub type StoredReceipt = (u64, Receipt);

/// What one op gave. Values are JSON text.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeptResult {
    pub found: Option<bool>,
    pub value: Option<String>,
    pub rows: Option<Vec<(String, String)>>,
    pub more: Option<bool>,
}

/// Receipts lie in two tables that have no names. New ones go into the newer. When that has been
/// the newer for a whole retention, the older is dropped at once: no receipt is deleted by itself.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Receipts {
    pub newer: Option<TableId>,
    pub older: Option<TableId>,
    /// How long the newer has been so, by the steady clocks of the primaries.
    pub age_ms: u64,
}

impl Receipts {
    pub fn tables(&self) -> impl Iterator<Item = TableId> + use<> {
        self.newer.into_iter().chain(self.older)
    }

    /// Gives the table that is now to be dropped, if any.
    pub fn age(&mut self, by_ms: u64, retention_ms: u64) -> Option<TableId> {
        self.age_ms += by_ms;
        if self.age_ms < retention_ms {
            return None;
        }
        self.age_ms = 0;
        std::mem::replace(&mut self.older, self.newer.take())
    }
}
