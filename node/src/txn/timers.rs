//! What time does: it ends waits and unprepared branches, and sends for the resolver.

use std::collections::BTreeSet;

use crate::format::Outcome;
use anyhow::Result;
use xashard_client::{Code, Error};

use super::Output;
use super::Transactions;
use super::branch::{PATIENCE_MS, Phase};
use crate::store::State;
use crate::txn::locks::Owner;

/// How long a branch that timed out is remembered, to tell its owner so.
const EXPIRED_MS: u64 = 60_000;

impl Transactions {
    pub fn tick(&mut self, state: &State) -> Result<()> {
        let now_ms = self.now.steady_ms;
        let (mut overdue, mut impatient, mut blockers) = (Vec::new(), Vec::new(), BTreeSet::new());
        for (&owner, open) in &self.open {
            let waited_ms = open.waiting.as_ref().map(|waiting| now_ms - waiting.since_ms);
            if waited_ms >= Some(PATIENCE_MS) {
                blockers.extend(self.locks.holders_in_the_way(owner).map(|(holder, _)| holder));
            }
            if now_ms >= open.deadline_ms {
                overdue.push(owner);
            } else if waited_ms >= Some(open.lock_wait_ms) {
                impatient.push((owner, open.lock_wait_ms));
            }
        }
        for (owner, lock_wait_ms) in impatient {
            self.give_up_waiting(
                owner,
                Code::Timeout,
                &format!("passed its limit of {lock_wait_ms} ms"),
            );
        }
        overdue.into_iter().for_each(|owner| self.expire(owner));
        self.send_for_resolver(&blockers, state);
        self.settle(state)
    }

    fn expire(&mut self, owner: Owner) {
        if self.branch(owner).phase == Phase::Expired {
            return self.discard(owner, Outcome::RolledBack);
        }
        self.abort(
            owner,
            Error::new(
                Code::Timeout,
                "the branch passed its timeout and is rolled back: run it again",
            ),
        );
        if let Some(open) = self.open.get_mut(&owner) {
            open.phase = Phase::Expired;
            open.deadline_ms = self.now.steady_ms + EXPIRED_MS;
        }
    }

    fn send_for_resolver(&mut self, blockers: &BTreeSet<Owner>, state: &State) {
        let now_ms = self.now.steady_ms;
        for owner in blockers {
            let Some((xid, resolve_at_ms)) = self.awaiting_home.get_mut(owner) else { continue };
            if now_ms >= *resolve_at_ms {
                *resolve_at_ms = now_ms + PATIENCE_MS;
                let logged = &state.ledger.branches[xid];
                self.outbox.work.push(Output::Resolve(super::Blocker {
                    shard: self.shard.clone(),
                    shard_uid: state
                        .ledger
                        .lineage
                        .uid()
                        .map(ToString::to_string)
                        .unwrap_or_default(),
                    branch: self.describe_logged(logged, &state.ledger, 1),
                }));
            }
        }
    }
}
