//! What the binlog holds. The order of variants and fields is the file format.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xashard_client::wire::MemberId;
use xashard_client::{Gtrid, Xid};

use super::{Directory, EngineKind, Home, Level, Lock, Mode, Outcome, Participant, Receipt, Stamp};

/// A key and the value that it gets, or `None` to delete it. Replaying one twice does no harm.
pub type RowWrite = (Bytes, Option<Bytes>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Event {
    /// Changes nothing. A new primary logs one.
    Mark,
    Prepare(Arc<Prepared>),
    Finish {
        xid: Xid,
        outcome: Outcome,
        heuristic: bool,
    },
    Forget(Xid),
    /// With `decision`, it also decides the XID's gtrid for those participants.
    CommitOnePhase {
        xid: Option<Xid>,
        writes: Vec<RowWrite>,
        decision: Option<Vec<Participant>>,
    },
    Abort(Gtrid),
    ExpireDecisions {
        before_ms: u64,
    },
    DropDecisions(Vec<Gtrid>),
    CreateTable(String, EngineKind),
    DropTable(String),
    Members(Membership),
    Directory(Arc<Directory>),
    /// Lifts the shard's level.
    Raise(Level),
    /// An XID whose last use committed is started again. Until an event ends it, the new use
    /// counts as rolled back, which it is if it is lost.
    Reuse(Xid),
    /// Takes back a bar that a wrong clock put in the future.
    ResetExpiry {
        before_ms: u64,
    },
    /// As `CommitOnePhase`, and the receipt is kept under the idempotency key.
    CommitWithReceipt {
        xid: Option<Xid>,
        writes: Vec<RowWrite>,
        decision: Option<Vec<Participant>>,
        receipt: Box<(String, Receipt)>,
    },
    /// So much time has passed for the receipts.
    AgeReceipts {
        by_ms: u64,
        retention_ms: u64,
    },
    /// Removes the rows of slots that have moved away, unless the layout has changed again.
    DropSlots {
        version: u64,
        slots: BTreeSet<u16>,
    },
}

/// The first byte of an encoded [`Event::Raise`].
const RAISE: u8 = 12;
/// The first byte of a stamp. No variant of `Event` may ever have this position.
const STAMPED: u8 = 0x7f;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Prepared {
    pub xid: Xid,
    pub home: Option<Home>,
    /// By the wall clock of the primary that prepared it. Only for showing an age.
    pub prepared_ms: u64,
    pub writes: Vec<RowWrite>,
    /// Its locks, less those on the keys in `writes`.
    pub other_locks: Vec<Lock>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    pub members: Vec<Member>,
    /// How many voters a new shard waits for before it takes writes; 0 once it has had them.
    pub forming: usize,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub id: MemberId,
    pub name: String,
    pub url: String,
    pub voter: bool,
}

impl Membership {
    pub fn member(&self, id: MemberId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn voters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.voter)
    }
}

impl Prepared {
    pub fn locks(&self) -> impl Iterator<Item = Lock> {
        let written = self.writes.iter().map(|(key, _)| Lock::key(key.clone(), Mode::Exclusive));
        written.chain(self.other_locks.iter().cloned())
    }

    pub fn bytes(&self) -> usize {
        let written =
            self.writes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Bytes::len));
        written.chain(self.other_locks.iter().map(|lock| lock.start.len())).sum()
    }
}

impl Event {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        Self::decode_stamped(bytes).map(|(_, event)| event)
    }

    pub fn decode_stamped(bytes: &[u8]) -> Result<(Option<Stamp>, Self)> {
        let decoded = match bytes {
            [] => Ok((None, Self::Mark)),
            [STAMPED, rest @ ..] => super::decode(rest).map(|(stamp, event)| (Some(stamp), event)),
            _ => super::decode(bytes).map(|event| (None, event)),
        };
        decoded.context("an event cannot be decoded")
    }

    /// Only for a shard at level 2 or above.
    pub fn encode_stamped(&self, stamp: &Stamp) -> Vec<u8> {
        super::encode(&(STAMPED, stamp, self))
    }

    /// The level that an encoded event raises the shard to. It decodes no other event.
    pub fn raised_level(bytes: &[u8]) -> Option<Level> {
        let unstamped = match bytes {
            [STAMPED, rest @ ..] => postcard::take_from_bytes::<Stamp>(rest).ok()?.1,
            _ => bytes,
        };
        super::decode(unstamped.strip_prefix(&[RAISE])?).ok()
    }

    /// The level that a shard must have before this is logged.
    pub fn level(&self) -> Level {
        match self {
            Self::Mark
            | Self::Prepare(_)
            | Self::Finish { .. }
            | Self::Forget(_)
            | Self::CommitOnePhase { .. }
            | Self::Abort(_)
            | Self::ExpireDecisions { .. }
            | Self::DropDecisions(_)
            | Self::CreateTable(..)
            | Self::DropTable(_)
            | Self::Members(_)
            | Self::Directory(_)
            | Self::Raise(_) => Level::ONE,
            Self::Reuse(_)
            | Self::ResetExpiry { .. }
            | Self::CommitWithReceipt { .. }
            | Self::AgeReceipts { .. }
            | Self::DropSlots { .. } => Level::TWO,
        }
    }

    pub fn xid(&self) -> Option<&Xid> {
        match self {
            Self::Prepare(prepared) => Some(&prepared.xid),
            Self::Finish { xid, .. } | Self::Forget(xid) | Self::Reuse(xid) => Some(xid),
            Self::CommitOnePhase { xid, .. } | Self::CommitWithReceipt { xid, .. } => xid.as_ref(),
            _ => None,
        }
    }

    /// The prepared branches of other shards that it decides to commit.
    pub fn participants(&self) -> &[Participant] {
        match self {
            Self::CommitOnePhase { xid: Some(_), decision: Some(participants), .. }
            | Self::CommitWithReceipt { xid: Some(_), decision: Some(participants), .. } => {
                participants
            }
            _ => &[],
        }
    }

    /// How it ends the branch of its XID, if it does.
    pub fn outcome(&self) -> Option<Outcome> {
        match self {
            Self::Finish { outcome, .. } => Some(*outcome),
            Self::CommitOnePhase { .. } | Self::CommitWithReceipt { .. } => {
                Some(Outcome::Committed)
            }
            _ => None,
        }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Mark => "mark",
            Self::Prepare(_) => "prepare",
            Self::Finish { outcome: Outcome::Committed, .. } => "commit",
            Self::Finish { outcome: Outcome::RolledBack, .. } => "rollback",
            Self::Forget(_) => "forget",
            Self::CommitOnePhase { .. } | Self::CommitWithReceipt { .. } => "commit_one_phase",
            Self::Abort(_) => "decision",
            Self::ExpireDecisions { .. } => "expire_decisions",
            Self::DropDecisions(_) => "drop_decisions",
            Self::CreateTable(..) => "create_table",
            Self::DropTable(_) => "drop_table",
            Self::Members(_) => "members",
            Self::Directory(_) => "directory",
            Self::Raise(_) => "raise_level",
            Self::Reuse(_) => "reuse_xid",
            Self::ResetExpiry { .. } => "reset_expiry",
            Self::AgeReceipts { .. } => "age_idempotency_keys",
            Self::DropSlots { .. } => "drop_slots",
        }
    }

    /// A few words for a listing. Never a value.
    pub fn detail(&self) -> String {
        fn list(items: impl Iterator<Item = String>) -> String {
            items.collect::<Vec<_>>().join(", ")
        }
        match self {
            Self::Mark
            | Self::Forget(_)
            | Self::Reuse(_)
            | Self::Finish { heuristic: false, .. } => String::new(),
            Self::Finish { .. } => "heuristic".into(),
            Self::Prepare(prepared) => {
                let owner = prepared
                    .home
                    .as_ref()
                    .map_or("external".into(), |home| format!("home {}", home.shard));
                format!("writes: {}; {owner}", prepared.writes.len())
            }
            Self::CommitOnePhase { writes, decision, .. }
            | Self::CommitWithReceipt { writes, decision, .. } => {
                let Some(participants) = decision else {
                    return format!("writes: {}", writes.len());
                };
                let branches = participants
                    .iter()
                    .map(|branch| format!("{} at {}", branch.shard, branch.gtid));
                format!("writes: {}; decides commit for {}", writes.len(), list(branches))
            }
            Self::Abort(gtrid) => format!("aborts {gtrid}"),
            Self::ExpireDecisions { before_ms } | Self::ResetExpiry { before_ms } => {
                format!("begun before {before_ms}")
            }
            Self::DropDecisions(gtrids) => format!("decisions: {}", gtrids.len()),
            Self::CreateTable(name, engine) => format!("{name:?} on {engine}"),
            Self::DropTable(name) => format!("{name:?}"),
            Self::Members(membership) => list(membership.members.iter().map(|member| {
                format!("{} ({})", member.name, if member.voter { "voter" } else { "learner" })
            })),
            Self::Directory(directory) => list(directory.shards.keys().cloned()),
            Self::Raise(level) => format!("to level {level}"),
            Self::AgeReceipts { by_ms, .. } => format!("by {by_ms} ms"),
            Self::DropSlots { slots, .. } => format!("slots: {}", slots.len()),
        }
    }
}
