//! Commits that hand their locks on, and so share rounds of replication.

use futures::future::join_all;
use xashard_client::wire::{Action, Consistency, Op, Page, Request, Scan, Then, Transact};
use xashard_client::{Code, Coordinator};
use xashard_sim::clock::{self, MS, sleep};
use xashard_sim::network::{self, Weather};
use xashard_sim::{Client, Fault, simulate};

use crate::steps::*;

const LATENCY_MS: u64 = 20;

fn slow_network() {
    network::set_weather(Weather { latency_us: LATENCY_MS * MS, ..Weather::default() });
}

fn patiently(ops: Vec<Op>) -> Transact {
    Transact { ops, lock_wait_ms: Some(2_000) }
}

#[test]
fn a_crowd_on_one_key_takes_a_few_rounds_in_all_on_one_shard_or_across_two() {
    for spans_shards in [false, true] {
        simulate(1, async move {
            let (east, west) = (shard("east", 3).await, shard("west", 3).await);
            call(&east, autocommit(&[put("hot", 0)])).await.unwrap();
            call(&west, autocommit(&[put("other", 0)])).await.unwrap();
            slow_network();
            let (coordinator, began_us) = (Coordinator::new(Client::APPLICATION), clock::now_us());
            let add = async |number: i64| {
                let other = spans_shards.then(|| increment(&format!("k{number}")).on("west"));
                let ops = [increment("hot")].into_iter().chain(other).collect();
                let (answer, second_phase) = coordinator.transact("east", patiently(ops)).await;
                second_phase.run().await;
                answer.unwrap().results.unwrap()[0].value.as_ref().unwrap().to::<i64>().unwrap()
            };
            let mut seen = join_all((0..200).map(add)).await;
            let rounds = (clock::now_us() - began_us) / (LATENCY_MS * MS);
            seen.sort_unstable();
            assert_eq!(seen, Vec::from_iter(1..=200));
            assert!(rounds < 50, "it took {rounds} times the network's delay");
        });
    }
}

#[test]
fn no_answer_shows_a_commit_that_handed_its_locks_on_and_is_then_lost() {
    simulate(2, async {
        let east = shard("east", 3).await;
        call(&east, autocommit(&[put("hot", 0)])).await.unwrap();
        // The others still confirm its role, but nothing more commits.
        east.members().iter().for_each(|node| node.hang_disk(900));
        let primary = east.primary().await;
        let send = |request: Request| {
            let primary = primary.clone();
            clock::start(async move { call_at(&primary, request).await })
        };
        let first = send(autocommit(&[put("hot", 1)]));
        sleep(10).await;
        let is_still = |value: i64| {
            Op::new("btree", Action::Check { key: "hot".into(), equals: Some(value.into()) })
        };
        let scan = Op::new("btree", Action::Scan(Scan::default()));
        let followers = [
            autocommit(&[get("hot")]),
            autocommit(&[scan]),
            autocommit(&[is_still(0)]),
            autocommit(&[is_still(1), put("after", 1)]),
        ];
        let mut followers = Vec::from(followers.map(send));
        assert_eq!(read(&east, "hot").await, Some(0));
        followers.push(send(start("open", &[get("hot")], None)));
        followers.push(send(start("checked", &[is_still(1)], Some(Then::Commit))));
        sleep(50).await;
        followers.push(send(commit("checked")));
        sleep(250).await;
        east.members().iter().for_each(|node| node.crash(Fault::PowerLoss));
        for answer in join_all(followers.into_iter().chain([first])).await {
            assert_eq!(code(&answer), Code::Unavailable, "{answer:?}");
        }
        east.settle().await;
        assert_eq!([read(&east, "hot").await, read(&east, "after").await], [Some(0), None]);
    });
}

#[test]
fn a_plain_scan_shows_a_prepared_branch_that_is_committing_and_nothing_that_follows_it() {
    simulate(4, async {
        let east = shard("east", 3).await;
        call(&east, autocommit(&[put("a", 0), put("b", 0)])).await.unwrap();
        call(&east, prepare("x", &[put("a", 1), put("c", 1)])).await.unwrap();
        east.members().iter().for_each(|node| node.hang_disk(300));
        let primary = east.primary().await;
        let mut writes = Vec::new();
        for request in [commit("x"), autocommit(&[put("a", 2), put("b", 2), put("d", 2)])] {
            let primary = primary.clone();
            writes.push(clock::start(async move { call_at(&primary, request).await }));
            sleep(10).await;
        }
        let (table, consistency) = ("btree".into(), Consistency::Linearizable);
        let scan = Request::Scan { table, scan: Scan::default(), consistency };
        let page = Page::try_from(Client::ADMIN.send(&primary, scan).await.unwrap()).unwrap();
        let rows = page.rows.iter().map(|row| (row.key.as_str(), row.value.as_str()));
        assert_eq!(Vec::from_iter(rows), [("a", "1"), ("b", "0"), ("c", "1")]);
        assert!(join_all(writes).await.iter().all(Result::is_ok));
    });
}

#[test]
fn hot_keys_on_both_shards_make_no_transaction_fail() {
    simulate(3, async {
        let shards = [shard("east", 3).await, shard("west", 3).await];
        for shard in &shards {
            call(shard, autocommit(&[put("a", 0)])).await.unwrap();
        }
        // One sees east's key as hot, and so locks in the other order than the second.
        let coordinators = [(); 2].map(|()| Coordinator::new(Client::APPLICATION));
        let add = async |number: usize| {
            let key = if number.is_multiple_of(2) && number != 20 {
                format!("k{number}")
            } else {
                "a".into()
            };
            let ops = vec![increment("a"), increment(&key).on("west")];
            let (answer, second_phase) =
                coordinators[number % 2].transact("east", patiently(ops)).await;
            second_phase.run().await;
            answer.map(drop)
        };
        for result in join_all((0..40).map(add)).await {
            assert_eq!(result, Ok(()));
        }
        assert_eq!(read(&shards[0], "a").await, Some(40));
    });
}
