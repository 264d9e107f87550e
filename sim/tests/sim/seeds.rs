//! Random runs.

use std::ops::Range;

use xashard::format::Level;
use xashard_sim::{scenario, simulate};

fn run(seeds: Range<u64>) {
    let (mut receipts, mut snapshots, mut lines) = (0, 0, 0);
    let mut restores = 0;
    for seed in seeds {
        println!("seed {seed}");
        let report = simulate(seed, scenario::run());
        (receipts, snapshots) = (receipts + report.receipts, snapshots + report.snapshots);
        restores += report.restores;
        lines += report.lines;
    }
    assert!(receipts > 200, "only {receipts} requests with a key committed");
    assert!(snapshots > 200, "only {snapshots} snapshots were read");
    assert!(restores > 80, "only {restores} restores were checked");
    assert!(lines > 200, "the feed gave only {lines} lines");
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

#[test]
fn the_feed_tells_the_true_history_of_shards_at_the_highest_level() {
    let lines = (0..30).map(|seed| {
        println!("seed {seed}");
        simulate(seed, async { scenario::run_from(Level::HIGHEST).await }).lines
    });
    let lines: usize = lines.sum();
    assert!(lines > 400, "the feed gave only {lines} lines");
}

#[test]
fn slots_move_through_faults_and_every_key_stays_whole() {
    let (mut early_moves, mut audits, mut lines) = (0, 0, 0);
    for seed in 0..36 {
        println!("seed {seed}");
        let report = simulate(seed, scenario::moves::run());
        (early_moves, audits, lines) =
            (early_moves + report.early_moves, audits + report.audits, lines + report.lines);
    }
    assert!(early_moves > 225 && audits > 45 && lines > 300, "{early_moves}, {audits}, {lines}");
}
