//! The words in which the cases are written. Values are integers; keys that start with `l` are in
//! a table of the `lsm` engine, and all others in one of the `btree` engine.

use xashard::format::Event;
use xashard::txn::Authority;
use xashard_client::wire::{
    Admin, Answer, BranchList, Consistency, CreateTable, EngineKind, Finish, Op, Reply, Request,
    Then, Transact, Verb, Work,
};
use xashard_client::{Code, Error, Json, Transport, Xid};
use xashard_sim::clock::eventually;
use xashard_sim::{Client, Fault, Node, Settings, Shard};

pub type Answered = Result<Answer, Error>;

pub async fn shard(name: &'static str, size: usize) -> Shard {
    let shard = Shard::form(name, size, Settings::default()).await;
    let create = Request::CreateTable("lsm".into(), CreateTable { engine: EngineKind::Lsm });
    call(&shard, create).await.unwrap();
    shard
}

fn table(key: &str) -> &'static str {
    if key.starts_with('l') { "lsm" } else { "btree" }
}

pub fn put(key: &str, value: i64) -> Op {
    Op::put(table(key), key, value)
}

/// Shows how often it was applied.
pub fn increment(key: &str) -> Op {
    Op::add(table(key), key, 1)
}

pub fn get(key: &str) -> Op {
    Op::get(table(key), key)
}

pub fn delete(key: &str) -> Op {
    Op::delete(table(key), key)
}

pub fn xa(xid: &str, verb: Verb) -> Request {
    Request::Xa(xid.parse().unwrap(), verb)
}

pub fn start(xid: &str, ops: &[Op], then: Option<Then>) -> Request {
    xa(xid, Verb::Start(Work { ops: ops.to_vec(), then, ..Work::default() }))
}

pub fn prepare(xid: &str, ops: &[Op]) -> Request {
    start(xid, ops, Some(Then::Prepare))
}

pub fn commit(xid: &str) -> Request {
    xa(xid, Verb::Commit(Finish::default()))
}

pub fn rollback(xid: &str) -> Request {
    xa(xid, Verb::Rollback(Finish::default()))
}

/// It waits only briefly for locks.
pub fn autocommit(ops: &[Op]) -> Request {
    Request::Transact(Transact { ops: ops.to_vec(), lock_wait_ms: Some(50) })
}

pub async fn call(shard: &Shard, request: Request) -> Answered {
    Client::ADMIN.call(shard.name, request).await?.try_into()
}

pub async fn call_at(node: &Node, request: Request) -> Answered {
    Client::ADMIN.send(node, request).await?.try_into()
}

pub fn code(answered: &Answered) -> Code {
    answered.as_ref().map_or_else(|error| error.code, |answer| answer.code)
}

fn value(reply: Result<Reply, Error>) -> Option<i64> {
    match reply.and_then(Json::try_from) {
        Ok(value) => Some(value.to().unwrap()),
        Err(error) if error.code == Code::NotFound => None,
        Err(error) => panic!("{error}"),
    }
}

fn read_request(key: &str, consistency: Consistency) -> Request {
    Request::Get { table: table(key).into(), key: key.into(), consistency }
}

pub async fn read(shard: &Shard, key: &str) -> Option<i64> {
    value(Client::ADMIN.call(shard.name, read_request(key, Consistency::Linearizable)).await)
}

pub async fn read_at(node: &Node, key: &str) -> Option<i64> {
    value(Client::ADMIN.send(node, read_request(key, Consistency::Stale { min_gtid: None })).await)
}

pub async fn is_locked(shard: &Shard, key: &str) -> bool {
    let rewrite = [put(key, 0)];
    let work = Work { ops: rewrite.to_vec(), lock_wait_ms: Some(50), ..Work::default() };
    let tried = code(&call(shard, xa("probe", Verb::Start(work))).await);
    call(shard, rollback("probe")).await.unwrap();
    assert!(matches!(tried, Code::Ok | Code::Timeout), "{tried}");
    tried == Code::Timeout
}

/// XA RECOVER.
pub async fn listed(shard: &Shard) -> Vec<String> {
    let recover = async || Client::ADMIN.call(shard.name, Request::Recover).await.ok();
    let list: BranchList = eventually("a list", recover).await.try_into().unwrap();
    list.branches.iter().map(|branch| branch.xid.to_string()).collect()
}

/// The kinds of the events that the shard has logged for `xid`.
pub fn logged(shard: &Shard, xid: &str) -> Vec<&'static str> {
    let xid: Xid = xid.parse().unwrap();
    let events = shard.records().into_iter().map(|record| Event::decode(&record.event).unwrap());
    events.filter(|event| event.xid() == Some(&xid)).map(|event| event.kind()).collect()
}

/// On every member that runs.
pub async fn checkpoint(shard: &Shard) {
    for node in shard.members() {
        node.ask(Request::Admin(Admin::Checkpoint), Authority::Admin).await;
    }
}

/// Writes about half a segment. It may fail.
pub async fn write_filler(shard: &Shard) -> Answered {
    call(shard, autocommit(&[Op::put("filler", "filler", Json::of(&"x".repeat(900))?)])).await
}

/// Writes until no running member retains any event that is logged by now.
pub async fn purge(shard: &Shard) {
    let last = shard.primary().await.status().unwrap().last_event;
    while shard.members().iter().filter_map(Node::status).any(|it| it.first_retained <= last) {
        write_filler(shard).await.unwrap();
        checkpoint(shard).await;
    }
}

/// Every machine of the shard loses power at once, and comes back.
pub async fn blackout(shard: &Shard) {
    shard.members().iter().for_each(|node| node.crash(Fault::PowerLoss));
    shard.settle().await;
}
