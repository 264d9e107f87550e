//! Reads and changes the layout, which every shard has a copy of.

use std::collections::BTreeMap;
use std::iter::repeat_n;
use std::time::Duration;

use futures::future::join_all;
use xashard_client::limits::SHARDED_TABLES;
use xashard_client::slots::shares;
use xashard_client::wire::{Action, Answer, Consistency, Extras, Op, Request, Transact};
use xashard_client::{Code, Coordinator, Error, Json, Transport};

use crate::format::EngineKind;
use crate::format::slots::{LAYOUT_KEY, Layout, SYSTEM_TABLE, ShardedTable, VERSION_KEY};
use crate::txn::no_such_key;

/// Of a change that keeps meeting others.
const ATTEMPTS: usize = 10;
const PAUSE: Duration = Duration::from_millis(50);

/// As that shard has it, now or at a snapshot. It waits for a change that is being committed.
pub async fn read(
    shards: &impl Transport,
    shard: &str,
    snapshot: Option<&str>,
) -> Result<Layout, Error> {
    let row = match snapshot {
        None => read_row(shards, shard, LAYOUT_KEY).await,
        Some(token) => {
            let request = Request::Transact(Transact {
                ops: vec![Op::get(SYSTEM_TABLE, LAYOUT_KEY)],
                lock_wait_ms: None,
            });
            let answer = shards.call_with(shard, request, Extras::default().at(token)).await;
            answer.and_then(Answer::try_from).map(|answer| answer.results?.pop()?.value)
        }
    };
    row?.map_or(Ok(Layout::default()), |row| row.to())
}

/// The layout at a snapshot. A shard may lack the snapshot, or have had no layout yet.
pub async fn read_at(
    shards: &impl Transport,
    names: &[String],
    token: &str,
) -> Result<Layout, Error> {
    let mut found = None;
    for shard in names {
        match read(shards, shard, Some(token)).await {
            Ok(layout) if layout.version > 0 => return Ok(layout),
            // Another shard's may be the one that counts.
            Err(error) => found = Some(Err(error)),
            Ok(none) => drop(found.get_or_insert(Ok(none))),
        }
    }
    found.unwrap_or(Ok(Layout::default()))
}

pub(super) async fn read_row(
    shards: &impl Transport,
    shard: &str,
    key: &str,
) -> Result<Option<Json>, Error> {
    let request = Request::Get {
        table: SYSTEM_TABLE.into(),
        key: key.into(),
        consistency: Consistency::Linearizable,
    };
    match shards.call(shard, request).await {
        Err(error)
            if error.code == Code::NotFound
                && error.message == no_such_key(SYSTEM_TABLE, key).message =>
        {
            Ok(None)
        }
        // The first release refuses the table's name.
        Err(error) if error.code == Code::Invalid => Err(Error::new(
            Code::Protocol,
            format!(
                "sharded tables need level 2, and shard {shard} runs an older release: upgrade it, then run `xashard admin upgrade`"
            ),
        )),
        Err(error) => {
            Err(error.with(|error| error.message = format!("shard {shard}: {}", error.message)))
        }
        Ok(reply) => reply.try_into().map(Some),
    }
}

/// The op that holds a shard's layout at this version until its transaction ends.
pub fn check_version(version: u64) -> Op {
    let equals = (version > 0).then(|| Json::from(version as i64));
    Op::new(SYSTEM_TABLE, Action::Check { key: VERSION_KEY.into(), equals })
}

/// What the shards had a moment ago.
pub struct Survey {
    pub newest: Layout,
    pub versions: BTreeMap<String, u64>,
}

impl Survey {
    /// Every shard must answer.
    pub async fn take(shards: &impl Transport, names: &[String]) -> Result<Self, Error> {
        let mut reads = Vec::new();
        for shard in names {
            reads.push(read(shards, shard, None));
        }
        let layouts: Result<Vec<Layout>, Error> = join_all(reads).await.into_iter().collect();
        let survey = Self::of(names.iter().cloned().zip(layouts?).collect())?;
        match survey.newest.owners.iter().find(|(_, owner)| !survey.versions.contains_key(owner)) {
            Some((_, owner)) => Err(Error::new(
                Code::Protocol,
                format!(
                    "shard {owner} owns slots, but is not in the directory: put it back, or a new shard of that name"
                ),
            )),
            None => Ok(survey),
        }
    }

    pub fn of(layouts: BTreeMap<String, Layout>) -> Result<Self, Error> {
        let mut with_tables = layouts.iter().filter(|(_, layout)| !layout.tables.is_empty());
        let first = with_tables.next();
        if let Some((one, layout)) = first
            && let Some((other, _)) = with_tables.find(|(_, it)| it.store != layout.store)
        {
            return Err(Error::new(
                Code::Protocol,
                format!(
                    "shards {one} and {other} have the sharded tables of different stores: give the newcomer a directory of itself alone, and drop its tables"
                ),
            ));
        }
        let versions =
            layouts.iter().map(|(shard, layout)| (shard.clone(), layout.version)).collect();
        let store = first.map(|(_, layout)| layout.store);
        let of_store =
            layouts.values().filter(|layout| store.is_none_or(|store| layout.store == store));
        Ok(Self {
            newest: of_store.max_by_key(|layout| layout.version).cloned().unwrap_or_default(),
            versions,
        })
    }

    /// The newest layout with the next version, to be changed.
    pub fn successor(&self) -> Layout {
        let version = self.versions.values().max().unwrap_or(&0) + 1;
        Layout { version, dropped: None, ..self.newest.clone() }
    }

    /// The ops that give `shard` the layout, if it still has the one that it had.
    pub fn ops_for(&self, shard: &str, layout: &Layout) -> Result<Vec<Op>, Error> {
        Ok(vec![
            check_version(self.versions[shard]),
            Op::put(SYSTEM_TABLE, LAYOUT_KEY, Json::of(layout)?),
            Op::put(SYSTEM_TABLE, VERSION_KEY, layout.version as i64),
        ])
    }

    /// Gives all shards the layout, in one transaction with the `more` ops, which name their shards.
    pub async fn commit(
        &mut self,
        shards: &impl Transport,
        layout: Layout,
        more: Vec<Op>,
        lock_wait: Option<Duration>,
    ) -> Result<Answer, Error> {
        let mut ops = Vec::new();
        for shard in self.versions.keys() {
            ops.extend(self.ops_for(shard, &layout)?.into_iter().map(|op| op.on(shard)));
        }
        ops.extend(more);
        let answer = transact(shards, ops, lock_wait).await?;
        self.note_committed(layout);
        Ok(answer)
    }

    pub fn note_committed(&mut self, layout: Layout) {
        self.versions.values_mut().for_each(|version| *version = layout.version);
        self.newest = layout;
    }

    /// Gives the newest layout to each shard that is behind, such as a new one.
    pub async fn catch_up(&self, shards: &impl Transport) -> Result<(), Error> {
        let is_current = |(_, version): &(&String, &u64)| **version == self.newest.version;
        let Some((current, _)) = self.versions.iter().find(is_current) else { return Ok(()) };
        let (layout, mut result) = (Layout { dropped: None, ..self.newest.clone() }, Ok(()));
        for (behind, _) in self.versions.iter().filter(|it| !is_current(it)) {
            let ops = self.ops_for(behind, &layout)?.into_iter().map(|op| op.on(behind));
            let ops = ops.chain([check_version(layout.version).on(current)]).collect();
            result = result.and(transact(shards, ops, None).await.map(drop));
        }
        result
    }
}

async fn transact(
    shards: &impl Transport,
    ops: Vec<Op>,
    lock_wait: Option<Duration>,
) -> Result<Answer, Error> {
    let transact = Transact { ops, lock_wait_ms: lock_wait.map(|wait| wait.as_millis() as u64) };
    let (result, second_phase) = Coordinator::new(shards.clone()).transact("", transact).await;
    second_phase.run().await;
    result
        .map(|answer| Answer { results: None, ..answer })
        .map_err(|error| error.with(|it| it.op = None))
}

/// `names` are all shards. The first sharded table spreads the slots evenly over them.
pub async fn create_table(
    shards: &impl Transport,
    names: &[String],
    table: &str,
    engine: EngineKind,
) -> Result<Answer, Error> {
    let store = u128::from_le_bytes(shards.new_secret().0) as u64;
    let create = |layout: &mut Layout| {
        match layout.tables.get(table) {
            Some(existing) if existing.engine == engine => return Ok(false),
            Some(existing) => {
                let what = format!("table {table:?} exists on the {} engine", existing.engine);
                return Err(Error::new(
                    Code::Protocol,
                    format!("{what}: drop it before you create it on {engine}"),
                ));
            }
            None if layout.tables.len() >= SHARDED_TABLES => {
                return Err(Error::too_large(format!(
                    "there are {SHARDED_TABLES} sharded tables, which is the limit: use prefixes of keys"
                )));
            }
            None if layout.tables.is_empty() => {
                let counts = shares(&names.iter().map(|shard| (shard.clone(), 1)).collect());
                layout.set_owners(
                    counts.into_iter().flat_map(|(shard, count)| repeat_n(shard, count)).collect(),
                );
            }
            None => {}
        }
        layout.former_tables.retain(|former| former != table);
        if layout.store == 0 {
            layout.store = store;
        }
        layout.tables.insert(table.into(), ShardedTable { engine, created: layout.version });
        Ok(true)
    };
    change_tables(shards, names, create).await
}

pub async fn drop_table(
    shards: &impl Transport,
    names: &[String],
    table: &str,
) -> Result<Answer, Error> {
    let drop = |layout: &mut Layout| {
        layout
            .tables
            .remove(table)
            .ok_or_else(|| Error::new(Code::NotFound, format!("there is no table {table:?}")))?;
        layout.dropped = Some(table.into());
        layout.former_tables.insert(0, table.into());
        layout.former_tables.truncate(SHARDED_TABLES);
        if layout.tables.is_empty() {
            layout.owners.clear();
        }
        Ok(true)
    };
    change_tables(shards, names, drop).await
}

/// `change` tells whether it changed anything. A move that is under way begins anew.
async fn change_tables(
    shards: &impl Transport,
    names: &[String],
    change: impl Fn(&mut Layout) -> Result<bool, Error>,
) -> Result<Answer, Error> {
    for _ in 0..ATTEMPTS {
        let mut survey = Survey::take(shards, names).await?;
        let mut layout = Layout { moving: None, ..survey.successor() };
        let result = match change(&mut layout)? {
            true => survey.commit(shards, layout, Vec::new(), None).await,
            false => survey.catch_up(shards).await.map(|()| Answer::default()),
        };
        match result {
            Err(error) if error.owner().is_some() || error.code == Code::Deadlock => {
                shards.sleep(PAUSE).await
            }
            result => return result,
        }
    }
    Err(Error::unavailable("the slots keep moving: try again, or wait for the rebalance to end"))
}
