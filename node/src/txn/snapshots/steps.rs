//! What the node that takes a snapshot asks of each shard's primary, and what that answers.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use xashard_client::{Error, Gtid, Gtrid, Xid};

use crate::format::{Home, Participant};

/// As text it is the start of the snapshot's token. The rest is for the feed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId(pub [u8; 16]);

impl SnapshotId {
    pub const TEXT_BYTES: usize = 32;
}

impl fmt::Display for SnapshotId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl FromStr for SnapshotId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.get(..Self::TEXT_BYTES).unwrap_or_default();
        let id = u128::from_str_radix(text, 16).ok().map(|id| Self(id.to_be_bytes()));
        id.filter(|id| id.to_string() == text).ok_or_else(|| {
            Error::invalid("that is no snapshot's token: give the `snapshot` that POST /v1/snapshots answered with")
        })
    }
}

/// `opened` is what `Open` answered. It shows that the shard has recorded ever since.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Step {
    /// Start to record. It is answered by the last event applied.
    Open,
    /// Answered by a [`Mark`].
    Mark {
        opened: u64,
    },
    /// Answered by [`Links`]. `gtrids` are those whose decisions are wanted.
    Links {
        opened: u64,
        before_ms: u64,
        gtrids: Vec<Gtrid>,
    },
    /// The snapshot is the state after `event`, with the writes of those branches that were
    /// prepared then and are among the `committed`.
    Fix {
        opened: u64,
        event: u64,
        committed: Vec<Gtid>,
        ttl_ms: u64,
    },
    Release,
}

/// Where a shard stands.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mark {
    pub last: Gtid,
    pub wall_ms: u64,
    pub prepared: Vec<HomedBranch>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HomedBranch {
    pub xid: Xid,
    pub gtid: Gtid,
    pub home: Home,
}

/// The events since `opened` that tie a shard to others.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Links {
    /// They are complete up to this event.
    pub last: u64,
    /// The last event that was applied before `before_ms`, by the shard's clock.
    pub timely: u64,
    /// Each commit that this shard decided, by its event.
    pub decisions: Vec<(u64, Vec<Participant>)>,
    /// Each commit of a branch with a home, by its event.
    pub commits: Vec<(u64, HomedBranch)>,
    /// The branches that the decisions on the `gtrids` cover, whenever those were made.
    pub covered: Vec<Gtid>,
}
