//! Programs that use the coordinator and plain reads, and may die at any moment.

use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use xashard_client::wire::{
    Action, Consistency, CreateTable, Op, OpResult, Reply, Request, Scan, Transact,
};
use xashard_client::{Code, Coordinator, Error, Gtid, Transport};

use super::world::{Plan, TABLES, World};
use crate::check::Kind;
use crate::client::Client;
use crate::clock;
use crate::clock::{chance, pick, sleep, within};

/// How long a program waits for one piece of work before it starts the next beside it.
const PATIENCE_MS: u64 = 500;

pub async fn run(world: Rc<World>, pause_ms: u64) {
    let client = Client { skew_ms: world.any_skew_ms(), ..Client::APPLICATION };
    let coordinator = Coordinator::new(client);
    let mut slow = Vec::new();
    while !world.healed.get() {
        let lifetime_ms = if chance(0.1) { pick(&[10, 50, 200]) } else { 60_000 };
        let work = any_work(world.clone(), coordinator.clone());
        let mut work = clock::start(within(fastrand::u64(lifetime_ms / 10..lifetime_ms), work));
        if within(PATIENCE_MS, &mut work).await.is_none() {
            slow.push(work);
        }
        sleep(fastrand::u64(..pause_ms)).await;
    }
    join_all(slow).await;
}

async fn any_work(world: Rc<World>, coordinator: Coordinator<Client>) {
    match fastrand::u8(..20) {
        0..7 => {
            let plan = world.any_transaction(Kind::Transaction);
            one_request(&world, &coordinator, &plan).await.ok();
        }
        7..14 => interactive(&world, &coordinator).await,
        14..17 => plain_read(&world, world.any_shard().name, None).await,
        17 => write_and_read_back(&world).await,
        _ => churn(&world).await,
    }
}

pub fn any_lock_wait_ms() -> u64 {
    pick(&[20, 150, 150, 1_500])
}

pub async fn one_request(
    world: &World,
    coordinator: &Coordinator<Client>,
    plan: &Plan,
) -> Result<Option<Gtid>, Error> {
    let ops = plan.steps.iter().map(|(shard, op)| op.clone().on(*shard)).collect();
    let transact = Transact { ops, lock_wait_ms: Some(any_lock_wait_ms()) };
    let (result, second_phase) = coordinator.transact(plan.steps[0].0, transact).await;
    world.ended(plan, &result);
    if chance(0.95) {
        clock::spawn(second_phase.run());
    }
    let answer = result?;
    let results = answer.results.expect("ops have results");
    results.iter().enumerate().for_each(|(place, result)| world.saw(plan, place, result));
    Ok(answer.gtid)
}

async fn interactive(world: &World, coordinator: &Coordinator<Client>) {
    let plan = world.any_transaction(Kind::Transaction);
    let mut transaction = coordinator.begin();
    transaction.set_timeout(Duration::from_millis(pick(&[200, 1_500])));
    transaction.set_lock_wait(Duration::from_millis(any_lock_wait_ms()));
    for (place, (shard, op)) in plan.steps.iter().enumerate() {
        match transaction.run(shard, vec![op.clone()]).await {
            Ok(results) => world.saw(&plan, place, &results[0]),
            failure => return world.ended(&plan, &failure),
        }
    }
    if chance(0.1) {
        world.ended::<()>(&plan, &Err(Error::new(Code::RolledBack, "on request")));
        return transaction.rollback().await;
    }
    let (result, second_phase) = transaction.decide().await;
    world.ended(&plan, &result);
    second_phase.run().await;
}

/// With `min_gtid`, it is a stale read of any replica.
async fn plain_read(world: &World, shard: &'static str, min_gtid: Option<Gtid>) {
    let kind = min_gtid.as_ref().map_or(Kind::PlainRead, |gtid| Kind::StaleRead(gtid.event));
    let consistency = match min_gtid {
        Some(_) => Consistency::Stale { min_gtid },
        None => Consistency::Linearizable,
    };
    let (table, key, scan) = (pick(&TABLES).0.to_owned(), world.any_key(), Scan::default());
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

async fn write_and_read_back(world: &World) {
    let put = Op::put(pick(&TABLES).0, world.any_key(), world.next_value());
    let shard = world.any_shard().name;
    let plan = world.plan(Kind::Transaction, vec![(shard, put)]);
    if let Ok(gtid) = one_request(world, &Coordinator::new(Client::APPLICATION), &plan).await {
        plain_read(world, shard, gtid).await;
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
