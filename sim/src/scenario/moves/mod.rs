//! A random run in which slots move back and forth under work and faults, and movers die.

mod accounts;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use xashard::format::Level;
use xashard::replica::{NodeRequest, Replica};
use xashard::slots::{Mover, layouts};
use xashard_client::Code;
use xashard_client::slots::shares;

use self::accounts::{Accounts, Rows, TABLE, one_request, read_at, rows_of, scan_all};
use super::world::{TABLES, World};
use super::{build, check_recovery, faults, start_trouble, upkeep};
use crate::client::Client;
use crate::clock::{self, chance, eventually, pick, sleep, start, within};
use crate::feed::Follower;
use crate::snapshots;

const WORK_MS: u64 = 8_000;

#[derive(Debug)]
pub struct Report {
    /// Slots that moved before the faults were healed.
    pub early_moves: usize,
    pub transfers: usize,
    pub audits: usize,
    pub lines: usize,
}

#[derive(Default)]
struct Counts {
    moves: Cell<usize>,
    audits: Cell<usize>,
    lines: Cell<usize>,
}

pub async fn run() -> Report {
    let world = Rc::new(build(Level::HIGHEST).await);
    let (accounts, counts) = (Rc::new(Accounts::default()), Rc::new(Counts::default()));
    let names = Vec::from_iter(world.shards.iter().map(|shard| shard.name.to_owned()));
    let engine = pick(&TABLES).1.into();
    eventually("a sharded table", async || {
        layouts::create_table(&Client::ADMIN, &names, TABLE, engine).await.ok()
    })
    .await;
    Accounts::open(&world).await;

    let following = start(follow(world.clone(), accounts.clone(), counts.clone()));
    let mut tasks = vec![
        start(transfer_often(world.clone(), accounts.clone())),
        start(count_outside(world.clone(), accounts.clone())),
        start(audit_often(world.clone(), accounts.clone(), counts.clone())),
    ];
    // Each takes the other for dead now and then.
    tasks.extend((0..pick(&[1, 1, 2])).map(|_| start(move_often(world.clone(), counts.clone()))));
    for shard in &world.shards {
        clock::spawn(upkeep::break_deadlocks(world.clone(), shard.clone()));
    }
    clock::spawn(drop_moved_slots(world.clone()));
    if !world.is_calm {
        tasks.extend(start_trouble(&world));
    }
    sleep(WORK_MS).await;
    let early_moves = counts.moves.get();
    faults::heal(&world);
    join_all(tasks).await;
    let copy = following.await;
    check_recovery(&world).await;

    let rows = check_last_move(&world).await;
    accounts.check(&rows, &accounts.acknowledged());
    accounts.check_counters(&rows);
    if let Some(mut copy) = copy
        && copy.follower.catch_up().await.is_ok()
    {
        copy.take_lines(&accounts, &counts);
        assert_eq!(copy.rows, rows, "the snapshot and the feed give no copy");
    }
    world.shards.iter().for_each(|shard| drop(shard.audit()));
    Report {
        early_moves,
        transfers: accounts.acknowledged().len(),
        audits: counts.audits.get(),
        lines: counts.lines.get(),
    }
}

fn mover(weights: BTreeMap<String, u32>) -> Mover<Client> {
    let (pause, patience) = (Duration::from_millis(pick(&[400, 2_000])), Duration::from_secs(5));
    Mover {
        shards: Client::ADMIN,
        weights,
        rows_per_second: pick(&[10, 100_000, 100_000]),
        pause,
        patience,
    }
}

async fn move_often(world: Rc<World>, counts: Rc<Counts>) {
    while !world.healed.get() {
        let mut weights = BTreeMap::from_iter(
            world.shards.iter().map(|it| (it.name.to_owned(), pick(&[0, 1, 2]))),
        );
        weights.insert(world.any_shard().name.into(), 1);
        let (mover, mut counted) = (mover(weights), 0);
        let running = mover.run(|progress| {
            counts.moves.update(|moves| {
                moves + progress.moved_slots - std::mem::replace(&mut counted, progress.moved_slots)
            });
        });
        within(fastrand::u64(..8_000), running).await;
        sleep(fastrand::u64(..100)).await;
    }
}

/// After a rebalance that nothing disturbs, all shards agree, and each has only its own slots' rows.
async fn check_last_move(world: &World) -> Rows {
    // Whatever the shards own now, a few more slots move.
    let layout = eventually("the layout", async || {
        layouts::read(&Client::ADMIN, world.any_shard().name, None).await.ok()
    })
    .await;
    let weight = |shard: &str| layout.slots_of(shard).len() as u32 + fastrand::u32(..40);
    let weights =
        BTreeMap::from_iter(world.shards.iter().map(|it| (it.name.to_owned(), weight(it.name))));
    let mover = Mover { rows_per_second: 100_000, ..mover(weights.clone()) };
    mover.run(|_| ()).await.expect("nothing is in its way");
    for shard in &world.shards {
        eventually("the old rows to go", async || {
            let is_tidy = |replica: &Replica| {
                let (layout, parts) = (
                    replica.state().ledger.layout(),
                    &replica.state().ledger.extension.sharding.parts,
                );
                let owned = layout.slots_of(shard.name);
                layout.moving.is_none()
                    && owned.len() == shares(&weights)[shard.name]
                    && parts.values().flat_map(BTreeMap::keys).all(|slot| owned.contains(slot))
            };
            shard.members().iter().all(|node| node.look(is_tidy) == Some(true)).then_some(())
        })
        .await;
    }
    rows_of(
        eventually("a scan", async || one_request(world, vec![scan_all()]).await.ok())
            .await
            .remove(0),
    )
}

async fn drop_moved_slots(world: Rc<World>) {
    loop {
        sleep(fastrand::u64(..200)).await;
        if let Some(primary) = world.any_shard().present_primary() {
            within(500, primary.ask_as_node(NodeRequest::DropMovedSlots)).await;
        }
    }
}

async fn transfer_often(world: Rc<World>, accounts: Rc<Accounts>) {
    let (mut under_way, pause_ms) = (Vec::new(), pick(&[40, 150]));
    while !world.healed.get() {
        under_way.push(start(accounts.clone().transfer(world.clone())));
        sleep(fastrand::u64(..pause_ms)).await;
    }
    join_all(under_way).await;
}

async fn count_outside(world: Rc<World>, accounts: Rc<Accounts>) {
    for number in (0..).take_while(|_| !world.healed.get()) {
        accounts.count_outside(&world, number).await;
        for _ in 0..4 {
            accounts.read_counter(&world).await;
        }
    }
}

async fn audit_often(world: Rc<World>, accounts: Rc<Accounts>, counts: Rc<Counts>) {
    let shards = Vec::from_iter(world.shards.iter().map(|shard| shard.name));
    while !world.healed.get() {
        let due = accounts.acknowledged();
        if let Ok(id) = snapshots::take(Client::ADMIN, &shards).await {
            if let Ok(rows) = read_at(&world, id).await {
                accounts.check(&rows, &due);
                counts.audits.update(|audits| audits + 1);
            }
            snapshots::release(id, &shards);
        }
        sleep(fastrand::u64(..200)).await;
    }
}

/// The table, from a snapshot and the feed.
struct Replicated {
    rows: Rows,
    follower: Follower,
    taken_lines: usize,
}

impl Replicated {
    fn take_lines(&mut self, accounts: &Accounts, counts: &Counts) {
        for line in &self.follower.lines[self.taken_lines..] {
            let changes =
                Vec::from_iter(line.changes.iter().filter(|change| change.table == TABLE));
            for change in &changes {
                let key = change.key.clone().expect("no table is dropped");
                let is_note = key.starts_with("note");
                let before = match &change.value {
                    Some(value) => self.rows.insert(key, value.clone()),
                    None => self.rows.remove(&key),
                };
                assert!(!is_note || before.is_none(), "{line:?} comes twice");
            }
            accounts.check(&self.rows, &[]);
            counts.lines.update(|lines| lines + usize::from(!changes.is_empty()));
        }
        self.taken_lines = self.follower.lines.len();
    }
}

async fn follow(
    world: Rc<World>,
    accounts: Rc<Accounts>,
    counts: Rc<Counts>,
) -> Option<Replicated> {
    let (shards, mut copy) = (Vec::from_iter(world.shards.iter().map(|shard| shard.name)), None);
    while !world.healed.get() {
        sleep(fastrand::u64(..60)).await;
        let Some(Replicated { follower, .. }) = &mut copy else {
            let Ok(token) = snapshots::take_token(Client::ADMIN, &shards).await else { continue };
            let rows = read_at(&world, token.id).await.ok();
            snapshots::release(token.id, &shards);
            let follower = Follower::new(&shards, token.cursor.expect("it is of all shards"));
            copy = rows.map(|rows| Replicated { rows, follower, taken_lines: 0 });
            continue;
        };
        if chance(0.1) {
            follower.resume(0);
        }
        let result = follower.round(Client::ADMIN).await;
        copy.iter_mut().for_each(|copy| copy.take_lines(&accounts, &counts));
        copy.take_if(|_| {
            result.inspect_err(|error| assert_eq!(error.code, Code::Timeout)).is_err()
        });
    }
    copy
}
