//! Shows that a mover is alive, by a row that it keeps changing. No clock is compared with another.

use std::time::Duration;

use xashard_client::wire::{Action, Op, Request, Transact};
use xashard_client::{Code, Error, Json, Transport};

use super::layouts::read_row;
use crate::format::slots::SYSTEM_TABLE;

const KEY: &str = "mover";
const BEAT: Duration = Duration::from_millis(500);
/// A mover that has been silent for so long is taken for dead.
const SILENCE: Duration = Duration::from_secs(3);

pub struct Claim<'a, T> {
    shards: &'a T,
    /// The one that has the row.
    shard: &'a str,
    id: u64,
}

impl<'a, T: Transport> Claim<'a, T> {
    pub async fn take(shards: &'a T, shard: &'a str) -> Result<Self, Error> {
        let claim = Self { shards, shard, id: u128::from_le_bytes(shards.new_secret().0) as u64 };
        let found = read_row(shards, shard, KEY).await?;
        if found.is_some() {
            shards.sleep(SILENCE).await;
        }
        claim.replace(found, Some(0)).await.map(|()| claim)
    }

    /// It ends only if another mover has taken over.
    pub async fn keep(&self) -> Error {
        for beat in 1.. {
            self.shards.sleep(BEAT).await;
            match self.renew(Some(beat)).await {
                Err(error) if error.code == Code::Protocol => return error,
                _ => {}
            }
        }
        unreachable!("the beats do not end")
    }

    /// If it fails, the next mover waits a little.
    pub async fn release(&self) {
        self.renew(None).await.ok();
    }

    async fn renew(&self, beat: Option<u64>) -> Result<(), Error> {
        let found = read_row(self.shards, self.shard, KEY).await?;
        let is_own = |row: &Json| row.to::<(u64, u64)>().is_ok_and(|(id, _)| id == self.id);
        if !found.as_ref().is_some_and(is_own) {
            return Err(another_mover());
        }
        // A late beat of its own may have come between.
        self.replace(found, beat).await.or(Ok(()))
    }

    async fn replace(&self, found: Option<Json>, beat: Option<u64>) -> Result<(), Error> {
        let write = match beat {
            Some(beat) => Op::put(SYSTEM_TABLE, KEY, Json::of(&(self.id, beat))?),
            None => Op::delete(SYSTEM_TABLE, KEY),
        };
        let ops =
            vec![Op::new(SYSTEM_TABLE, Action::Check { key: KEY.into(), equals: found }), write];
        let written = self
            .shards
            .call(self.shard, Request::Transact(Transact { ops, lock_wait_ms: None }))
            .await;
        written
            .map(drop)
            .map_err(|error| if error.code == Code::Integrity { another_mover() } else { error })
    }
}

fn another_mover() -> Error {
    Error::new(Code::Protocol, "another rebalance is running: wait for it to end, or stop it")
}
