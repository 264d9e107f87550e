//! `xashard changes`.

use anyhow::Result;
use xashard_client::wire::FeedLine;

use super::output::{Output, note};
use super::remote::Remote;

#[derive(clap::Args)]
pub struct Options {
    /// A line's cursor, or a snapshot's token [default: now]
    #[arg(long, value_name = "CURSOR")]
    after: Option<String>,
    /// Only this table's changes
    #[arg(long)]
    table: Option<String>,
    /// Also print the lines that have no changes, whose cursors keep a quiet reader's place fresh
    #[arg(long)]
    heartbeats: bool,
    /// End after so many transactions
    #[arg(long, value_name = "COUNT")]
    limit: Option<u64>,
}

pub async fn run(
    remote: &Remote,
    Options { after, table, heartbeats, limit }: Options,
) -> Result<()> {
    let shard = remote.endpoint.status().await?.shard;
    let mut changes = remote.client(&shard).await?.changes(&shard)?;
    changes = after.into_iter().fold(changes, |changes, after| changes.after(after));
    changes = table.into_iter().fold(changes, |changes, table| changes.of_table(table));
    let (mut printed, mut waited_for) = (0, None);
    while limit.is_none_or(|limit| printed < limit) {
        let line: FeedLine = changes.next().await?;
        if line.waiting != waited_for {
            line.waiting.iter().for_each(|why| note(format!("waiting for {why}")));
            waited_for.clone_from(&line.waiting);
        }
        printed += u64::from(!line.changes.is_empty());
        if (heartbeats || !line.changes.is_empty())
            && !(Output { json: true }).show_part(&line, String::new)?
        {
            break;
        }
    }
    Ok(())
}
