//! What became of each branch and transaction, and when, as the logs alone tell it.

use std::collections::{BTreeMap, HashMap};

use xashard::format::Event;
use xashard_client::wire::{Outcome, Participant};
use xashard_client::{Gtid, Gtrid, Xid};

/// An event, and when the first replica applied it.
#[derive(Debug)]
pub struct Applied {
    pub gtid: Gtid,
    pub at_us: u64,
    pub event: Event,
}

/// A home's decision to commit.
#[derive(Debug)]
pub struct Commit {
    pub home: &'static str,
    pub participants: Vec<Participant>,
    pub at_us: u64,
    pub dropped_us: Option<u64>,
}

/// How a prepared branch ended.
#[derive(Debug)]
pub struct Ending {
    pub shard: &'static str,
    pub xid: Xid,
    pub outcome: Outcome,
    pub forced: bool,
}

#[derive(Default)]
pub struct Truth {
    pub commits: BTreeMap<Gtrid, Commit>,
    /// By the GTID of the prepare.
    pub endings: BTreeMap<Gtid, Ending>,
    /// The shard, XID and kind of each event that names an XID.
    pub branch_events: BTreeMap<Gtid, (&'static str, Xid, &'static str)>,
    /// For each idempotency key, the event that committed its request, and when.
    pub receipts: BTreeMap<String, (Gtid, u64)>,
    /// The branches that were prepared with a home.
    with_home: Vec<Gtid>,
}

impl Truth {
    /// Takes in the whole log of one shard.
    pub fn learn(&mut self, shard: &'static str, log: Vec<Applied>) {
        let mut prepared: HashMap<Xid, Gtid> = HashMap::new();
        for Applied { gtid, at_us, event } in log {
            // A start logs a reuse of its own accord, even if it then fails.
            if let Some(xid) = event.xid().filter(|_| !matches!(event, Event::Reuse(_))) {
                self.branch_events.insert(gtid.clone(), (shard, xid.clone(), event.kind()));
            }
            if let Event::CommitWithReceipt { receipt, .. } = &event {
                let earlier = self.receipts.insert(receipt.0.clone(), (gtid.clone(), at_us));
                assert!(earlier.is_none(), "{gtid} uses key {} again: {earlier:?}", receipt.0);
            }
            match event {
                Event::Prepare(branch) => {
                    self.with_home.extend(branch.home.as_ref().map(|_| gtid.clone()));
                    prepared.insert(branch.xid.clone(), gtid);
                }
                Event::Finish { xid, outcome, heuristic: forced } => {
                    let prepare = prepared.remove(&xid).expect("it is prepared");
                    let outcome = outcome.into();
                    self.endings.insert(prepare, Ending { shard, xid, outcome, forced });
                }
                Event::CommitOnePhase { xid: Some(xid), decision: Some(participants), .. }
                | Event::CommitWithReceipt {
                    xid: Some(xid), decision: Some(participants), ..
                } => {
                    let participants = participants.into_iter().map(Into::into).collect();
                    let commit = Commit { home: shard, participants, at_us, dropped_us: None };
                    let earlier = self.commits.insert(xid.gtrid(), commit);
                    assert!(earlier.is_none(), "{gtid} commits again: {earlier:?}");
                }
                Event::DropDecisions(gtrids) => {
                    for gtrid in gtrids {
                        if let Some(it) = self.commits.get_mut(&gtrid).filter(|it| it.home == shard)
                        {
                            it.dropped_us.get_or_insert(at_us);
                        }
                    }
                }
                _ => {}
            }
        }
    }

    /// The decision that commits the branch prepared at `gtid`, if there is one.
    pub fn commit_of(&self, gtid: &Gtid) -> Option<&Commit> {
        let commit = self.commits.get(&self.branch_events.get(gtid)?.1.gtrid())?;
        commit.participants.iter().any(|participant| participant.gtid == *gtid).then_some(commit)
    }

    /// Each branch with a home has ended as that home decided, even one that wrote nothing.
    pub fn check_homes_were_obeyed(&self) {
        for gtid in &self.with_home {
            let (Some(ending), commit) = (self.endings.get(gtid), self.commit_of(gtid)) else {
                continue;
            };
            assert!(
                (ending.outcome == Outcome::Committed) == commit.is_some(),
                "the branch at {gtid} ended against its home: {ending:?}, but {commit:?}"
            );
        }
    }
}
