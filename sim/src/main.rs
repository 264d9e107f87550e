//! Runs a range of seeds, or replays one with a trace.

use std::cell::Cell;
use std::panic;
use std::time::Instant;

use clap::Parser;
use xashard_sim::{clock, scenario, simulate};

/// Runs xashard under simulated faults, and stops at the first seed that breaks a promise
#[derive(Parser)]
struct Options {
    /// The first seed
    seed: u64,
    /// How many seeds to run
    #[arg(long, default_value_t = 1)]
    count: u64,
    /// Move the slots of a sharded table, in place of the usual work
    #[arg(long)]
    moves: bool,
    /// Print every request, answer, peer message and fault
    #[arg(long)]
    trace: bool,
}

thread_local! {
    static SEED: Cell<u64> = const { Cell::new(0) };
}

fn main() {
    let Options { seed: first, count, moves, trace } = Options::parse();
    clock::set_tracing(trace);
    panic::set_hook(Box::new(move |failure| {
        let flag = if moves { " --moves" } else { "" };
        let (seed, at_ms) = (SEED.get(), clock::now_us() / clock::MS);
        eprintln!(
            "seed {seed} failed at {at_ms} ms: {failure}\nreplay it: xashard-sim {seed}{flag} --trace"
        );
    }));
    let began = Instant::now();
    let (mut attempted, mut acknowledged, mut events, mut simulated_ms) = (0, 0, 0, 0);
    for seed in first..first.saturating_add(count) {
        SEED.set(seed);
        if moves {
            println!("seed {seed}: {:?}", simulate(seed, scenario::moves::run()));
            continue;
        }
        let report = simulate(seed, scenario::run());
        attempted += report.attempted;
        acknowledged += report.acknowledged;
        events += report.events;
        simulated_ms += report.simulated_ms;
    }
    if moves {
        return;
    }
    println!(
        "{count} seeds passed in {:.1} s: {} simulated seconds, {events} events, {acknowledged} of {attempted} transactions and reads acknowledged",
        began.elapsed().as_secs_f64(),
        simulated_ms / 1_000
    );
}
