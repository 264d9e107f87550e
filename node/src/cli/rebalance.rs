//! `xashard slots` and `xashard rebalance`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::value_parser;
use indicatif::ProgressBar;
use serde_json::json;
use xashard_client::Error;
use xashard_client::wire::Slots;

use super::output::{note, table};
use super::progress;
use super::remote::Remote;
use crate::slots::{Mover, Planned, Progress};

/// Of progress, where there is no terminal for a bar.
const NOTE_INTERVAL: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Options {
    /// Move all slots off this shard
    #[arg(long, value_name = "SHARD")]
    drain: Vec<String>,
    /// A shard's share of the slots, beside 1 for each that is not named
    #[arg(long, value_name = "SHARD=N", value_parser = weight)]
    weight: Vec<(String, u32)>,
    /// The most rows to copy in a second
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = value_parser!(u64).range(1..))]
    rows_per_second: u64,
    /// How long the writers of moving slots may be held up before the slots change hands
    #[arg(long, value_name = "MS", default_value_t = 400, value_parser = value_parser!(u64).range(2..=60_000))]
    max_pause_ms: u64,
    /// Give up after so many seconds of failures with no slot moved
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    patience: u32,
    /// Only show what would move
    #[arg(long)]
    dry_run: bool,
}

pub async fn show(remote: &Remote) -> Result<()> {
    let slots = remote.endpoint.slots().await?;
    remote.output.show(&slots, || describe(&slots))
}

pub async fn run(remote: &Remote, options: Options) -> Result<()> {
    let own_shard = remote.endpoint.status().await?.shard;
    let (shards, directory) =
        (remote.client(&own_shard).await?, remote.endpoint.directory().await?);
    let mut weights = BTreeMap::from_iter(
        directory.shards.into_keys().chain([own_shard]).map(|shard| (shard, 1)),
    );
    let mut named = BTreeSet::new();
    for (shard, weight) in
        options.weight.into_iter().chain(options.drain.into_iter().map(|shard| (shard, 0)))
    {
        shards.check_shard(&shard)?;
        if !named.insert(shard.clone()) {
            let message = format!("shard {shard} is named twice: give it one --weight or --drain");
            return Err(Error::invalid(message).into());
        }
        weights.insert(shard, weight);
    }
    let (pause, patience) =
        (Duration::from_millis(options.max_pause_ms), Duration::from_secs(options.patience.into()));
    let mover =
        Mover { shards, weights, rows_per_second: options.rows_per_second, pause, patience };
    if options.dry_run {
        let moves = mover.plan().await?;
        let row =
            |Planned { from, to, slots }: &Planned| [from.clone(), to.clone(), slots.to_string()];
        return remote.output.show(&json!({"moves": moves}), || match moves.is_empty() {
            true => "nothing would move".into(),
            false => table(["FROM", "TO", "SLOTS"], moves.iter().map(row)),
        });
    }
    let Progress { moved_slots, rows, .. } = mover.run(reporter(progress::bar("slots", 0))).await?;
    let result = json!({"moved_slots": moved_slots, "copied_rows": rows});
    remote.output.show(&result, || format!("moved {moved_slots} slots, and copied {rows} rows"))
}

fn reporter(bar: ProgressBar) -> impl FnMut(&Progress) {
    let (mut noted, mut last_trouble) = (Instant::now(), None);
    move |Progress { moved_slots, left_slots, rows, trouble }| {
        bar.set_length((moved_slots + left_slots) as u64);
        bar.set_position(*moved_slots as u64);
        bar.set_message(format!("{rows} rows, slots"));
        if let Some(why) = trouble.as_ref().filter(|_| *trouble != last_trouble) {
            bar.suspend(|| note(format!("trying again: {why}")));
        }
        last_trouble.clone_from(trouble);
        if bar.is_hidden() && noted.elapsed() >= NOTE_INTERVAL {
            note(format!(
                "moved {moved_slots} of {} slots, and copied {rows} rows",
                moved_slots + left_slots
            ));
            noted = Instant::now();
        }
    }
}

fn describe(slots: &Slots) -> String {
    if slots.tables.is_empty() {
        return "there is no sharded table".into();
    }
    let row = |(shard, count): (&String, &usize)| {
        let runs = slots
            .ranges
            .get(shard)
            .into_iter()
            .flatten()
            .map(|[first, last]| format!("{first}-{last}"));
        [shard.clone(), count.to_string(), Vec::from_iter(runs).join(" ")]
    };
    let moving = slots
        .moving
        .iter()
        .map(|it| format!("\nmoving: {} slots from {} to {}", it.slots.len(), it.from, it.to));
    let shards = table(["SHARD", "SLOTS", "RANGES"], slots.shards.iter().map(row));
    format!("{shards}\ntables: {}{}", slots.tables.join(", "), String::from_iter(moving))
}

fn weight(text: &str) -> Result<(String, u32), &'static str> {
    let parts =
        text.split_once('=').and_then(|(shard, weight)| Some((shard.into(), weight.parse().ok()?)));
    parts.ok_or("write it as SHARD=N, with a whole number")
}
