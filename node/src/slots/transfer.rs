//! One move of some slots from one shard to another: its copy, and its flips.

use std::collections::BTreeSet;
use std::time::Duration;

use xashard_client::slots::SLOTS;
use xashard_client::wire::{Action, Home, Op, Request, Status, Transact};
use xashard_client::{Code, Coordinator, Error, Json, Transaction};

use super::layouts::Survey;
use crate::format::slots::{Layout, Move, STAGED_KEY, SYSTEM_TABLE, Staged, VERSION_KEY};
use crate::replica::Inquiry;
use crate::routing::Inquirer;
use crate::txn::{Pull, Pulled};

/// The longest that a dead mover keeps scans and other changes of the layout waiting.
const BYSTANDERS_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Transfer<'a, T> {
    shards: &'a T,
    survey: Survey,
    /// Its slots are those that are not flipped yet.
    pub moving: Move,
    /// As the target has it.
    staged: Staged,
    term: Option<u64>,
    /// The longest that it holds up others, before a commit.
    pause: Duration,
    /// Rows were pulled that the target may lack, so the move must begin anew.
    pub is_broken: bool,
}

impl<'a, T: Inquirer> Transfer<'a, T> {
    pub async fn begin(
        shards: &'a T,
        mut survey: Survey,
        from: String,
        to: String,
        slots: BTreeSet<u16>,
        pause: Duration,
    ) -> Result<Self, Error> {
        let mut layout = survey.successor();
        let staged = Staged { id: layout.version, step: 0, cleared: slots.clone() };
        let clear = Op::put(SYSTEM_TABLE, STAGED_KEY, Json::of(&staged)?).on(&to);
        layout.moved.extend([from.clone(), to.clone()]);
        let moving = layout.moving.insert(Move { id: layout.version, from, to, slots }).clone();
        survey.commit(shards, layout, vec![clear], Some(pause / 2)).await?;
        Ok(Self { shards, survey, moving, staged, term: None, pause, is_broken: false })
    }

    /// Copies what has changed, and up to `new_rows` more. Gives how many more those were, and
    /// whether the target has now all.
    pub async fn copy(&mut self, new_rows: usize) -> Result<(usize, bool), Error> {
        self.is_broken = true;
        let Staged { id, step, .. } = self.staged;
        let pull = Inquiry::Pull(Pull { id, step, term: self.term, new_rows });
        let pulled: Pulled = self.shards.inquire(&self.moving.from, pull).await?.to()?;
        let next = Staged { id, step: step + 1, cleared: BTreeSet::new() };
        let advance = [self.check_staged()?, Op::put(SYSTEM_TABLE, STAGED_KEY, Json::of(&next)?)];
        let ops = advance.into_iter().chain(pulled.ops).map(|op| op.on(&self.moving.to)).collect();
        self.shards
            .call(&self.moving.to, Request::Transact(Transact { ops, lock_wait_ms: None }))
            .await?;
        (self.staged, self.term, self.is_broken) = (next, Some(pulled.term), false);
        Ok((pulled.new_rows, pulled.is_complete))
    }

    /// Gives these slots to the target. Their writers wait for the pause at most, and then for one
    /// commit. It gives way with a code of a rollback if they cannot be had in that time.
    pub async fn flip(&mut self, slots: &BTreeSet<u16>) -> Result<(), Error> {
        let mut layout = self.survey.successor();
        let owner = |slot: u16| {
            if slots.contains(&slot) { Some(&*self.moving.to) } else { layout.owner(slot) }
        };
        let owners = (0..SLOTS).filter_map(owner).map(str::to_owned).collect();
        layout.set_owners(owners);
        let left = Move { slots: &self.moving.slots - slots, ..self.moving.clone() };
        layout.moving = Some(left.clone()).filter(|left| !left.slots.is_empty());

        let source = Status::try_from(self.shards.call(&left.from, Request::Status).await?)?;
        let home = Home { shard: left.from.clone(), uid: source.uid.unwrap_or_default() };
        let mut transaction =
            Coordinator::new(self.shards.clone()).begin_at(home, BYSTANDERS_TIMEOUT);
        if let Err(error) = self.prepare_flip(&mut transaction, &layout).await {
            transaction.rollback().await;
            return Err(error);
        }
        transaction.commit().await?;
        self.survey.note_committed(layout);
        self.moving = left;
        Ok(())
    }

    async fn prepare_flip(
        &mut self,
        transaction: &mut Transaction<T>,
        layout: &Layout,
    ) -> Result<(), Error> {
        let (Move { from, to, .. }, pause) = (self.moving.clone(), self.pause);
        // Whatever can be done before the slots are locked. Scans of all shards end meanwhile.
        transaction.set_lock_wait(pause / 2);
        for shard in self.survey.versions.keys().filter(|shard| **shard != from) {
            let ops = match *shard == to {
                true => vec![Op::new(
                    SYSTEM_TABLE,
                    Action::Get { key: VERSION_KEY.into(), for_update: true },
                )],
                false => self.survey.ops_for(shard, layout)?,
            };
            transaction.run(shard, ops).await?;
        }
        self.copy(0).await?;

        transaction.set_timeout(pause);
        transaction.run(&from, self.survey.ops_for(&from, layout)?).await?;
        let began_ms = self.shards.now_ms();
        while !self.copy(0).await?.1 {
            if self.shards.now_ms().abs_diff(began_ms) > pause.as_millis() as u64 {
                return Err(Error::new(
                    Code::Timeout,
                    "the slots change faster than they are copied",
                ));
            }
        }
        let mut ops = self.survey.ops_for(&to, layout)?;
        // Last, or the target would take these ops for a batch of rows.
        ops.push(self.check_staged()?);
        transaction.run(&to, ops).await.map(drop)
    }

    fn check_staged(&self) -> Result<Op, Error> {
        let equals = Some(Json::of(&self.staged)?);
        Ok(Op::new(SYSTEM_TABLE, Action::Check { key: STAGED_KEY.into(), equals }))
    }
}
