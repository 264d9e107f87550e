//! Random runs.

use std::ops::Range;

use xashard_sim::{scenario, simulate};

fn run(seeds: Range<u64>) {
    let (mut receipts, mut snapshots, mut lines) = (0, 0, 0);
    for seed in seeds {
        println!("seed {seed}");
        let report = simulate(seed, scenario::run());
        (receipts, snapshots) = (receipts + report.receipts, snapshots + report.snapshots);
        lines += report.lines;
    }
    assert!(receipts > 200, "only {receipts} requests with a key committed");
    assert!(snapshots > 200, "only {snapshots} snapshots were read");
    assert!(lines > 500, "the feed gave only {lines} lines");
}

#[test]
fn the_first_sixty_seeds_keep_every_promise() {
    run(0..60);
}

#[test]
fn so_do_the_second_sixty() {
    run(60..120);
}

#[test]
fn a_seed_replays_exactly() {
    let report = |seed| simulate(seed, scenario::run());
    for seed in 0..4 {
        let on_another_thread = std::thread::spawn(move || report(seed));
        assert_eq!(report(seed), on_another_thread.join().unwrap());
    }
    assert_ne!(report(0).fingerprint, report(1).fingerprint);
}
