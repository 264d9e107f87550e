//! Moves money between two shards, and runs again after a deadlock or a failover.
//!
//! Start `xashard dev`, then `cargo run -p xashard-client --example transfer [URL]`.

use xashard_client::{Access, Client, Coordinator, Error};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let url = std::env::args().nth(1).unwrap_or("http://127.0.0.1:7400".into());
    let coordinator = Coordinator::new(Client::discover(&url, &Access::default()).await?);

    let transfer = coordinator.retry(5, async |transaction| {
        let mut balances = Vec::new();
        for (shard, account, change) in [("east", "alice", -10), ("west", "bob", 10)] {
            let old = transaction.get_for_update(shard, "accounts", account).await?;
            let new = old.map_or(Ok(0), |balance| balance.to::<i64>())? + change;
            transaction.put(shard, "accounts", account, new).await?;
            balances.push(format!("{account} has {new}"));
        }
        Ok(balances)
    });
    println!("{}", transfer.await?.join(", "));
    Ok(())
}
