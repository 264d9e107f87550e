//! The order of the feed, where no key ties two transactions together.

use std::slice;

use xashard_client::Json;
use xashard_client::wire::Op;
use xashard_sim::feed::Follower;
use xashard_sim::snapshots::take_token;
use xashard_sim::{Client, clock, simulate};

use crate::snapshots::{NAMES, SLOW, shards};
use crate::steps::*;

#[test]
fn with_clocks_that_agree_it_gives_unrelated_writes_in_the_order_in_which_they_happened() {
    simulate(1, async {
        let shards = shards(1 << 20).await;
        let cursor = take_token(Client::ADMIN, &NAMES).await.unwrap().cursor.unwrap();
        clock::spawn(async move {
            for (number, shard) in (0..).zip(shards.iter().cycle()) {
                call(shard, autocommit(&[put("a", number)])).await.unwrap();
            }
        });
        let mut follower = Follower::new(&NAMES, cursor);
        while follower.lines.len() < 300 {
            follower.round(SLOW).await.unwrap();
        }
        for (number, line) in (0..).zip(&follower.lines) {
            assert_eq!(line.changes[0].value, Some(i64::into(number)));
        }
    });
}

#[test]
fn a_shard_that_is_many_pages_behind_is_not_overtaken() {
    simulate(1, async {
        let shards = shards(1 << 20).await;
        let cursor = take_token(Client::ADMIN, &NAMES).await.unwrap().cursor.unwrap();
        // The shards keep their events for one who has read.
        let mut follower = Follower::new(&NAMES, cursor);
        follower.catch_up().await.unwrap();
        let large = Op::put("btree", "a", Json::of(&"x".repeat(1_000_000)).unwrap());
        for _ in 0..16 {
            call(&shards[0], autocommit(slice::from_ref(&large))).await.unwrap();
        }
        call(&shards[1], autocommit(&[put("a", 1)])).await.unwrap();
        follower.catch_up().await.unwrap();
        let order = Vec::from_iter(follower.lines.iter().map(|line| &*line.changes[0].shard));
        assert_eq!(order, [vec!["east"; 16], vec!["north"]].concat());
    });
}
