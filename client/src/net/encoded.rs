//! The HTTP form of each request.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use http::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;

use crate::wire::{
    Action, Admin, Answer, BranchDetail, BranchList, Checksum, Consistency, DecisionPage,
    EventList, Op, Page, Progress, Reply, Request, Status, TableList, Verb, Verdict,
};
use crate::{Error, Json, Xid, limits};

/// Dots are escaped too, since proxies drop the path segments `.` and `..`.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// For a request that reads or writes all of a replica's data.
const WHOLE_DATA_WAIT: Duration = Duration::from_secs(600);

/// More JSON than this is written and read on another thread.
pub(super) const LARGE_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub(super) struct Encoded {
    method: Method,
    target: String,
    body: Bytes,
    /// How long a healthy replica may hold the request back.
    pub wait: Duration,
    pub decode: fn(&[u8]) -> serde_json::Result<Reply>,
    /// The request may wait for as long as an earlier request of this branch allowed.
    pub branch: Option<Xid>,
    pub only_reads: bool,
    /// It frees locks, or is short and needed by those who do.
    pub urgent: bool,
}

/// Whether encoding the ops would hold up the thread's other tasks.
pub(super) fn are_large(ops: &[Op]) -> bool {
    let bytes = |op: &Op| match &op.action {
        Action::Put { key, value }
        | Action::Insert { key, value }
        | Action::Check { key, equals: Some(value) } => key.len() + value.as_str().len(),
        Action::Scan(scan) => scan.prefix.iter().chain(&scan.after).map(String::len).sum(),
        action => action.key().map_or(0, str::len),
    };
    ops.iter().map(|op| size_of::<Op>() + bytes(op)).sum::<usize>() > LARGE_BYTES
}

impl Encoded {
    pub async fn encode(request: Request) -> Self {
        let ops: &[Op] = match &request {
            Request::Xa(_, Verb::Start(work) | Verb::Ops(work)) => &work.ops,
            Request::Transact(transact) => &transact.ops,
            _ => &[],
        };
        if !are_large(ops) {
            return Self::of(&request);
        }
        spawn_blocking(move || Self::of(&request)).await.expect("encoding does not panic")
    }

    fn of(request: &Request) -> Self {
        let branch = if let Request::Xa(xid, _) = request { Some(xid.clone()) } else { None };
        let urgent =
            request.frees_locks() || matches!(request, Request::Status | Request::Inspect(_));
        Self { branch, only_reads: request.only_reads(), urgent, ..Self::form(request) }
    }

    fn form(request: &Request) -> Self {
        match request {
            Request::Xa(xid, verb) => Self::xa(xid, verb),
            Request::Recover => Self::get::<BranchList>("/v1/xa"),
            Request::Inspect(xid) => Self::get::<BranchDetail>(format!("/v1/xa/{xid}")),
            Request::Transact(transact) => {
                let shards: BTreeSet<_> = transact.ops.iter().map(|op| &op.shard).collect();
                let mut encoded = Self::post::<Answer>("/v1/transactions", transact)
                    .locking(transact.lock_wait_ms);
                encoded.wait = encoded.wait.saturating_mul(shards.len() as u32);
                encoded
            }
            Request::Resolve(gtrid, resolve) => {
                Self::post::<Verdict>(format!("/v1/decisions/{gtrid}/resolve"), resolve)
            }
            Request::Get { table, key, consistency } => {
                Self::get::<Json>(key_path(table, key)).reading(consistency)
            }
            Request::Put { table, key, value } => {
                Self::put::<Answer>(key_path(table, key), value).locking(None)
            }
            Request::Delete { table, key } => Self::delete(key_path(table, key)),
            Request::Scan { table, scan, consistency } => {
                Self::get::<Page>(table_path(table) + "/keys")
                    .query("prefix", scan.prefix.as_ref())
                    .query("after", scan.after.as_ref())
                    .query("limit", scan.limit)
                    .reading(consistency)
            }
            Request::Tables => Self::get::<TableList>("/v1/tables"),
            Request::CreateTable(table, create) => {
                Self::put::<Answer>(table_path(table), create).locking(None)
            }
            Request::DropTable(table) => Self::delete(table_path(table)),
            Request::Status => Self::get::<Status>("/v1/status"),
            Request::Binlog { from, limit } => {
                Self::get::<EventList>("/v1/binlog").query("from", *from).query("limit", *limit)
            }
            Request::Admin(admin) => Self::admin(admin),
        }
    }

    pub fn take_http(&mut self) -> Result<http::Request<Bytes>, Error> {
        let request = http::Request::builder().method(&self.method).uri(&self.target);
        request.body(std::mem::take(&mut self.body)).map_err(|_| {
            let limit = limits::KEY_BYTES;
            Error::too_large(format!(
                "the key or table name is too long: a key's limit is {limit} bytes"
            ))
        })
    }

    fn xa(xid: &Xid, verb: &Verb) -> Self {
        let path = |verb: &str| format!("/v1/xa/{xid}/{verb}");
        match verb {
            Verb::Start(work) => {
                Self::post::<Answer>(path("start"), work).locking(work.lock_wait_ms)
            }
            Verb::Ops(work) => Self::post::<Answer>(path("ops"), work).locking(work.lock_wait_ms),
            Verb::End(end) => Self::post::<Answer>(path("end"), end),
            Verb::Prepare(prepare) => Self::post::<Answer>(path("prepare"), prepare),
            Verb::Commit(finish) => Self::post::<Answer>(path("commit"), finish),
            Verb::Rollback(finish) => Self::post::<Answer>(path("rollback"), finish),
            Verb::Forget => Self::bare::<Answer>(Method::POST, path("forget")),
        }
    }

    fn admin(admin: &Admin) -> Self {
        let path = |name: &str| format!("/v1/admin/{name}");
        let slow = |encoded: Self| Self { wait: WHOLE_DATA_WAIT, ..encoded };
        match admin {
            Admin::Init(init) => Self::post::<Status>(path("init"), init),
            Admin::Recover(recover) => slow(Self::post::<Status>(path("recover"), recover)),
            Admin::Members(members) => Self::put::<Progress>(path("members"), members),
            Admin::Switchover(to) => Self::post::<Answer>(path("switchover"), to),
            Admin::Directory(directory) => Self::put::<Answer>(path("directory"), directory),
            Admin::Checkpoint => slow(Self::bare::<Answer>(Method::POST, path("checkpoint"))),
            Admin::Checksum { at } => {
                slow(Self::get::<Checksum>(path("checksum")).query("at", *at))
            }
            Admin::Mark => Self::bare::<Answer>(Method::POST, path("mark")),
            Admin::ExpireDecisions(expire) => {
                Self::post::<DecisionPage>(path("decisions/expire"), expire)
            }
            Admin::DropDecisions(drop) => Self::post::<Answer>(path("decisions/drop"), drop),
        }
    }

    fn bare<R: DeserializeOwned + Into<Reply>>(method: Method, target: String) -> Self {
        let decode = |body: &[u8]| serde_json::from_slice(body).map(R::into);
        let (body, wait, branch, only_reads, urgent) = Default::default();
        Self { method, target, body, wait, decode, branch, only_reads, urgent }
    }

    fn get<R: DeserializeOwned + Into<Reply>>(target: impl Into<String>) -> Self {
        Self::bare::<R>(Method::GET, target.into())
    }

    fn post<R: DeserializeOwned + Into<Reply>>(
        target: impl Into<String>,
        body: &impl Serialize,
    ) -> Self {
        let body = serde_json::to_vec(body).expect("a wire type is JSON").into();
        Self { body, ..Self::bare::<R>(Method::POST, target.into()) }
    }

    fn put<R: DeserializeOwned + Into<Reply>>(target: String, body: &impl Serialize) -> Self {
        Self { method: Method::PUT, ..Self::post::<R>(target, body) }
    }

    fn delete(target: String) -> Self {
        Self::bare::<Answer>(Method::DELETE, target).locking(None)
    }

    fn locking(self, lock_wait_ms: Option<u64>) -> Self {
        let wait = Duration::from_millis(lock_wait_ms.unwrap_or(limits::DEFAULT_LOCK_WAIT_MS));
        Self { wait, ..self }
    }

    fn reading(self, consistency: &Consistency) -> Self {
        let encoded = self.locking(None);
        match consistency {
            Consistency::Linearizable => encoded,
            Consistency::Stale { min_gtid } => {
                encoded.query("consistency", Some("stale")).query("min_gtid", min_gtid.as_ref())
            }
        }
    }

    pub fn query(mut self, name: &str, value: Option<impl Display>) -> Self {
        if let Some(value) = value {
            let separator = if self.target.contains('?') { '&' } else { '?' };
            self.target += &format!("{separator}{name}={}", escape(&value.to_string()));
        }
        self
    }
}

fn escape(text: &str) -> impl Display {
    utf8_percent_encode(text, ESCAPED)
}

fn table_path(table: &str) -> String {
    format!("/v1/tables/{}", escape(table))
}

fn key_path(table: &str, key: &str) -> String {
    format!("/v1/tables/{}/keys/{}", escape(table), escape(key))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Scan;

    #[test]
    fn keys_stay_text_in_a_url() {
        let keys = [
            ("", ""),
            (".", "%2E"),
            ("..", "%2E%2E"),
            ("a/b", "a%2Fb"),
            ("%", "%25"),
            ("?é", "%3F%C3%A9"),
        ];
        for (key, escaped) in keys {
            let request = Request::Delete { table: "a/b".into(), key: key.into() };
            let http = Encoded::of(&request).take_http().unwrap();
            assert_eq!(http.uri().to_string(), format!("/v1/tables/a%2Fb/keys/{escaped}"));
        }
        let scan =
            Scan { prefix: Some("a&b +".into()), after: Some(String::new()), limit: Some(2) };
        let consistency = Consistency::Stale { min_gtid: None };
        assert_eq!(
            Encoded::of(&Request::Scan { table: "t".into(), scan, consistency }).target,
            "/v1/tables/t/keys?prefix=a%26b%20%2B&after=&limit=2&consistency=stale"
        );
    }
}
