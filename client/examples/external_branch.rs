//! Acts as an outside transaction manager: prepares a branch, finds it by XA RECOVER, commits it.
//!
//! Start `xashard dev`, then `cargo run -p xashard-client --example external_branch [URL]`.

use xashard_client::wire::{Answer, BranchList, Finish, Op, Request, Then, Verb, Work};
use xashard_client::{Access, Endpoint, Error, Xid};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let url = std::env::args().nth(1).unwrap_or("http://127.0.0.1:7400".into());
    let shard = Endpoint::new(&url, &Access::default())?;
    let xid: Xid = "order-17,stock".parse()?;

    let ops = vec![Op::add("stock", "apples", -1)];
    let work = Work { ops, then: Some(Then::Prepare), ..Work::default() };
    shard.call(Request::Xa(xid.clone(), Verb::Start(work))).await?;

    let list: BranchList = shard.call(Request::Recover).await?.try_into()?;
    for branch in list.branches.into_iter().filter(|branch| branch.xid == xid) {
        let finish = Finish { gtid: branch.gtid, ..Finish::default() };
        let answer: Answer =
            shard.call(Request::Xa(branch.xid, Verb::Commit(finish))).await?.try_into()?;
        println!("{xid}: {}", answer.code);
    }
    Ok(())
}
