//! Programs that use the coordinator and plain reads, and may die at any moment.

use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use xashard_client::wire::{
    Action, Consistency, CreateTable, Decided, Home, Op, OpResult, Reply, Request, Scan, Transact,
};
use xashard_client::{Code, Coordinator, Error, Gtid, Transport};

use super::world::{Plan, TABLES, World};
use crate::check::{Fate, Kind};
use crate::client::Client;
use crate::clock;
use crate::clock::{chance, pick, sleep, within};

/// How long a program waits for one piece of work before it starts the next beside it.
const PATIENCE_MS: u64 = 500;

pub async fn run(world: Rc<World>, pause_ms: u64) {
    // Between its prepares and its decision, a slow coordinator cannot be told from a dead one.
    let lag_ms = if world.is_calm { 0 } else { pick(&[0, 0, 0, 40, 300]) };
    let (beside, mut slow) = (world.any_shard().name, Vec::new());
    while !world.healed.get() {
        let client = Client { skew_ms: world.skew_ms_on(beside), lag_ms, ..Client::APPLICATION };
        let dies = !world.is_calm && chance(0.1);
        let lifetime_ms = if dies { pick(&[10, 50, 200]) } else { 600_000 };
        let work = any_work(world.clone(), Coordinator::new(client));
        let mut work = clock::start(within(fastrand::u64(lifetime_ms / 10..lifetime_ms), work));
        if within(PATIENCE_MS, &mut work).await.is_none() {
            slow.push(work);
        }
        sleep(fastrand::u64(..pause_ms)).await;
    }
    join_all(slow).await;
}

async fn any_work(world: Rc<World>, coordinator: Coordinator<Client>) {
    match fastrand::u8(..43) {
        0..12 => {
            let plan = world.any_transaction(Kind::Transaction, None);
            one_request(&world, &coordinator, &plan).await.ok();
        }
        12 => drop(one_request(&world, &coordinator, &world.large_transaction()).await),
        13..24 => {
            let plan = world.any_transaction(Kind::Transaction, None);
            interactive(&world, &coordinator, &plan, || ()).await;
        }
        24..28 => race_with_a_rival(&world, &coordinator).await,
        28..34 => plain_read(&world, any_place(&world), None).await,
        34..36 => write_and_read_back(&world).await,
        36..39 => crowd(&world, &coordinator).await,
        _ => churn(&world).await,
    }
}

/// A shard, a table and a key.
type Place = (&'static str, &'static str, String);

fn any_place(world: &World) -> Place {
    (world.any_shard().name, pick(&TABLES).0, world.any_key())
}

pub async fn one_request(
    world: &World,
    coordinator: &Coordinator<Client>,
    plan: &Plan,
) -> Result<Option<Gtid>, Error> {
    let ops = plan.steps.iter().map(|(shard, op)| op.clone().on(*shard)).collect();
    let transact = Transact { ops, lock_wait_ms: Some(world.any_lock_wait_ms()) };
    let (result, second_phase) = coordinator.transact(plan.steps[0].0, transact).await;
    world.ended(plan, &result);
    if world.is_calm || chance(0.95) {
        clock::spawn(second_phase.run());
    }
    if let Err(error) = &result {
        ask_for_outcome(world, coordinator, plan, error).await;
    }
    let answer = result?;
    world.gtrids.borrow_mut().extend(answer.gtrid);
    let results = answer.results.expect("ops have results");
    results.iter().enumerate().for_each(|(place, result)| world.saw(plan, place, result));
    Ok(answer.gtid)
}

/// Several transactions at once read and write one key, and each also writes another.
async fn crowd(world: &World, coordinator: &Coordinator<Client>) {
    let (hot, table, key) = any_place(world);
    let plan = |_| {
        let ((shard, other_table, other_key), value) = (any_place(world), world.next_value());
        let ops = [Op::get(table, &key), Op::put(table, &key, value.clone())];
        let steps = ops
            .map(|op| (hot, op))
            .into_iter()
            .chain([(shard, Op::put(other_table, other_key, value))]);
        world.plan(Kind::Transaction, steps.collect())
    };
    let plans = Vec::from_iter((0..5).map(plan));
    let reads = join_all((0..3).map(async |_| {
        sleep(fastrand::u64(..40)).await;
        match chance(0.5) {
            true => plain_read(world, (hot, table, key.clone()), None).await,
            false => drop(
                one_request(
                    world,
                    coordinator,
                    &world.plan(Kind::Transaction, vec![(hot, Op::get(table, &key))]),
                )
                .await,
            ),
        }
    }));
    futures::join!(join_all(plans.iter().map(|plan| one_request(world, coordinator, plan))), reads);
}

/// Runs one step at a time, and calls `before_commit` when all have run.
async fn interactive(
    world: &World,
    coordinator: &Coordinator<Client>,
    plan: &Plan,
    before_commit: impl FnOnce(),
) {
    // As for a transaction in several requests, whose home is the shard that was first asked.
    let host = world.any_shard().present_primary().filter(|_| chance(0.3));
    let uid = host.as_ref().and_then(|host| host.look(|replica| replica.routing_state().uid)?);
    let mut transaction = match host.zip(uid) {
        Some((host, uid)) => {
            let home = Home { shard: host.shard.into(), uid: uid.to_string() };
            coordinator.begin_at(home, Duration::from_secs(60))
        }
        None => coordinator.begin(),
    };
    world.gtrids.borrow_mut().push(transaction.gtrid().clone());
    if !world.is_calm {
        transaction.set_timeout(Duration::from_millis(pick(&[200, 1_500, 1_500])));
    }
    transaction.set_lock_wait(Duration::from_millis(world.any_lock_wait_ms()));
    for (place, (shard, op)) in plan.steps.iter().enumerate() {
        match transaction.run(shard, vec![op.clone()]).await {
            Ok(results) => world.saw(plan, place, &results[0]),
            failure => return world.ended(plan, &failure),
        }
    }
    if world.is_calm && chance(0.2) {
        sleep(fastrand::u64(1_000..2_400)).await;
    }
    if chance(0.1) {
        world.settled(plan, Fate::Refused);
        return transaction.rollback().await;
    }
    before_commit();
    let (result, second_phase) = transaction.decide().await;
    world.ended(plan, &result);
    second_phase.run().await;
    if let Err(error) = &result {
        ask_for_outcome(world, coordinator, plan, error).await;
    }
}

/// Asks the home, if `error` says to.
async fn ask_for_outcome(
    world: &World,
    coordinator: &Coordinator<Client>,
    plan: &Plan,
    error: &Error,
) {
    let (Some(gtrid), Some(home), None) = (&error.gtrid, &error.home, error.last_outcome) else {
        return;
    };
    match coordinator.outcome(gtrid, home).await {
        Ok(Decided::Committed) => world.settled(plan, Fate::Acknowledged(clock::now_us())),
        Ok(Decided::Aborted) => world.settled(plan, Fate::Refused),
        _ => {}
    }
}

/// A transaction reads one key and writes another. As it commits, a rival overwrites the first and
/// then reads the second, which shows whether the read lock held until the decision.
async fn race_with_a_rival(world: &Rc<World>, coordinator: &Coordinator<Client>) {
    let (read, written) = (any_place(world), any_place(world));
    let steps = vec![
        (read.0, Op::get(read.1, &read.2)),
        (written.0, Op::put(written.1, &written.2, world.next_value())),
    ];
    let (plan, shared) = (world.plan(Kind::Transaction, steps), world.clone());
    let rival = async move {
        if write(&shared, read).await.is_ok() {
            plain_read(&shared, written, None).await;
        }
    };
    let mut started = None;
    interactive(world, coordinator, &plan, || started = Some(clock::start(rival))).await;
    join_all(started).await;
}

/// Gets the key or scans its table. With `min_gtid`, it is a stale read of any replica.
async fn plain_read(world: &World, (shard, table, key): Place, min_gtid: Option<Gtid>) {
    let kind = min_gtid.as_ref().map_or(Kind::PlainRead, |gtid| Kind::StaleRead(gtid.event));
    let consistency = match min_gtid {
        Some(_) => Consistency::Stale { min_gtid },
        None => Consistency::Linearizable,
    };
    let (table, scan) = (table.to_owned(), Scan::default());
    let (op, request) = if chance(0.5) {
        (Op::get(&table, &key), Request::Get { table, key, consistency })
    } else {
        (Op::new(&table, Action::Scan(scan.clone())), Request::Scan { table, scan, consistency })
    };
    let plan = world.plan(kind, vec![(shard, op)]);
    let reply = match world.shards.iter().find(|it| it.name == shard && kind != Kind::PlainRead) {
        Some(shard) => Client::APPLICATION.send(&pick(shard.members()), request).await,
        None => Client::APPLICATION.call(shard, request).await,
    };
    let result = match reply {
        Ok(Reply::Json(value)) => Ok(OpResult { value: Some(value), ..OpResult::default() }),
        Ok(Reply::Page(page)) => Ok(OpResult { rows: Some(page.rows), ..OpResult::default() }),
        Ok(other) => panic!("a read was answered with {other:?}"),
        Err(error) if error.code == Code::NotFound => Ok(OpResult::default()),
        Err(error) => Err(error),
    };
    world.ended(&plan, &result);
    result.iter().for_each(|result| world.saw(&plan, 0, result));
}

async fn write(world: &World, (shard, table, key): Place) -> Result<Option<Gtid>, Error> {
    let plan =
        world.plan(Kind::Transaction, vec![(shard, Op::put(table, key, world.next_value()))]);
    one_request(world, &Coordinator::new(Client::APPLICATION), &plan).await
}

async fn write_and_read_back(world: &World) {
    let place = any_place(world);
    if let Ok(gtid) = write(world, place.clone()).await {
        plain_read(world, place, gtid).await;
    }
}

/// A deleted row cannot say who wrote it, so deletes and drops have a table of their own. It is
/// checked against the log only.
async fn churn(world: &World) {
    let (table, key) = ("churn".to_owned(), fastrand::u8(..3).to_string());
    let request = match fastrand::u8(..8) {
        0..4 => Request::Put { table, key, value: fastrand::i64(..).into() },
        4 | 5 => Request::Delete { table, key },
        6 => Request::CreateTable(table, CreateTable { engine: pick(&TABLES).1 }),
        _ => Request::DropTable(table),
    };
    Client::APPLICATION.call(world.any_shard().name, request).await.ok();
}
