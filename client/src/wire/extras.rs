//! What a request may say beyond its [`Request`](super::Request), whose types cannot gain fields.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Op, OpFields};

/// Goes with a request to [`Transport::call_with`](crate::Transport::call_with) or
/// [`Endpoint::call_with`](crate::Endpoint::call_with).
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Extras {
    /// For `Transact`, `Put` and `Delete`: however often it is sent, it takes effect once.
    pub idempotency_key: Option<String>,
    /// For the requests on keys and tables: the shard that is meant, if not the one asked.
    pub shard: Option<String>,
    /// For `Put` and `Delete`: the header `If-Match`, with the quotes around each tag.
    pub if_match: Option<String>,
    /// Likewise `If-None-Match`.
    pub if_none_match: Option<String>,
    pub scans: Scans,
    /// For `Get`, `Scan` and a `Transact` that only reads: a snapshot's token, or [`OWN_SNAPSHOT`].
    pub snapshot: Option<String>,
    /// For `CreateTable`: its keys are spread over all shards.
    pub sharded: bool,
}

/// In place of a token: a snapshot that is taken for the request, and ends with it.
pub const OWN_SNAPSHOT: &str = "true";

impl Extras {
    /// Reads at the snapshot with this token. If that is gone, the code is `XA_RBTIMEOUT`.
    pub fn at(self, token: impl Into<String>) -> Self {
        Self { snapshot: Some(token.into()), ..self }
    }

    pub fn at_own_snapshot(self) -> Self {
        self.at(OWN_SNAPSHOT)
    }

    pub fn with_idempotency_key(self, key: impl Into<String>) -> Self {
        Self { idempotency_key: Some(key.into()), ..self }
    }

    pub fn on(self, shard: impl Into<String>) -> Self {
        Self { shard: Some(shard.into()), ..self }
    }

    pub fn sharded(self) -> Self {
        Self { sharded: true, ..self }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl From<Scans> for Extras {
    fn from(scans: Scans) -> Self {
        Self { scans, ..Self::default() }
    }
}

/// For a `Request::Scan`.
impl From<ScanExtras> for Extras {
    fn from(scan: ScanExtras) -> Self {
        Scans::from_iter((scan != ScanExtras::default()).then_some((0, scan))).into()
    }
}

/// By the index of the op. A `Request::Scan` counts as op 0.
pub type Scans = BTreeMap<usize, ScanExtras>;

/// What a [`Scan`](super::Scan) has no fields for.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ScanExtras {
    /// Only keys before this one.
    pub before: Option<String>,
    /// The last key comes first. For the next page, set `before` to the last key of this one.
    pub reverse: bool,
}

impl ScanExtras {
    pub fn new(before: Option<String>, reverse: bool) -> Self {
        Self { before, reverse }
    }
}

/// An op with all that its JSON may say.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "OpFields", into = "OpFields")]
#[non_exhaustive]
pub struct FullOp {
    pub op: Op,
    /// Only for a scan.
    pub scan: ScanExtras,
}

impl FullOp {
    pub fn new(op: Op, scan: ScanExtras) -> Self {
        Self { op, scan }
    }

    /// Gives the ops for a request, and the scans for its [`Extras`].
    pub fn split(ops: Vec<Self>) -> (Vec<Op>, Scans) {
        let mut scans = Scans::new();
        let plain = |(index, Self { op, scan }): (usize, Self)| {
            if scan != ScanExtras::default() {
                scans.insert(index, scan);
            }
            op
        };
        (ops.into_iter().enumerate().map(plain).collect(), scans)
    }

    /// Undoes [`split`](Self::split).
    pub fn join(ops: Vec<Op>, scans: &Scans) -> Vec<Self> {
        let scan = |index: usize| scans.get(&index).cloned().unwrap_or_default();
        ops.into_iter().enumerate().map(|(index, op)| Self { op, scan: scan(index) }).collect()
    }
}

impl From<Op> for FullOp {
    fn from(op: Op) -> Self {
        Self { op, scan: ScanExtras::default() }
    }
}
