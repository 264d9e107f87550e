//! A primary serves the keys of sharded tables only in the slots that it owns.
//!
//! An op holds a shared lock on its slot, and a write of the layout an exclusive one on each slot
//! that this shard gains or loses. So no slot moves under a branch, prepared or not.
//!
//! A plain read needs no such lock. The shard that loses slots is the home of that transaction, so it
//! is the first to know.

use std::sync::LazyLock;

use bytes::Bytes;
use xashard_client::slots::{SLOTS, slot_of, slot_of_prefix};
use xashard_client::wire::{Action, Op};
use xashard_client::{Code, Error};

use super::require_level;
use super::task::adds_data;
use crate::format::slots::{LAYOUT_KEY, Layout, STAGED_KEY, SYSTEM_TABLE, VERSION_KEY};
use crate::format::{Ledger, Level, Lock, Mode, key};

/// By slot. The last stands for all slots, and is what a scan of them takes.
static SLOT_LOCKS: LazyLock<Vec<Bytes>> = LazyLock::new(|| {
    let names = (0..SLOTS).map(|slot| format!("slot {slot}")).chain(["all slots".into()]);
    names.map(|name| key::join(SYSTEM_TABLE, &name)).collect()
});

#[derive(Clone, Copy)]
pub struct Ownership<'a> {
    pub layout: &'a Layout,
    pub shard: &'a str,
}

/// `None` for a scan of all slots.
pub fn slot_of_op(op: &Op) -> Option<u16> {
    match &op.action {
        Action::Scan(scan) => slot_of_prefix(scan.prefix.as_deref()?),
        action => action.key().map(|key| slot_of(key.as_bytes())),
    }
}

impl Ownership<'_> {
    /// What `ops` must lock beside their keys.
    pub fn add_locks(self, ops: &[Op], locks: &mut Vec<Lock>) {
        let of_slot =
            |slot: u16, mode: Mode| Lock::key(SLOT_LOCKS[usize::from(slot)].clone(), mode);
        let is_copy = is_copy(ops);
        for op in ops {
            if self.layout.is_sharded(&op.table) && !is_copy {
                locks.push(of_slot(slot_of_op(op).unwrap_or(SLOTS), Mode::Shared));
            } else if let Some(Some(new)) = written_layout(op) {
                let tables = self.layout.changed_tables(&new);
                locks.extend(
                    tables.map(|table| Lock::range(key::whole_table(table), Mode::Exclusive)),
                );
                let after = Ownership { layout: &new, ..self };
                let moved =
                    Vec::from_iter((0..SLOTS).filter(|&slot| self.owns(slot) != after.owns(slot)));
                let all = (!moved.is_empty()).then_some(SLOTS);
                locks.extend(
                    moved.into_iter().chain(all).map(|slot| of_slot(slot, Mode::Exclusive)),
                );
            }
        }
    }

    /// Refuses the first op that may not run here.
    pub fn check(self, ops: &[Op], ledger: &Ledger) -> Result<(), Error> {
        let is_copy = is_copy(ops);
        let check = |op: &Op| match slot_of_op(op) {
            _ if op.table == SYSTEM_TABLE => self.check_system_op(op, ledger),
            Some(slot)
                if is_copy
                    && self.layout.is_moving_to(self.shard, slot)
                    && self.layout.is_sharded(&op.table) =>
            {
                Ok(())
            }
            _ if is_copy => Err(self.outdated()),
            _ if !self.layout.is_sharded(&op.table) => Err(Error::new(
                Code::Protocol,
                format!(
                    "the sharded table {:?} was dropped: create it again with PUT /v1/tables, sharded or not",
                    op.table
                ),
            )),
            Some(slot) => self.check_slot(&op.table, slot),
            // Whoever names the shard knows that it has only some of the rows.
            None if op.shard.is_some() => Ok(()),
            None => Err(scan_of_all_slots(&op.table)),
        };
        let revives = |op: &Op| {
            adds_data(op)
                && self.layout.former_tables.contains(&op.table)
                && !ledger.has_table(&op.table)
        };
        let concerns = |op: &Op| {
            is_copy || op.table == SYSTEM_TABLE || self.layout.is_sharded(&op.table) || revives(op)
        };
        let mut concerned = ops.iter().enumerate().filter(|(_, op)| concerns(op));
        concerned.try_for_each(|(index, op)| {
            check(op).map_err(|error| error.with(|it| it.op = Some(index)))
        })
    }

    /// Refuses a foreign key before it is locked. One whose slot is on its way here must wait and see.
    pub fn check_early(self, ops: &[Op]) -> Result<(), Error> {
        for (index, op) in
            ops.iter().enumerate().filter(|(_, op)| self.layout.is_sharded(&op.table))
        {
            if let Some(slot) =
                slot_of_op(op).filter(|slot| !self.layout.is_moving_to(self.shard, *slot))
            {
                self.check_slot(&op.table, slot)
                    .map_err(|error| error.with(|it| it.op = Some(index)))?;
            }
        }
        Ok(())
    }

    pub fn check_slot(self, table: &str, slot: u16) -> Result<(), Error> {
        match self.layout.owner(slot).filter(|owner| *owner != self.shard) {
            None => Ok(()),
            Some(owner) => Err(Error::misrouted(
                owner,
                format!(
                    "the key is in slot {slot} of the sharded table {table:?}, which shard {owner} owns, not {}: send the op there",
                    self.shard
                ),
            )),
        }
    }

    /// The slots that a scan reads here.
    pub fn slots_of_scan(self, op: &Op) -> Vec<u16> {
        slot_of_op(op).map_or_else(|| self.layout.slots_of(self.shard), |slot| vec![slot])
    }

    fn owns(self, slot: u16) -> bool {
        self.layout.owner(slot) == Some(self.shard)
    }

    fn check_system_op(self, op: &Op, ledger: &Ledger) -> Result<(), Error> {
        require_level(
            ledger.level(),
            Level::TWO,
            &format!("a sharded table on shard {}", self.shard),
        )?;
        if let Action::Check { key, equals } = &op.action
            && key == VERSION_KEY
            && equals.as_ref().map_or(Some(0), |it| it.to().ok()) != Some(self.layout.version)
        {
            return Err(self.outdated());
        }
        let Some(new) = written_layout(op) else { return Ok(()) };
        let new = new.ok_or_else(|| Error::invalid("the layout of the slots is not sound"))?;
        new.tables.keys().find(|table| ledger.tables.contains_key(*table)).map_or(Ok(()), |table| {
            Err(Error::new(Code::Protocol, format!("shard {} has a table {table:?} that is not sharded: export its rows and drop it first", self.shard)))
        })
    }

    fn outdated(self) -> Error {
        Error::misrouted(self.shard, "slots have moved since the request was made: try again")
    }
}

/// Whether the lock is on a slot, or on all of them.
pub fn is_of_slots(lock: &Lock) -> bool {
    let (table, name) = key::split(&lock.start);
    table == SYSTEM_TABLE && (name.starts_with(b"slot ") || name == b"all slots")
}

pub fn scan_of_all_slots(table: &str) -> Error {
    let message = format!(
        "table {table:?} is sharded, and this shard has only some of its rows: scan it with POST /v1/transactions or GET /v1/tables, give a prefix with a whole {{tag}}, or name this shard in the op to read only its own"
    );
    Error::new(Code::Protocol, message)
}

/// A batch of a move starts by checking how far the copy has come.
fn is_copy(ops: &[Op]) -> bool {
    ops.first().is_some_and(|op| op.table == SYSTEM_TABLE && op.action.key() == Some(STAGED_KEY))
}

/// `Some(None)` if the op would leave no sound layout.
fn written_layout(op: &Op) -> Option<Option<Layout>> {
    let is_of_layout =
        op.table == SYSTEM_TABLE && op.writes() && op.action.key() == Some(LAYOUT_KEY);
    is_of_layout.then(|| match &op.action {
        Action::Put { value, .. } => Layout::parse(value.as_str().as_bytes()),
        _ => None,
    })
}
