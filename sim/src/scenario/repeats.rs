//! A program that sends each transaction several times with one idempotency key.

use std::rc::Rc;

use futures::future::join_all;
use xashard_client::Error;
use xashard_client::wire::{Answer, Request, Transact};

use super::world::{Plan, World};
use crate::check::{Fate, Kind};
use crate::client::Client;
use crate::clock::{self, chance, pick, sleep};
use crate::shard::Shard;

pub async fn run(world: Rc<World>, pause_ms: u64) {
    let mut under_way = Vec::new();
    while !world.healed.get() {
        under_way.push(clock::start(send_often(world.clone())));
        sleep(fastrand::u64(..pause_ms)).await;
    }
    join_all(under_way).await;
}

async fn send_often(world: Rc<World>) {
    let first_asked = world.any_shard();
    let plan = world.any_transaction(Kind::Transaction, chance(0.3).then_some(first_asked.name));
    // Some at the same time, and some after what may have been a failover.
    let delays_ms = [0, pick(&[0, 5, 50]), fastrand::u64(..1_000), fastrand::u64(..4_000)];
    let tries = delays_ms.map(|delay_ms| try_after(&world, first_asked, &plan, delay_ms));
    let (answers, errors): (Vec<_>, Vec<_>) =
        join_all(tries).await.into_iter().partition(Result::is_ok);

    let answers = Vec::from_iter(answers.into_iter().flatten());
    let Some((acknowledged_us, first)) = answers.iter().min_by_key(|(at_us, _)| at_us) else {
        let is_unknown =
            errors.into_iter().filter_map(Result::err).any(|it| it.is_outcome_unknown());
        return world.settled(&plan, if is_unknown { Fate::Unknown } else { Fate::Refused });
    };
    for (_, other) in &answers {
        let number = plan.number;
        assert_eq!(
            (&other.results, &other.gtrid),
            (&first.results, &first.gtrid),
            "#{number} got two answers"
        );
    }
    world.settled(&plan, Fate::Acknowledged(*acknowledged_us));
    let results = first.results.as_ref().expect("ops have results");
    results.iter().enumerate().for_each(|(place, result)| world.saw(&plan, place, result));
}

/// Asks any replica that believes it is the primary. An answer comes with its time.
async fn try_after(
    world: &World,
    shard: &Shard,
    plan: &Plan,
    delay_ms: u64,
) -> Result<(u64, Answer), Error> {
    sleep(delay_ms).await;
    let primaries = Vec::from_iter(shard.machines.iter().filter(|node| node.is_primary()));
    let node =
        fastrand::choice(primaries).ok_or_else(|| Error::unavailable("there is no primary"))?;
    let ops = plan.steps.iter().map(|(shard, op)| op.clone().on(*shard)).collect();
    let request = Request::Transact(Transact { ops, lock_wait_ms: Some(world.any_lock_wait_ms()) });
    let reply = Client::APPLICATION.send_once(node, request, &plan.number.to_string()).await?;
    Ok((clock::now_us(), reply.try_into()?))
}
