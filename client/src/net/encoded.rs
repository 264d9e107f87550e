//! The HTTP form of each request.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderName, HeaderValue, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;

use crate::wire::{
    Action, Admin, Answer, BranchDetail, BranchList, Checksum, Consistency, DecisionPage,
    EventList, Extras, FullOp, FullTransact, Op, Page, Progress, Reply, Request, Scans, Status,
    TableList, Verb, Verdict, Work,
};
use crate::{Code, Error, Json, Xid, limits};

/// On a request: however often it is sent, it takes effect once.
pub const IDEMPOTENCY_HEADER: &str = "idempotency-key";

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
    headers: Vec<(HeaderName, HeaderValue)>,
    body: Bytes,
    /// How long a healthy replica may hold the request back.
    pub wait: Duration,
    pub decode: fn(&[u8]) -> serde_json::Result<Reply>,
    /// The request may wait for as long as an earlier request of this branch allowed.
    pub branch: Option<Xid>,
    pub only_reads: bool,
    /// It frees locks, or is short and needed by those who do.
    pub urgent: bool,
    /// What it uses that the first release lacks.
    pub novelty: Option<&'static str>,
}

/// Whether encoding the ops would hold up the thread's other tasks.
pub(super) fn are_large<'a>(ops: impl IntoIterator<Item = &'a Op>) -> bool {
    let bytes = |op: &Op| match &op.action {
        Action::Put { key, value }
        | Action::Insert { key, value }
        | Action::Check { key, equals: Some(value) } => key.len() + value.as_str().len(),
        Action::Scan(scan) => scan.prefix.iter().chain(&scan.after).map(String::len).sum(),
        action => action.key().map_or(0, str::len),
    };
    ops.into_iter().map(|op| size_of::<Op>() + bytes(op)).sum::<usize>() > LARGE_BYTES
}

impl Encoded {
    pub async fn encode(request: Request, extras: Extras) -> Result<Self, Error> {
        let is_large = are_large(request.ops());
        aside_if(is_large, move || Self::of(&request, &extras)).await
    }

    fn of(request: &Request, extras: &Extras) -> Result<Self, Error> {
        let branch = if let Request::Xa(xid, _) = request { Some(xid.clone()) } else { None };
        let urgent =
            request.frees_locks() || matches!(request, Request::Status | Request::Inspect(_));
        let form = Self::form(request, &extras.scans);
        let encoded = Self { branch, only_reads: request.only_reads(), urgent, ..form };
        if extras.is_empty() { Ok(encoded) } else { encoded.add(extras, request) }
    }

    fn add(mut self, extras: &Extras, request: &Request) -> Result<Self, Error> {
        use Request::{CreateTable, Delete, DropTable, Get, Put, Scan, Tables, Transact};
        let misplaced = |what: &str| Error::invalid(format!("this request takes no {what}"));
        let writes_key = matches!(request, Put { .. } | Delete { .. });
        let may_have_key = writes_key || matches!(request, Transact(_));
        let is_of_tables = writes_key
            || matches!(
                request,
                Get { .. } | Scan { .. } | Tables | CreateTable(..) | DropTable(_)
            );
        if !extras.scans.is_empty() {
            self.novelty = Some("a scan with `before` or `reverse`");
        }
        if extras.shard.is_some() {
            self.novelty =
                Some(is_of_tables.then_some("`shard`").ok_or_else(|| misplaced("shard"))?);
        }
        if extras.snapshot.is_some() {
            let reads = matches!(request, Get { .. } | Scan { .. } | Transact(_));
            self.novelty =
                Some(reads.then_some("a snapshot").ok_or_else(|| misplaced("snapshot"))?);
            self.only_reads = true;
        }
        if extras.sharded {
            let CreateTable(_, create) = request else { return Err(misplaced("`sharded`")) };
            self.body =
                serde_json::json!({"engine": create.engine, "sharded": true}).to_string().into();
            self.novelty = Some("a sharded table");
        }
        let key_header = HeaderName::from_static(IDEMPOTENCY_HEADER);
        for (name, what, value, is_taken) in [
            (IF_MATCH, "If-Match", &extras.if_match, writes_key),
            (IF_NONE_MATCH, "If-None-Match", &extras.if_none_match, writes_key),
            (key_header, "Idempotency-Key", &extras.idempotency_key, may_have_key),
        ] {
            let Some(value) = value else { continue };
            self.novelty = Some(is_taken.then_some(what).ok_or_else(|| misplaced(what))?);
            let value = HeaderValue::try_from(value).map_err(|_| {
                Error::invalid(format!("{what} holds a control character: take it out"))
            })?;
            self.headers.push((name, value));
        }
        if extras.idempotency_key.is_some() {
            // It may wait for an earlier try, and again to learn how that ended.
            self.wait = self.wait.saturating_mul(3);
        }
        // A replica that would ignore the headers refuses this parameter.
        let conditional = (!self.headers.is_empty()).then_some(1);
        let placed = self.query("shard", extras.shard.as_ref());
        Ok(placed.query("snapshot", extras.snapshot.as_ref()).query("conditional", conditional))
    }

    fn form(request: &Request, scans: &Scans) -> Self {
        match request {
            Request::Xa(xid, verb) => Self::xa(xid, verb, scans),
            Request::Recover => Self::get::<BranchList>("/v1/xa"),
            Request::Inspect(xid) => Self::get::<BranchDetail>(format!("/v1/xa/{xid}")),
            Request::Transact(transact) => {
                let shards: BTreeSet<_> = transact.ops.iter().map(|op| &op.shard).collect();
                let path = "/v1/transactions";
                let posted = match scans.is_empty() {
                    true => Self::post::<Answer>(path, transact),
                    false => {
                        Self::post::<Answer>(path, &FullTransact::join(transact.clone(), scans))
                    }
                };
                let mut encoded = posted.locking(transact.lock_wait_ms);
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
                    .query("before", scans.get(&0).and_then(|more| more.before.as_ref()))
                    .query("reverse", scans.get(&0).and_then(|more| more.reverse.then_some(true)))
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
        let mut request = http::Request::builder().method(&self.method).uri(&self.target);
        for (name, value) in self.headers.drain(..) {
            request = request.header(name, value);
        }
        request.body(std::mem::take(&mut self.body)).map_err(|_| {
            let limit = limits::KEY_BYTES;
            Error::too_large(format!(
                "the key or table name is too long: a key's limit is {limit} bytes"
            ))
        })
    }

    /// Tells a replica that does not know what was asked from a request that is wrong.
    pub fn explain(&self, error: Error) -> Error {
        let is_unknown = match error.code {
            Code::Invalid => {
                error.message.starts_with("unknown query parameter")
                    || error.message.contains("unknown field")
            }
            Code::NotFound => error.message.starts_with("there is no route"),
            _ => false,
        };
        let Some(what) = self.novelty.filter(|_| is_unknown) else { return error };
        let message = format!(
            "a replica is too old to heed {what}, so nothing was done: run a newer release on every member, then `xashard admin upgrade`"
        );
        Error::new(Code::Protocol, message)
    }

    fn xa(xid: &Xid, verb: &Verb, scans: &Scans) -> Self {
        let path = |verb: &str| format!("/v1/xa/{xid}/{verb}");
        let post_work = |verb: &str, work: &Work| {
            let posted = if scans.is_empty() {
                Self::post::<Answer>(path(verb), work)
            } else {
                let ops = FullOp::join(work.ops.clone(), scans);
                Self::post::<Answer>(path(verb), &work.clone().with_ops(ops))
            };
            posted.locking(work.lock_wait_ms)
        };
        match verb {
            Verb::Start(work) => post_work("start", work),
            Verb::Ops(work) => post_work("ops", work),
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

    pub fn bare<R: DeserializeOwned + Into<Reply>>(method: Method, target: String) -> Self {
        let decode = |body: &[u8]| serde_json::from_slice(body).map(R::into);
        let (headers, body, wait, branch, only_reads, urgent, novelty) = Default::default();
        Self { method, target, headers, body, wait, decode, branch, only_reads, urgent, novelty }
    }

    /// The request for a shard's long waits for locks.
    pub fn waits() -> Self {
        Self { only_reads: true, urgent: true, ..Self::get::<Json>("/v1/admin/waits") }
    }

    fn get<R: DeserializeOwned + Into<Reply>>(target: impl Into<String>) -> Self {
        Self::bare::<R>(Method::GET, target.into())
    }

    pub fn post<R: DeserializeOwned + Into<Reply>>(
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

    pub fn locking(self, lock_wait_ms: Option<u64>) -> Self {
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

/// Runs `encode` on another thread if it `is_large`.
pub(super) async fn aside_if<R: Send + 'static>(
    is_large: bool,
    encode: impl FnOnce() -> R + Send + 'static,
) -> R {
    if is_large { spawn_blocking(encode).await.expect("encoding does not panic") } else { encode() }
}

pub(super) fn escape(text: &str) -> impl Display {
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
    use crate::wire::{Scan, ScanExtras};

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
            let http = Encoded::of(&request, &Extras::default()).unwrap().take_http().unwrap();
            assert_eq!(http.uri().to_string(), format!("/v1/tables/a%2Fb/keys/{escaped}"));
        }
        let scan =
            Scan { prefix: Some("a&b +".into()), after: Some(String::new()), limit: Some(2) };
        let consistency = Consistency::Stale { min_gtid: None };
        let request = Request::Scan { table: "t".into(), scan, consistency };
        let extras = Extras::from(ScanExtras::new(Some("z&".into()), true)).on("w=");
        assert_eq!(
            Encoded::of(&request, &extras).unwrap().target,
            "/v1/tables/t/keys?prefix=a%26b%20%2B&after=&before=z%26&reverse=true&limit=2&consistency=stale&shard=w%3D"
        );
    }

    #[test]
    fn an_extra_that_a_replica_would_ignore_is_refused() {
        let keyed = Extras::default().with_idempotency_key("k");
        let refusal = Encoded::of(&Request::DropTable("t".into()), &keyed).err().unwrap();
        assert_eq!(refusal.message, "this request takes no Idempotency-Key");
    }
}
