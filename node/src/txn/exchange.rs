//! What comes in with a request, and what goes out.

use std::sync::Arc;

use xashard_client::wire::{Home, OWN_SNAPSHOT, Reply, Request, Scans};
use xashard_client::{Error, Gtid};

use super::{Blocker, Grant, Keyed, Precondition, SnapshotId};

/// Chosen by the caller, to match an answer to its request. Each gets exactly one answer.
pub type Ticket = u64;

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// For timeouts. It never goes back.
    pub steady_ms: u64,
    /// Since 1970, for stamps and the ages of branches.
    pub wall_us: u64,
}

impl Now {
    pub fn wall_ms(self) -> u64 {
        self.wall_us / 1_000
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Authority {
    Application,
    Admin,
    /// The branch's home was asked, or could not be.
    Checked,
}

/// All that is known of a request beyond its `Request`, whose released types cannot gain fields.
#[derive(Clone, Debug)]
pub struct Conditions {
    pub authority: Authority,
    /// For a token with less than an application's rights.
    pub grant: Option<Arc<Grant>>,
    /// Only for the `PUT` or `DELETE` of a key. If it does not hold, the code is `XA_RBINTEGRITY`.
    pub precondition: Option<Box<Precondition>>,
    pub keyed: Option<Box<Keyed>>,
    pub scans: Scans,
    /// The core takes it only with a `Transact`, and only once it is taken.
    pub snapshot: Option<At>,
    /// For the creation of a table, which then never reaches the core as such.
    pub sharded: bool,
}

/// The snapshot at which a request reads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum At {
    /// One that is yet to be taken, for this request alone.
    Now,
    Taken(SnapshotId),
}

impl At {
    /// As in [`Extras`](xashard_client::wire::Extras).
    pub fn parse(text: &str) -> Result<Self, Error> {
        if text == OWN_SNAPSHOT { Ok(Self::Now) } else { text.parse().map(Self::Taken) }
    }

    pub fn taken(self) -> Option<SnapshotId> {
        if let Self::Taken(id) = self { Some(id) } else { None }
    }
}

impl Conditions {
    /// The grant, if it is limited to some tables, and so to some branches.
    pub(super) fn table_grant(&self) -> Option<&Arc<Grant>> {
        self.grant.as_ref().filter(|grant| grant.tables.is_some())
    }
}

impl From<Authority> for Conditions {
    fn from(authority: Authority) -> Self {
        let (grant, precondition, keyed, scans, snapshot, sharded) = Default::default();
        Self { authority, grant, precondition, keyed, scans, snapshot, sharded }
    }
}

pub type Answered = Result<Reply, Refusal>;

#[derive(Debug)]
pub enum Refusal {
    Error(Error),
    /// Nothing was done; take the request to the primary.
    NotPrimary(Box<Request>),
    /// Nothing was done; take it to [`check_with_home`](crate::routing::check_with_home).
    AskHome(Box<HomeQuestion>),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// A commit or a rollback of the branch prepared at `gtid`, which must agree with `home`.
#[derive(Debug)]
pub struct HomeQuestion {
    pub request: Request,
    pub home: Home,
    pub gtid: Gtid,
}

pub enum Output {
    Answer(Ticket, Answered),
    Resolve(Blocker),
}
