//! Rounds of replication and of confirmation that overlap.

use futures::future::join_all;
use xashard::txn::Authority;
use xashard_client::Code;
use xashard_client::wire::Op;
use xashard_sim::clock::{self, MS, sleep};
use xashard_sim::network::{self, Weather};
use xashard_sim::simulate;

use crate::steps::*;

#[test]
fn on_a_slow_network_a_request_does_not_wait_for_the_end_of_the_round_before_it() {
    let ops: [fn(&str) -> Op; 2] = [get, |key| put(key, 1)];
    for op in ops {
        simulate(1, async move {
            let east = shard("east", 3).await;
            call(&east, autocommit(&[put("k", 0)])).await.unwrap();
            network::set_weather(Weather { latency_us: 100 * MS, ..Weather::default() });
            let primary = east.primary().await;
            let timed = async |(delay_ms, key)| {
                sleep(delay_ms).await;
                let began_us = clock::now_us();
                primary.ask(autocommit(&[op(key)]), Authority::Admin).await.unwrap().unwrap();
                clock::now_us() - began_us
            };
            let (mut first_us, mut second_us) = (0, 0);
            for _ in 0..30 {
                let took_us = join_all([(500, "a"), (520, "b")].map(timed)).await;
                (first_us, second_us) = (first_us + took_us[0], second_us + took_us[1]);
            }
            assert!(second_us < first_us * 13 / 10, "{second_us} µs beside {first_us}");
        });
    }
}

#[test]
fn a_primary_that_is_cut_off_logs_only_four_groups() {
    simulate(2, async {
        let primary = shard("east", 3).await.primary().await;
        let before = primary.status().unwrap().last_event;
        network::isolate(&primary);
        for number in 0..20 {
            let (primary, write) = (primary.clone(), autocommit(&[put(&format!("k{number}"), 1)]));
            clock::spawn(async move { drop(primary.ask(write, Authority::Admin).await) });
            sleep(20).await;
        }
        assert_eq!(primary.status().unwrap().last_event - before, 4);
    });
}

#[test]
fn a_confirmation_frees_no_answer_that_was_worked_out_after_it_began() {
    simulate(3, async {
        let east = shard("east", 3).await;
        let primary = east.primary().await;
        let others = Vec::from_iter(east.members().iter().filter(|node| !node.is_primary()));
        let read = || {
            let primary = primary.clone();
            clock::start(async move { call_at(&primary, autocommit(&[get("k")])).await })
        };
        // They get the first question, but answer it only after the second is asked and lost.
        others.iter().for_each(|node| node.pause(30));
        let first = read();
        sleep(10).await;
        others.iter().for_each(|node| network::cut(&primary, node));
        let second = read();
        assert_eq!([code(&first.await), code(&second.await)], [Code::Ok, Code::Unavailable]);
    });
}
