//! Shows a transaction's participants that its coordinator is still at work.
//!
//! A shard resolves a prepared branch that is in someone's way once its coordinator has been silent
//! for over a second, and that aborts the transaction. Repeating the prepare puts this off.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, join_all, pending, select};

use crate::wire::{Home, Prepare, Request, Verb};
use crate::{Gtrid, Transport, Xid};

const INTERVAL: Duration = Duration::from_millis(350);

/// Runs `step`, and meanwhile keeps the branches on `shards` alive. The first of them may have been
/// prepared at `since_ms`.
pub(super) async fn during<R>(
    step: impl Future<Output = R>,
    transport: &impl Transport,
    gtrid: &Gtrid,
    home: &Home,
    shards: &[&String],
    since_ms: u64,
) -> R {
    let signs = async {
        let silence = Duration::from_millis(transport.now_ms().saturating_sub(since_ms));
        transport.sleep(INTERVAL.saturating_sub(silence)).await;
        let mut repeats = Vec::new();
        for shard in shards {
            repeats.push(repeat_prepare(transport, gtrid, home, shard));
        }
        join_all(repeats).await;
        pending::<Infallible>().await
    };
    let Either::Left((result, _)) = select(pin!(step), pin!(signs)).await;
    result
}

async fn repeat_prepare(transport: &impl Transport, gtrid: &Gtrid, home: &Home, shard: &str) {
    let Ok(xid) = Xid::on_shard(gtrid, shard) else { return };
    let request = Request::Xa(xid, Verb::Prepare(Prepare { home: Some(home.clone()) }));
    loop {
        // If it fails, the transaction is at worst aborted.
        transport.call(shard, request.clone()).await.ok();
        transport.sleep(INTERVAL).await;
    }
}
