//! Branches as a dead coordinator leaves them.

use std::time::{SystemTime, UNIX_EPOCH};

use xashard_client::wire::{Answer, Decision, Home, Op, Participant, Request, Then, Verb, Work};
use xashard_client::{Gtrid, Secret, Xid};

use super::connection::{Connection, TABLE};

/// How far the coordinator got.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    /// The home logged a commit, and the participant was never told.
    Committed,
    /// It died before deciding.
    Undecided,
}

/// Leaves a prepared branch on `participant` that sets `key` to 1 in [`TABLE`].
#[track_caller]
pub fn leave_branch(participant: &Connection, home: &Connection, key: &str, fate: Fate) -> Xid {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).expect("it is after 1970");
    let secret = Secret::random();
    let gtrid = Gtrid::begin(now.as_millis() as u64, &secret);
    let branch_on = |shard: &str| Xid::on_shard(&gtrid, shard).expect("the name fits an XID");
    let ops = vec![Op::put(TABLE, key, 1)];

    let (shard, status) = (participant.status().shard, home.status());
    let uid = status.uid.expect("the home is initialised");
    let xid = branch_on(&shard);
    let recorded = Home { shard: status.shard.clone(), uid: uid.clone() };
    let gtid = participant.prepare(&xid, ops.clone(), Some(recorded));
    if fate == Fate::Committed {
        let decision = Decision { uid, secret, participants: vec![Participant { shard, gtid }] };
        let work =
            Work { ops, then: Some(Then::Commit), decision: Some(decision), ..Work::default() };
        home.retry::<Answer>(Request::Xa(branch_on(&status.shard), Verb::Start(work)));
    }
    xid
}
