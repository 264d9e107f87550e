//! The checks of a request that need no state. What fails here changes nothing.

use std::collections::BTreeSet;

use xashard_client::limits::{KEY_BYTES, OPS, TABLE_NAME_BYTES, VALUE_BYTES, WAIT_MS};
use xashard_client::wire::{
    Action, Admin, Begin, Finish, Home, Op, Request, Scan, Scans, Then, Verb, Work,
};
use xashard_client::{Address, Code, Error, Json, Xid};

use super::ops::is_exclusive;
use super::{Authority, Conditions};
use crate::format::slots::SYSTEM_TABLE;

const NAME_BYTES: usize = 64;
const PARTICIPANTS: usize = 1_000;
const MEMBERS: usize = 9;

type Checked = Result<(), Error>;

pub fn request(request: &Request, conditions: &Conditions, shard: &str) -> Checked {
    let authority = conditions.authority;
    scans(&conditions.scans)?;
    if authority == Authority::Application {
        no_system_ops(request.ops())?;
    }
    match request {
        Request::Xa(xid, verb) => self::verb(xid, verb, authority, shard),
        Request::Transact(body) => {
            if conditions.snapshot.is_some() {
                only_reads(&body.ops, conditions)?;
            }
            ops(&body.ops, Some(shard)).and(wait("lock_wait_ms", body.lock_wait_ms))
        }
        Request::Get { table, .. }
            if table == SYSTEM_TABLE && authority > Authority::Application =>
        {
            Ok(())
        }
        Request::Get { table, key, .. } | Request::Delete { table, key } => {
            self::table(table).and(self::key(key))
        }
        Request::Put { table, key, value } => {
            self::table(table).and(self::key(key)).and(self::value(value))
        }
        Request::Scan { table, scan, .. } => self::table(table).and(self::scan(scan)),
        Request::CreateTable(table, _) | Request::DropTable(table) => self::table(table),
        Request::Binlog { limit, .. } => self::limit(*limit),
        Request::Admin(body) => admin_only(authority, "this route").and(admin(body)),
        Request::Recover
        | Request::Inspect(_)
        | Request::Resolve(..)
        | Request::Tables
        | Request::Status => Ok(()),
    }
}

pub fn begin(body: &Begin) -> Checked {
    timeout(body.timeout_ms).and(wait("lock_wait_ms", body.lock_wait_ms))
}

/// For ops that may name any shard.
pub fn ops_of_all_shards(all: &[Op], extras: &Scans) -> Checked {
    scans(extras).and(ops(all, None))
}

/// The system table is for nodes and administrators. To others it is a name like any that is not allowed.
pub fn no_system_ops(all: &[Op]) -> Checked {
    let index = all.iter().position(|op| op.table == SYSTEM_TABLE);
    index.map_or(Ok(()), |index| {
        table(SYSTEM_TABLE).map_err(|error| error.with(|it| it.op = Some(index)))
    })
}

/// For ops that are to run at a snapshot.
pub fn only_reads(all: &[Op], conditions: &Conditions) -> Checked {
    require(conditions.keyed.is_none(), "a snapshot is only read: leave the Idempotency-Key out")?;
    all.iter().position(is_exclusive).map_or(Ok(()), |index| {
        let message =
            format!("op {index} writes, or reads `for_update`, but a snapshot is only read");
        Err(Error::invalid(message).with(|error| error.op = Some(index)))
    })
}

fn timeout(timeout_ms: Option<u64>) -> Checked {
    require(timeout_ms != Some(0), "`timeout_ms` is 0: give at least 1, or leave it out")?;
    wait("timeout_ms", timeout_ms)
}

fn scans(scans: &Scans) -> Checked {
    scans.values().filter_map(|scan| scan.before.as_deref()).try_for_each(key)
}

fn require(holds: bool, message: &str) -> Checked {
    if holds { Ok(()) } else { Err(Error::invalid(message)) }
}

fn within(what: &str, size: usize, limit: usize, unit: &str) -> Checked {
    if size <= limit {
        return Ok(());
    }
    Err(Error::too_large(format!("{what} has {size} {unit}: the limit is {limit}")))
}

fn admin_only(authority: Authority, what: &str) -> Checked {
    match authority {
        Authority::Application => {
            Err(Error::new(Code::Forbidden, format!("{what} needs the admin token")))
        }
        Authority::Admin | Authority::Checked => Ok(()),
    }
}

fn verb(xid: &Xid, verb: &Verb, authority: Authority, shard: &str) -> Checked {
    match verb {
        Verb::Start(body) => {
            require(
                !(body.join && body.resume),
                "`join` and `resume` exclude each other: give one",
            )?;
            timeout(body.timeout_ms).and(work(xid, body, shard))
        }
        Verb::Ops(body) => {
            let is_plain = !body.join && !body.resume && body.timeout_ms.is_none();
            require(
                is_plain,
                "`join`, `resume` and `timeout_ms` belong to start: leave them out of ops",
            )?;
            work(xid, body, shard)
        }
        Verb::End(end) => {
            require(!(end.suspend && end.fail), "`suspend` and `fail` exclude each other: give one")
        }
        Verb::Prepare(body) => home(body.home.as_ref()),
        Verb::Commit(body) => finish(body, authority),
        Verb::Rollback(body) => {
            require(!body.one_phase, "`one_phase` belongs to commit: leave it out of rollback")
                .and(finish(body, authority))
        }
        Verb::Forget => Ok(()),
    }
}

fn finish(body: &Finish, authority: Authority) -> Checked {
    let is_for_prepared = body.gtid.is_some() || body.heuristic;
    require(
        !(body.one_phase && is_for_prepared),
        "`gtid` and `heuristic` are for prepared branches: leave out `one_phase`",
    )?;
    if body.heuristic { admin_only(authority, "forcing an outcome") } else { Ok(()) }
}

fn work(xid: &Xid, body: &Work, shard: &str) -> Checked {
    let prepares = body.then == Some(Then::Prepare);
    require(
        prepares || (body.home.is_none() && !body.hold_reads),
        "`home` and `hold_reads` need \"then\": \"prepare\"",
    )?;
    if let Some(decision) = &body.decision {
        require(body.then == Some(Then::Commit), "`decision` needs \"then\": \"commit\"")?;
        within("the decision", decision.participants.len(), PARTICIPANTS, "participants")?;
        decision
            .participants
            .iter()
            .try_for_each(|participant| name("a participant's shard", &participant.shard))?;
        if !xid.gtrid().was_begun_with(&decision.secret) {
            let message = format!(
                "the secret is not that of {}: only its coordinator may decide it",
                xid.gtrid()
            );
            return Err(Error::new(Code::Forbidden, message));
        }
    }
    home(body.home.as_ref())?;
    wait("lock_wait_ms", body.lock_wait_ms)?;
    ops(&body.ops, Some(shard))
}

fn home(home: Option<&Home>) -> Checked {
    home.map_or(Ok(()), |home| {
        name("the home's shard", &home.shard).and(name("the home's uid", &home.uid))
    })
}

fn name(what: &str, name: &str) -> Checked {
    if name.is_empty() || name.contains(char::is_control) {
        return Err(Error::invalid(format!(
            "{what} is empty or holds a control character: give a printable name"
        )));
    }
    within(what, name.len(), NAME_BYTES, "bytes")
}

fn wait(field: &str, milliseconds: Option<u64>) -> Checked {
    match milliseconds {
        Some(given) if given > WAIT_MS => {
            Err(Error::invalid(format!("`{field}` is {given}: the limit is {WAIT_MS}")))
        }
        _ => Ok(()),
    }
}

fn ops(ops: &[Op], shard: Option<&str>) -> Checked {
    within("the request", ops.len(), OPS, "ops")?;
    ops.iter().enumerate().try_for_each(|(index, one)| {
        op(one, shard).map_err(|error| error.with(|body| body.op = Some(index)))
    })
}

fn op(op: &Op, shard: Option<&str>) -> Checked {
    require(
        op.shard.as_deref().zip(shard).is_none_or(|(named, shard)| named == shard),
        "the op names another shard, but a branch is on one: use POST /v1/transactions",
    )?;
    if op.table != SYSTEM_TABLE {
        table(&op.table)?;
    }
    op.action.key().map_or(Ok(()), key)?;
    match &op.action {
        Action::Put { value: json, .. }
        | Action::Insert { value: json, .. }
        | Action::Check { equals: Some(json), .. } => value(json),
        Action::Scan(range) => scan(range),
        _ => Ok(()),
    }
}

pub fn table(name: &str) -> Checked {
    require(!name.is_empty(), "the table name is empty: give one")?;
    require(
        !name.contains(char::is_control),
        "the table name holds a control character: take it out",
    )?;
    within("the table name", name.len(), TABLE_NAME_BYTES, "bytes")
}

fn key(key: &str) -> Checked {
    within("the key", key.len(), KEY_BYTES, "bytes")
}

fn value(value: &Json) -> Checked {
    within("the value", value.as_str().len(), VALUE_BYTES, "bytes")
}

fn scan(scan: &Scan) -> Checked {
    [&scan.prefix, &scan.after]
        .into_iter()
        .flatten()
        .try_for_each(|bound| key(bound))
        .and(limit(scan.limit))
}

fn limit(limit: Option<usize>) -> Checked {
    require(limit != Some(0), "`limit` is 0: give at least 1, or leave it out")
}

pub fn replicas(count: usize) -> Checked {
    require((1..=MEMBERS).contains(&count), "a shard has 1 to 9 replicas, and best an odd number")
}

fn url(url: &str) -> Checked {
    url.parse::<Address>().map(drop)
}

fn admin(request: &Admin) -> Checked {
    match request {
        Admin::Init(body) => replicas(body.replicas),
        Admin::Recover(body) => {
            let message = "recovery gives up the writes that only the lost replicas had: set `accept_data_loss` to go on";
            require(body.accept_data_loss, message).and(replicas(body.replicas))
        }
        Admin::Members(body) => {
            replicas(body.members.len())?;
            let (mut names, mut ids) = (BTreeSet::new(), BTreeSet::new());
            body.members.iter().try_for_each(|member| {
                let is_new =
                    names.insert(&member.name) && member.id.is_none_or(|id| ids.insert(id));
                require(is_new, "two members have the same name or id: list each once")?;
                name("a member's name", &member.name).and(url(&member.url))
            })
        }
        Admin::Directory(directory) => directory.shards.iter().try_for_each(|(shard, urls)| {
            name("a shard's name", shard)?;
            urls.iter().try_for_each(|replica| url(replica))
        }),
        _ => Ok(()),
    }
}
