//! The tries of a transaction that visits the shard of its hot key last.
//!
//! A branch holds its keys while later shards prepare, but the last one's hands them on at once.
//! Out of the order of names a transaction could deadlock, so it waits only briefly for locks, and
//! then lets go of all and tries again.

use super::crowds::{Crowds, Joined};
use super::retry;
use crate::limits::{DEFAULT_LOCK_WAIT_MS, WAIT_MS};
use crate::wire::FullTransact;
use crate::{Code, Error, Transport};

/// Well below the wait at which the shards begin to look for a deadlock.
pub(super) const LOCK_WAIT_MS: u64 = 50;

/// Keep it until the transaction has ended, since it counts as one of the crowd on its keys.
pub struct OutOfOrder {
    joined: Joined,
    /// How long to try before queueing in order: half of the wait for locks. Sooner, those who
    /// queue would hold the key so long that all later tries failed too.
    half_ms: u64,
    began_ms: Option<u64>,
    tries: u32,
}

impl OutOfOrder {
    pub fn new(crowds: &Crowds, default_shard: &str, transact: &FullTransact) -> Self {
        let joined = crowds.join(&transact.ops, default_shard);
        let half_ms = transact.lock_wait_ms.unwrap_or(DEFAULT_LOCK_WAIT_MS) / 2;
        Self { joined, half_ms, began_ms: None, tries: 0 }
    }

    /// `None` if the order of names is as good, or the wait for locks is too short to divide.
    pub fn hot_shard(&self) -> Option<&str> {
        let can_divide = (10 * LOCK_WAIT_MS..WAIT_MS / 2).contains(&self.half_ms);
        self.joined.hot_shard.as_deref().filter(|_| can_divide)
    }

    /// Pauses after an earlier try. False once it is time to queue in order.
    pub async fn begin_try(&mut self, transport: &impl Transport) -> bool {
        if self.tries > 0 {
            transport.sleep(retry::pause(self.tries, transport.new_secret())).await;
        }
        self.tries += 1;
        let now_ms = transport.now_ms();
        now_ms.abs_diff(*self.began_ms.get_or_insert(now_ms)) < self.half_ms
    }

    pub fn is_worth_another(error: &Error) -> bool {
        matches!(error.code, Code::Timeout | Code::Deadlock)
    }

    /// The wait for locks that the tries have left.
    pub fn rest_ms(&self) -> u64 {
        self.half_ms
    }
}
