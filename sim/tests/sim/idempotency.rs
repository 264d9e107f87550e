//! Requests with an idempotency key, through failovers and the passing of their retention.

use futures::future::join_all;
use xashard::format::Level;
use xashard::replica::NodeRequest;
use xashard_client::wire::{Answer, Request, Transact};
use xashard_client::{Code, Error};
use xashard_sim::clock::{self, MS, eventually, sleep, sleep_us};
use xashard_sim::network::{self, Weather};
use xashard_sim::{Client, Fault, Settings, Shard, simulate};

use crate::steps::{blackout, increment, purge, read};

const RETENTION_MS: u64 = 10_000;

async fn shard(name: &'static str) -> Shard {
    Shard::form(name, 3, Settings { level: Level::TWO, ..Settings::default() }).await
}

async fn increment_once(asked: &Shard, shards: &[&str]) -> Result<Answer, Error> {
    let ops = shards.iter().map(|shard| increment("a").on(*shard)).collect();
    let request = Request::Transact(Transact { ops, lock_wait_ms: Some(2_500) });
    Client::APPLICATION.send_once(&asked.primary().await, request, "key").await?.try_into()
}

#[test]
fn a_repeat_takes_effect_once_whenever_the_primary_that_coordinated_died() {
    for dies_after_us in (0..16_000).step_by(400) {
        simulate(dies_after_us, async move {
            let (east, west) = (shard("east").await, shard("west").await);
            let (primary, asked) = (east.primary().await, east.clone());
            let first =
                clock::start(async move { increment_once(&asked, &["east", "west"]).await });
            sleep_us(dies_after_us).await;
            primary.crash(Fault::Kill);
            let repeat = async || match increment_once(&east, &["east", "west"]).await {
                Err(error) if error.code == Code::Unavailable => None,
                result => Some(result.unwrap()),
            };
            let answer = eventually("an answer", repeat).await;
            assert!(first.await.into_iter().all(|first| first == answer));
            assert_eq!([read(&east, "a").await, read(&west, "a").await], [Some(1); 2]);
        });
    }
}

/// Adds to a hot key of `asked` and to one of its own on `other`, and gives the hot key's value.
async fn join_crowd(asked: &Shard, other: &Shard, number: i64) -> Result<i64, Error> {
    let key = format!("k{number}");
    let ops = vec![increment("hot"), increment(&key).on(other.name)];
    let request = Request::Transact(Transact { ops, lock_wait_ms: Some(2_500) });
    let reply = Client::APPLICATION.send_once(&asked.primary().await, request, &key).await?;
    Answer::try_from(reply)?.results.unwrap()[0].value.as_ref().unwrap().to()
}

#[test]
fn a_crowd_on_a_key_of_the_last_shard_takes_a_few_rounds_in_all_if_that_is_asked() {
    simulate(1, async {
        let (asked, other) = (shard("west").await, shard("east").await);
        join_crowd(&asked, &other, 0).await.unwrap();
        network::set_weather(Weather { latency_us: 20 * MS, ..Weather::default() });
        let began_us = clock::now_us();
        let seen = join_all((1..=200).map(|number| join_crowd(&asked, &other, number))).await;
        let rounds = (clock::now_us() - began_us) / (20 * MS);
        let mut seen = Vec::from_iter(seen.into_iter().map(Result::unwrap));
        seen.sort_unstable();
        assert_eq!(seen, Vec::from_iter(2..=201));
        assert!(rounds < 50, "it took {rounds} times the network's delay");
    });
}

#[test]
fn each_of_a_crowd_takes_effect_once_and_sees_its_own_value_whenever_a_primary_dies() {
    for seed in 0..24 {
        simulate(seed, async move {
            let (east, west) = (shard("east").await, shard("west").await);
            join_crowd(&west, &east, 0).await.unwrap();
            let victim = [&east, &west][seed as usize % 2].primary().await;
            clock::spawn(async move {
                sleep_us(fastrand::u64(..15_000)).await;
                victim.crash(Fault::PowerLoss);
            });
            let insist = async |number| {
                sleep_us(fastrand::u64(..10_000)).await;
                let repeat = async || match join_crowd(&west, &east, number).await {
                    Err(error) if error.code == Code::Unavailable => None,
                    result => Some(result),
                };
                eventually("an answer", repeat).await.ok()
            };
            let answers = join_all((1..=30).map(insist)).await;
            for (number, answer) in (1..).zip(&answers) {
                assert_eq!(read(&east, &format!("k{number}")).await, answer.map(|_| 1));
            }
            let mut seen = Vec::from_iter(answers.into_iter().flatten());
            seen.sort_unstable();
            let hot = read(&west, "hot").await.unwrap();
            assert_eq!(seen, Vec::from_iter(2..=hot));
            assert!(hot > 10, "few committed");
        });
    }
}

#[test]
fn a_key_is_kept_through_a_clone_a_blackout_and_a_restore() {
    simulate(1, async {
        let east = shard("east").await;
        let answer = increment_once(&east, &["east"]).await.unwrap();
        purge(&east).await;
        for node in east.members() {
            node.wipe();
            east.settle().await;
        }
        blackout(&east).await;
        east.restore(&east.back_up().await).await;
        assert_eq!(increment_once(&east, &["east"]).await, Ok(answer));
        assert_eq!(read(&east, "a").await, Some(1));
    });
}

#[test]
fn a_key_lasts_its_retention_whatever_the_wall_clocks_do_and_is_then_dropped() {
    for seed in 0..8 {
        simulate(seed, async move {
            let east = shard("east").await;
            // A steady clock may run 15% fast.
            let (began_us, kept_us) = (clock::now_us(), RETENTION_MS * 850);
            for round in 0.. {
                increment_once(&east, &["east"]).await.unwrap();
                if read(&east, "a").await == Some(2) {
                    break;
                }
                assert!(round < 60, "it is never dropped");
                east.members().iter().for_each(|node| node.skew_ms.set(fastrand::i64(0..1 << 36)));
                sleep(fastrand::u64(500..1_500)).await;
                let primary = east.primary().await;
                let ageing = NodeRequest::AgeReceipts { retention_ms: RETENTION_MS };
                primary.ask_as_node(ageing).await.unwrap().unwrap();
                if round % 5 == 4 {
                    primary.crash(Fault::Kill);
                    east.settle().await;
                }
            }
            assert!(clock::now_us() - began_us > kept_us);
            east.audit();
        });
    }
}
