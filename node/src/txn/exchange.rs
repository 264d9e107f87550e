//! What comes in with a request, and what goes out.

use xashard_client::wire::{Home, Reply, Request};
use xashard_client::{Error, Gtid};

use super::{Blocker, Precondition};

/// Chosen by the caller, to match an answer to its request. Each gets exactly one answer.
pub type Ticket = u64;

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// For timeouts. It never goes back.
    pub steady_ms: u64,
    /// Since 1970, for the ages of branches.
    pub wall_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Authority {
    Application,
    Admin,
    /// The branch's home was asked, or could not be.
    Checked,
}

/// What a request's headers say of it.
#[derive(Clone, Debug)]
pub struct Conditions {
    pub authority: Authority,
    /// Only for the `PUT` or `DELETE` of a key. If it does not hold, the code is `XA_RBINTEGRITY`.
    pub precondition: Option<Box<Precondition>>,
}

impl From<Authority> for Conditions {
    fn from(authority: Authority) -> Self {
        Self { authority, precondition: None }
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
