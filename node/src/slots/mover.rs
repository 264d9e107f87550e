//! Moves slots, a few at a time, until each shard has its share.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use xashard_client::{Code, Error};

use super::claim::Claim;
use super::layouts::Survey;
use super::plan::{Planned, plan};
use super::transfer::Transfer;
use crate::format::slots::Layout;
use crate::routing::Inquirer;

/// More would lose more work to a failover, and hold up more writers in a flip.
const SLOTS_AT_ONCE: usize = 16;
const ROWS_AT_ONCE: u64 = 1_000;
/// After so many batches of nothing but changes, the copy will never catch up.
const CATCH_UP_BATCHES: usize = 100;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub struct Mover<T> {
    pub shards: T,
    /// Of all shards.
    pub weights: BTreeMap<String, u32>,
    pub rows_per_second: u64,
    /// How long a flip may hold up the writers of its slots, before its commit.
    pub pause: Duration,
    /// It gives up after so long of failures with no slot moved.
    pub patience: Duration,
}

#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub moved_slots: usize,
    pub left_slots: usize,
    pub rows: u64,
    /// What it is trying again after.
    pub trouble: Option<String>,
}

impl<T: Inquirer> Mover<T> {
    pub async fn plan(&self) -> Result<Vec<Planned>, Error> {
        plan(&self.survey().await?.newest, &self.weights)
    }

    /// It is safe to stop at any moment, and to run again.
    pub async fn run(&self, mut report: impl FnMut(&Progress)) -> Result<Progress, Error> {
        let layout = self.survey().await?.newest;
        if plan(&layout, &self.weights)?.is_empty() && layout.moving.is_none() {
            return Ok(Progress::default());
        }
        let first_shard = self.weights.keys().next().map_or("", String::as_str);
        let claim = Claim::take(&self.shards, first_shard).await?;
        let result = match select(pin!(self.move_all(&mut report)), pin!(claim.keep())).await {
            Either::Left((result, _)) => result,
            Either::Right((lost, _)) => return Err(lost),
        };
        claim.release().await;
        result
    }

    async fn survey(&self) -> Result<Survey, Error> {
        Survey::take(&self.shards, &Vec::from_iter(self.weights.keys().cloned())).await
    }

    async fn move_all(&self, report: &mut impl FnMut(&Progress)) -> Result<Progress, Error> {
        let (mut progress, mut stuck, mut failing_since_ms) =
            (Progress::default(), BTreeSet::new(), None);
        loop {
            let moved_before = progress.moved_slots;
            let error = match self.move_some(&mut progress, &mut stuck, report).await {
                Ok(true) => return Ok(progress),
                Ok(false) => None,
                Err(error) => Some(error),
            };
            failing_since_ms.take_if(|_| progress.moved_slots > moved_before);
            progress.trouble = error.as_ref().map(|error| error.message.clone());
            report(&progress);
            let Some(error) = error else { continue };
            let may_pass = error.code == Code::Unavailable
                || error.code.is_rollback()
                || error.owner().is_some();
            let now_ms = self.shards.now_ms();
            if !may_pass
                || now_ms.abs_diff(*failing_since_ms.get_or_insert(now_ms))
                    >= self.patience.as_millis() as u64
            {
                // So that the target drops its copies, and the status shows no move.
                self.end_move().await.ok();
                return Err(error);
            }
            self.shards.sleep(RETRY_PAUSE).await;
        }
    }

    /// True if there is nothing left to move. `stuck` are the slots that could not be locked so far.
    async fn move_some(
        &self,
        progress: &mut Progress,
        stuck: &mut BTreeSet<u16>,
        report: &mut impl FnMut(&Progress),
    ) -> Result<bool, Error> {
        let survey = self.survey().await?;
        let planned = plan(&survey.newest, &self.weights)?;
        progress.left_slots = planned.iter().map(|it| it.slots).sum();
        let free_slots = |it: &Planned| {
            Vec::from_iter(
                survey.newest.slots_of(&it.from).into_iter().filter(|slot| !stuck.contains(slot)),
            )
        };
        let Some(next) = planned.iter().find(|it| !free_slots(it).is_empty()).or(planned.first())
        else {
            return self.end_move().await.map(|()| true);
        };
        let free = Some(free_slots(next)).filter(|free| !free.is_empty());
        let candidates = free.unwrap_or_else(|| survey.newest.slots_of(&next.from));
        let slots =
            BTreeSet::from_iter(candidates.into_iter().rev().take(next.slots.min(SLOTS_AT_ONCE)));
        let mut transfer = Transfer::begin(
            &self.shards,
            survey,
            next.from.clone(),
            next.to.clone(),
            slots.clone(),
            self.pause,
        )
        .await?;
        self.copy(&mut transfer, progress, report).await?;

        // All at once if that works, and else one by one, so that a stuck branch keeps only its own slot.
        let singly = slots.iter().map(|slot| BTreeSet::from([*slot])).filter(|_| slots.len() > 1);
        let mut last_refusal = None;
        for group in [slots.clone()].into_iter().chain(singly) {
            match transfer.flip(&group).await {
                Ok(()) => {
                    (progress.moved_slots, progress.left_slots) =
                        (progress.moved_slots + group.len(), progress.left_slots - group.len());
                    report(progress);
                }
                Err(error) if error.code.is_rollback() && !transfer.is_broken => {
                    last_refusal = Some(error)
                }
                Err(error) => return Err(error),
            }
            if transfer.moving.slots.is_empty() {
                return Ok(false);
            }
        }
        let (left, why) = (
            &transfer.moving.slots,
            last_refusal.map_or(String::new(), |error| error.message.clone()),
        );
        stuck.extend(left);
        let message = format!(
            "slots {left:?} of shard {} could not change hands within {:?}: if the shards are busy, allow a longer pause, and else look for a branch that holds them, there or on shard {}, with `xashard xa list` ({why})",
            transfer.moving.from, self.pause, transfer.moving.to
        );
        Err(Error::new(Code::Timeout, message))
    }

    async fn copy(
        &self,
        transfer: &mut Transfer<'_, T>,
        progress: &mut Progress,
        report: &mut impl FnMut(&Progress),
    ) -> Result<(), Error> {
        // A tenth of a second's worth, so that changes are pulled often however low the rate.
        let rows_at_once = (self.rows_per_second / 10).clamp(1, ROWS_AT_ONCE) as usize;
        let mut without_new_rows = 0;
        while without_new_rows < CATCH_UP_BATCHES {
            let began_ms = self.shards.now_ms();
            let (rows, is_complete) = transfer.copy(rows_at_once).await?;
            progress.rows += rows as u64;
            report(progress);
            let due_ms = rows as u64 * 1_000 / self.rows_per_second.max(1);
            let took_ms = self.shards.now_ms().saturating_sub(began_ms);
            self.shards.sleep(Duration::from_millis(due_ms.saturating_sub(took_ms))).await;
            if is_complete {
                return Ok(());
            }
            without_new_rows = if rows == 0 { without_new_rows + 1 } else { 0 };
        }
        Err(Error::unavailable("the slots change faster than they are copied"))
    }

    async fn end_move(&self) -> Result<(), Error> {
        let mut survey = self.survey().await?;
        if survey.newest.moving.is_some() {
            let layout = Layout { moving: None, ..survey.successor() };
            survey.commit(&self.shards, layout, Vec::new(), Some(self.pause / 2)).await?;
        }
        Ok(())
    }
}
