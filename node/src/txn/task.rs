//! What a request does once it has its locks.

use std::sync::Arc;

use xashard_client::wire::{Action, Decision, Home, Op, Resolve, Then, Work};
use xashard_client::{Gtrid, Xid};

use super::footprints::Footprint;
use super::ops::OpsRun;
use super::reads::PlainRead;
use super::xa_states::Phase;
use super::{At, Conditions, Keyed, Ownership, Precondition, SnapshotId};
use crate::format::slots::Layout;
use crate::format::{EngineKind, Ledger, Lock, Mode, key};

pub enum Task {
    Ops(OpsTask),
    /// Ops whose idempotency key must be looked up before they may ask for their locks.
    LookUp(Box<OpsTask>),
    Read(PlainRead),
    Resolve(Gtrid, Resolve),
    CreateTable(String, EngineKind),
    DropTable(String),
}

pub struct OpsTask {
    pub run: OpsRun,
    /// Whether the answer has `results`.
    pub reports: bool,
    pub ending: Option<Ending>,
    /// On the key of the first op.
    pub precondition: Option<Box<Precondition>>,
    pub keyed: Option<Box<Keyed>>,
    pub snapshot: Option<SnapshotId>,
    /// The version of the layout by which its locks were chosen.
    pub locked_for: u64,
    /// The layout that its ops were checked against, once they have been.
    pub layout: Option<Arc<Layout>>,
    /// The phase and the ends owed to go back to, if the request is refused. `None` if it started
    /// its branch.
    pub before: Option<(Phase, u32)>,
}

pub enum Ending {
    Prepare { home: Option<Home>, hold_reads: bool },
    Commit(Option<Decision>),
}

impl OpsTask {
    pub fn new(ops: Vec<Op>, ending: Option<Ending>, before: Option<(Phase, u32)>) -> Self {
        let (reports, run) = (!ops.is_empty(), OpsRun::new(ops, before.is_some()));
        let (precondition, keyed, snapshot, locked_for, layout) = Default::default();
        Self { run, reports, ending, precondition, keyed, snapshot, locked_for, layout, before }
    }

    pub fn of(work: Work, before: Option<(Phase, u32)>) -> Self {
        let ending = work.then.map(|then| match then {
            Then::Prepare => Ending::Prepare { home: work.home, hold_reads: work.hold_reads },
            Then::Commit => Ending::Commit(work.decision),
        });
        Self::new(work.ops, ending, before)
    }

    pub fn under(mut self, conditions: Conditions) -> Task {
        let Conditions { precondition, keyed, scans, snapshot, .. } = conditions;
        self.snapshot = snapshot.and_then(At::taken);
        (self.precondition, self.keyed, self.run.scans) = (precondition, keyed, scans);
        // A branch that goes on holds its key already.
        let is_first = self.keyed.is_some() && self.before.is_none();
        if is_first { Task::LookUp(Box::new(self)) } else { Task::Ops(self) }
    }
}

impl Task {
    pub fn ops(&self) -> &[Op] {
        if let Self::Ops(task) = self { task.run.ops() } else { &[] }
    }

    pub fn decision(&self) -> Option<&Decision> {
        match self {
            Self::Ops(OpsTask { ending: Some(Ending::Commit(decision)), .. }) => decision.as_ref(),
            _ => None,
        }
    }

    pub fn ends_branch(&self) -> bool {
        !matches!(self, Self::Ops(OpsTask { ending: None, .. }))
    }

    pub fn locks(&mut self, xid: Option<&Xid>, ownership: Ownership<'_>) -> Vec<Lock> {
        let decides = self.decision().and(xid).map(|xid| Lock::decision(&xid.gtrid()));
        match self {
            Self::Ops(OpsTask { snapshot: Some(_), .. }) => Vec::new(),
            Self::Ops(task) => {
                let mut locks = task.run.locks().chain(decides).collect();
                ownership.add_locks(task.run.ops(), &mut locks);
                task.locked_for = ownership.layout.version;
                locks
            }
            Self::LookUp(task) => {
                task.keyed.iter().map(|keyed| Lock::receipt(&keyed.key)).collect()
            }
            Self::Read(read) => vec![read.lock()],
            Self::Resolve(gtrid, _) => vec![Lock::decision(gtrid)],
            Self::CreateTable(table, _) | Self::DropTable(table) => {
                vec![Lock::range(key::whole_table(table), Mode::Exclusive)]
            }
        }
    }

    pub fn footprint(&self, ledger: &Ledger) -> Footprint {
        let created = if let Self::CreateTable(table, _) = self { Some(table) } else { None };
        let tables =
            self.ops().iter().filter(|op| adds_data(op)).map(|op| &op.table).chain(created);
        Footprint {
            bytes: if let Self::Ops(task) = self { task.run.bytes() } else { 0 },
            keys: self.ops().len(),
            new_tables: tables.filter(|it| !ledger.has_table(it)).cloned().collect(),
        }
    }
}

pub fn adds_data(op: &Op) -> bool {
    op.writes() && !matches!(op.action, Action::Delete { .. })
}
