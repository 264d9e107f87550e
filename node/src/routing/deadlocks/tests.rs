use std::cell::Cell;

use futures::executor::block_on;

use super::*;

/// Each wait is `SHARD WAITER HOLDER`, or `SHARD WAITER ~AHEAD`. A branch is a digit, which is also
/// its gtrid, or `0` for one with no XID.
fn waits(shard: &str, all: &[&str]) -> Waits {
    let number = |text: &str| text.parse::<u64>().unwrap();
    let on_shard = all.iter().filter_map(|line| line.strip_prefix(shard)).map(|line| {
        let mut words = line.split_whitespace();
        let branch = number(words.next().unwrap());
        let holders = words.clone().filter(|word| !word.starts_with('~')).map(number).collect();
        let behind = words.find_map(|word| word.strip_prefix('~')).map(number);
        Wait { branch, turn: branch, holders, behind }
    });
    let xids = (1..10).map(|branch| (branch, format!("{branch},{shard}").parse().unwrap()));
    Waits { term: 1, waits: on_shard.collect(), xids: xids.collect() }
}

/// What all shards do together, if each is told `first` and then `second`.
fn remedies_after(first: &[&str], second: &[&str]) -> Vec<String> {
    let shards = ["a", "b", "c"].map(String::from);
    let on = |own: &String| {
        let asked = Cell::new(0);
        let ask = |shard: String| {
            let round = if asked.replace(asked.get() + 1) < shards.len() { first } else { second };
            async move { Some(waits(&shard, round)) }
        };
        let remedies = block_on(find(own, || shards.to_vec(), ask));
        let verb = |it: &Remedy| if it.rolls_back { "ends" } else { "lets jump" };
        let remedies = remedies.iter().filter(|(shard, _)| shard == own);
        Vec::from_iter(remedies.map(|(_, it)| format!("{own} {} {}", verb(it), it.branch)))
    };
    shards.iter().flat_map(on).collect()
}

fn remedies_for(waits: &[&str]) -> Vec<String> {
    remedies_after(waits, waits)
}

#[test]
fn a_cycle_has_one_victim_which_is_its_youngest() {
    assert_eq!(remedies_for(&["a 1 2", "b 2 1"]), ["b ends 2"]);
    assert_eq!(remedies_for(&["a 3 1", "b 1 2", "c 2 3"]), ["a ends 3"]);
    assert_eq!(remedies_for(&["a 1 2", "a 2 3", "b 3 1"]), ["b ends 3"]);
}

#[test]
fn those_who_only_wait_for_a_cycle_are_spared() {
    assert_eq!(remedies_for(&["a 9 2", "a 1 2 ~9", "b 2 1", "c 8 1"])[0..1], ["a lets jump 1"]);
    assert_eq!(remedies_for(&["a 9 2", "a 1 2 ~9", "b 2 1", "c 8 1"])[1..], ["b ends 2"]);
}

#[test]
fn two_cycles_that_share_a_victim_need_no_other() {
    assert_eq!(remedies_for(&["a 1 2", "b 2 1 3", "c 3 2"]), ["b ends 2"]);
}

#[test]
fn separate_cycles_each_have_a_victim() {
    assert_eq!(remedies_for(&["a 1 2", "b 2 1", "a 4 3", "c 3 4"]), ["a ends 4", "b ends 2"]);
}

#[test]
fn a_chain_is_no_cycle_and_nor_is_a_transaction_that_waits_on_two_shards() {
    assert!(remedies_for(&["a 1 2", "b 2 3", "c 3 4"]).is_empty());
    assert!(remedies_for(&["a 1 2", "b 1 2", "a 3 1", "b 4 1"]).is_empty());
}

#[test]
fn a_cycle_through_a_queue_needs_no_victim() {
    assert_eq!(remedies_for(&["a 0 1", "a 2 ~0", "b 1 2"]), ["a lets jump 2"]);
}

#[test]
fn waits_that_never_held_at_once_make_no_victim() {
    let cycle = ["a 1 2", "b 2 1"];
    assert!(remedies_after(&cycle, &["b 2 1"]).is_empty());
    assert!(remedies_after(&cycle, &["a 1 3", "a 3 2", "b 2 1"]).is_empty());
}
