//! Leaves prepared branches as dead coordinators would, to time listing, recovery and sweeps.

use std::time::Instant;

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use xashard_client::wire::{Home, Op, Request, Status, Then, Verb, Work};
use xashard_client::{Client, Error, Gtrid, Transport, Xid};

use crate::cli::output::Output;
use crate::cli::progress;

pub struct Leftovers<'a> {
    pub shard: &'a str,
    pub home: &'a str,
    pub table: &'a str,
}

impl Leftovers<'_> {
    pub async fn run(
        &self,
        client: &Client,
        count: u32,
        clients: u32,
        output: Output,
    ) -> Result<()> {
        let status: Status = client.call(self.home, Request::Status).await?.try_into()?;
        let home = Home { shard: status.shard, uid: status.uid.unwrap_or_default() };
        let (bar, began) = (progress::bar("preparing branches", count.into()), Instant::now());
        let prepare = async |_: u32| {
            bar.inc(1);
            self.prepare(client, &home).await
        };
        stream::iter(0..count).map(Ok).try_for_each_concurrent(clients as usize, prepare).await?;
        drop(bar);
        let seconds = began.elapsed().as_secs_f64();
        output.show(&serde_json::json!({"prepared": count, "seconds": seconds}), || {
            format!(
                "prepared {count} branches in {seconds:.1} s; `xashard resolve` rolls them back"
            )
        })
    }

    async fn prepare(&self, client: &Client, home: &Home) -> Result<(), Error> {
        let gtrid = Gtrid::begin(client.now_ms(), &client.new_secret());
        let ops = vec![Op::put(self.table, gtrid.to_string(), 0)];
        let work =
            Work { ops, then: Some(Then::Prepare), home: Some(home.clone()), ..Work::default() };
        client
            .call(self.shard, Request::Xa(Xid::on_shard(&gtrid, self.shard)?, Verb::Start(work)))
            .await
            .map(drop)
    }
}
