//! What a token with less than all of an application's rights may do.
//!
//! The replica that is asked checks what the request says, before it goes to any shard. The primary
//! checks whose branch it names. A replica forwards with the caller's own token, so that it can.

use std::collections::BTreeSet;

use xashard_client::wire::{Op, Prepare, Request, Verb, Work};
use xashard_client::{Code, Error, Xid};

use super::ops::is_exclusive;
use super::ownership::is_of_slots;
use crate::format::{Prepared, key};

#[derive(Debug, Default)]
pub struct Grant {
    pub name: String,
    pub read_only: bool,
    /// `None` for all.
    pub tables: Option<BTreeSet<String>>,
    pub shards: Option<BTreeSet<String>>,
}

type Checked = Result<(), Error>;

impl Grant {
    /// `shard` is the one that the request is for.
    pub fn check(&self, request: &Request, shard: &str) -> Checked {
        self.check_shard(shard)?;
        self.check_ops(request.ops())?;
        match request {
            Request::Get { table, .. } | Request::Scan { table, .. } => self.check_table(table),
            Request::Put { table, .. }
            | Request::Delete { table, .. }
            | Request::CreateTable(table, _)
            | Request::DropTable(table) => self.check_writes("write").and(self.check_table(table)),
            Request::Xa(_, verb) => self.check_writes("use XA").and(self.check_verb(verb)),
            Request::Resolve(_, asked) if asked.uid.is_none() && self.shards.is_some() => {
                Err(self.refusal("may not ask all shards: give the home's `uid`"))
            }
            Request::Resolve(..) => self.check_writes("resolve a transaction"),
            Request::Binlog { .. } => self.check_all_tables("read the binlog"),
            Request::Admin(_) => Err(self.refusal("is no admin token")),
            Request::Transact(_)
            | Request::Recover
            | Request::Inspect(_)
            | Request::Tables
            | Request::Status => Ok(()),
        }
    }

    pub fn check_ops(&self, ops: &[Op]) -> Checked {
        let check = |op: &Op| {
            op.shard.iter().try_for_each(|shard| self.check_shard(shard))?;
            if is_exclusive(op) {
                self.check_writes("write, or read `for_update`")?;
            }
            self.check_table(&op.table)
        };
        let mut checks = ops.iter().map(check).enumerate();
        checks.try_for_each(|(index, it)| it.map_err(|error| error.with(|it| it.op = Some(index))))
    }

    pub fn check_shard(&self, shard: &str) -> Checked {
        match &self.shards {
            Some(shards) if !shards.contains(shard) => {
                Err(self.refusal(&format!("may not use shard {shard:?}")))
            }
            _ => Ok(()),
        }
    }

    /// `what` is a verb that needs the right to write.
    pub fn check_writes(&self, what: &str) -> Checked {
        match self.read_only {
            true => Err(self.refusal(&format!("is read-only, so it may not {what}"))),
            false => Ok(()),
        }
    }

    /// Another token's hosted transaction may have done what this one may not.
    pub fn check_starter(&self, starter: Option<&str>) -> Checked {
        match starter == Some(&self.name) {
            true => Ok(()),
            false => Err(self.refusal("did not begin this transaction")),
        }
    }

    pub fn covers(&self, table: &str) -> bool {
        self.tables.as_ref().is_none_or(|tables| tables.contains(table))
    }

    /// The log does not say which token prepared a branch, so its tables must.
    pub(super) fn covers_prepared(&self, prepared: &Prepared) -> bool {
        let written = prepared.writes.iter().map(|(key, _)| key);
        let locked = prepared.other_locks.iter().filter(|lock| !is_of_slots(lock));
        let mut keys = written.chain(locked.map(|lock| &lock.start));
        keys.all(|key| self.covers(key::split(key).0))
    }

    pub(super) fn foreign_branch(&self, xid: &Xid) -> Error {
        self.refusal(&format!("is limited to some tables, and branch {xid} is not its own"))
    }

    fn check_verb(&self, verb: &Verb) -> Checked {
        match verb {
            Verb::Start(Work { home: Some(home), .. })
            | Verb::Ops(Work { home: Some(home), .. })
            | Verb::Prepare(Prepare { home: Some(home) }) => self.check_shard(&home.shard),
            // A branch that was ended by force no longer shows its tables.
            Verb::Forget => self.check_all_tables("forget a branch"),
            _ => Ok(()),
        }
    }

    pub fn check_table(&self, table: &str) -> Checked {
        match self.covers(table) {
            true => Ok(()),
            false => Err(self.refusal(&format!("may not use table {table:?}"))),
        }
    }

    fn check_all_tables(&self, what: &str) -> Checked {
        match self.tables {
            Some(_) => {
                Err(self.refusal(&format!("is limited to some tables, so it may not {what}")))
            }
            None => Ok(()),
        }
    }

    fn refusal(&self, why: &str) -> Error {
        Error::new(Code::Forbidden, format!("the token {:?} {why}", self.name))
    }
}
