//! Every route of the node.

use serde::Deserialize;
use utoipa::ToSchema;
use xashard_client::wire::{
    Admin, Answer, Batch, Begin, Begun, BranchDetail, BranchList, CallAnswer, Checksum,
    CreateTable, DecisionPage, Directory, EngineKind, EventList, Extras, FeedLine, FullStatus,
    FullWork, Init, NewSnapshot, NextOps, Page, Progress, Request, Slots, Snapshot, TableList,
    Upgrade, Upgraded, Verb, Verdict, Work,
};
use xashard_client::{Error, Json};

use super::openapi::{Content, json};
use super::parameters::Parameters;
use super::response::{BINARY, JSON, JSON_LINES, JSON_STREAM};
use super::route::{Repeats, Route, route};
use super::snapshots::TransactBody;
use super::{backup, batch, changes, handlers, hosted, levels, peer, snapshots};
use crate::txn::Waits;

const PLAIN: Content = Content("text/plain", None);

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields, expecting = "an object")]
#[schema(as = CreateTable)]
struct NewTable {
    engine: EngineKind,
    /// Its keys are spread over all shards.
    sharded: bool,
}

pub fn routes() -> Vec<Route> {
    vec![
        route(
            "POST /v1/xa/{xid}/start",
            "start",
            "Start, join or resume a branch; optionally run ops, then prepare or commit it",
        )
        .call_with_extras(|at, work| on_branch(at, Verb::Start, work)),
        route(
            "POST /v1/xa/{xid}/commit",
            "commit",
            "Commit a prepared branch, or an idle one in one phase",
        )
        .call::<_, Answer>(|at, how| Ok(Request::Xa(at.id()?, Verb::Commit(how)))),
        route(
            "POST /v1/xa/{xid}/ops",
            "ops",
            "Run ops in an active branch; optionally prepare or commit it",
        )
        .call_with_extras(|at, work| on_branch(at, Verb::Ops, work)),
        route("POST /v1/xa/{xid}/end", "end", "End, suspend or fail the work of a branch")
            .call::<_, Answer>(|at, how| Ok(Request::Xa(at.id()?, Verb::End(how)))),
        route("POST /v1/xa/{xid}/prepare", "prepare", "Prepare an idle branch")
            .call::<_, Answer>(|at, how| Ok(Request::Xa(at.id()?, Verb::Prepare(how)))),
        route("POST /v1/xa/{xid}/rollback", "rollback", "Roll a branch back")
            .call::<_, Answer>(|at, how| Ok(Request::Xa(at.id()?, Verb::Rollback(how)))),
        route("POST /v1/xa/{xid}/forget", "forget", "Forget a branch whose outcome was forced")
            .bare::<Answer>(|at| Ok(Request::Xa(at.id()?, Verb::Forget))),
        route(
            "GET /v1/xa",
            "list_branches",
            "List every prepared and heuristic branch (XA RECOVER)",
        )
        .bare::<BranchList>(|_| Ok(Request::Recover)),
        route(
            "GET /v1/xa/{xid}",
            "inspect_branch",
            "Show a branch, its locks and who waits for them",
        )
        .bare::<BranchDetail>(|at| Ok(Request::Inspect(at.id()?))),
        route(
            "POST /v1/transactions",
            "transact",
            "Run ops on one shard or several, and commit them atomically",
        )
        .query(&["conditional", "snapshot"])
        .repeats(Repeats::OnceForEachKey)
        .call_with_extras(|_, body: TransactBody| Ok(body.split())),
        route(
            "POST /v1/snapshots",
            "take_snapshot",
            "Take one instant of all shards, to read without locks",
        )
        .takes(json::<NewSnapshot>())
        .gives(json::<Snapshot>())
        .to(snapshots::take),
        route("DELETE /v1/snapshots/{token}", "release_snapshot", "End a snapshot before its time")
            .gives(json::<Answer>())
            .to(snapshots::release),
        route(
            "GET /v1/changes",
            "changes",
            "Follow the committed transactions of all shards, one a line",
        )
        .query(&["after", "table"])
        .gives(Content(JSON_LINES, json::<FeedLine>().1))
        .to(changes::send),
        route("POST /v1/transactions/begin", "begin", "Begin a transaction in several requests")
            .takes(json::<Begin>())
            .gives(json::<Begun>())
            .to(hosted::begin),
        route("POST /v1/transactions/{id}/ops", "transaction_ops", "Run ops in it, on any shards")
            .repeats(Repeats::KeyRefused)
            .takes(json::<NextOps>())
            .gives(json::<Answer>())
            .to(hosted::run),
        route(
            "POST /v1/transactions/{id}/commit",
            "transaction_commit",
            "Commit it; a repeat gives the outcome",
        )
        .gives(json::<Answer>())
        .to(hosted::commit),
        route("POST /v1/transactions/{id}/rollback", "transaction_rollback", "Roll it back")
            .gives(json::<Answer>())
            .to(hosted::rollback),
        route(
            "POST /v1/admin/batch",
            "batch",
            "Make independent XA requests at once; each answer is sent when it is ready",
        )
        .takes(json::<Batch>())
        .gives(Content(JSON_STREAM, json::<CallAnswer>().1))
        .to(batch::answer),
        route(
            "POST /v1/decisions/{gtrid}/resolve",
            "resolve",
            "Ask a transaction's home for its outcome, which is an abort if nothing was decided",
        )
        .call::<_, Verdict>(|at, how| Ok(Request::Resolve(at.id()?, how))),
        route("GET /v1/tables/{table}/keys/{key}", "get_key", "Read one value")
            .bare::<Json>(|at| {
                Ok(Request::Get {
                    table: at.table()?,
                    key: at.key()?,
                    consistency: at.consistency()?,
                })
            })
            .query(&["consistency", "min_gtid", "shard", "snapshot"]),
        route(
            "PUT /v1/tables/{table}/keys/{key}",
            "put_key",
            "Write one value; an empty body stores {}",
        )
        .query(&["conditional", "shard"])
        .repeats(Repeats::OnceForEachKey)
        .call_with_value(|at, value| {
            Ok(Request::Put { table: at.table()?, key: at.key()?, value })
        }),
        route("DELETE /v1/tables/{table}/keys/{key}", "delete_key", "Delete one key")
            .query(&["conditional", "shard"])
            .repeats(Repeats::OnceForEachKey)
            .bare::<Answer>(|at| Ok(Request::Delete { table: at.table()?, key: at.key()? })),
        route("GET /v1/tables/{table}/keys", "scan", "Read rows in key order")
            .bare::<Page>(|at| {
                Ok(Request::Scan {
                    table: at.table()?,
                    scan: at.scan()?,
                    consistency: at.consistency()?,
                })
            })
            .query(&[
                "prefix",
                "after",
                "before",
                "reverse",
                "limit",
                "consistency",
                "min_gtid",
                "shard",
                "snapshot",
            ]),
        route("GET /v1/tables", "list_tables", "List the tables and their engines")
            .query(&["shard"])
            .bare::<TableList>(|_| Ok(Request::Tables)),
        route(
            "PUT /v1/tables/{table}",
            "create_table",
            "Create a table, on one shard or spread over all",
        )
        .query(&["shard"])
        .call_with_extras(|at, NewTable { engine, sharded }| {
            let extras = if sharded { Extras::default().sharded() } else { Extras::default() };
            Ok((Request::CreateTable(at.table()?, CreateTable { engine }), extras))
        }),
        route("GET /v1/slots", "slots", "Show which shard owns which slots of the sharded tables")
            .gives(json::<Slots>())
            .to(handlers::slots),
        route("DELETE /v1/tables/{table}", "drop_table", "Drop a table and its rows")
            .query(&["shard"])
            .bare::<Answer>(|at| Ok(Request::DropTable(at.table()?))),
        route("GET /v1/status", "status", "Show this replica's view of its shard")
            .bare::<FullStatus>(|_| Ok(Request::Status)),
        route("GET /v1/binlog", "binlog", "List committed events of this replica's binlog")
            .bare::<EventList>(|at| {
                Ok(Request::Binlog { from: at.number("from")?, limit: at.number("limit")? })
            })
            .query(&["from", "limit"]),
        route("GET /v1/directory", "directory", "List the shards that this replica knows")
            .gives(json::<Directory>())
            .to(handlers::directory),
        route("GET /v1/peer", "peer", "Open a connection between replicas").to(peer::accept),
        route(
            "POST /v1/admin/init",
            "init",
            "Make this blank replica the first member of a new shard",
        )
        .takes(json::<Init>())
        .gives(json::<FullStatus>())
        .query(&["level"])
        .to(levels::init),
        route(
            "POST /v1/admin/upgrade",
            "upgrade",
            "Raise the shard's level, which cannot be undone",
        )
        .takes(json::<Upgrade>())
        .gives(json::<Upgraded>())
        .to(levels::upgrade),
        route(
            "POST /v1/admin/decisions/reset-expiry",
            "reset_expiry",
            "Take back an expiry of transactions that a wrong clock put in the future",
        )
        .gives(json::<Answer>())
        .to(levels::reset_expiry),
        route(
            "POST /v1/admin/recover",
            "recover",
            "After the loss of a majority, make this replica the only member",
        )
        .call::<_, FullStatus>(|_, how| Ok(Request::Admin(Admin::Recover(how)))),
        route("PUT /v1/admin/members", "set_members", "Take one step toward the members given")
            .call::<_, Progress>(|_, all| Ok(Request::Admin(Admin::Members(all)))),
        route("POST /v1/admin/switchover", "switchover", "Move the primary role to another member")
            .call::<_, Answer>(|_, to| Ok(Request::Admin(Admin::Switchover(to)))),
        route(
            "PUT /v1/admin/directory",
            "set_directory",
            "Tell the shard where each shard's replicas are",
        )
        .call::<_, Answer>(|_, all| Ok(Request::Admin(Admin::Directory(all)))),
        route("POST /v1/admin/checkpoint", "checkpoint", "Take a checkpoint on this replica")
            .bare::<Answer>(|_| Ok(Request::Admin(Admin::Checkpoint))),
        route("GET /v1/admin/checksum", "checksum", "Compute a checksum of this replica's data")
            .bare::<Checksum>(|at| Ok(Request::Admin(Admin::Checksum { at: at.number("at")? })))
            .query(&["at"]),
        route(
            "GET /v1/admin/waits",
            "waits",
            "Show who waits for whose locks, once a branch has waited long",
        )
        .gives(json::<Waits>())
        .to(handlers::waits),
        route(
            "POST /v1/admin/inquiry",
            "inquiry",
            "What nodes ask of each other for snapshots, the feed, the archive and moves",
        )
        .takes(json::<Json>())
        .gives(json::<Json>())
        .to(handlers::inquiry),
        route("POST /v1/admin/mark", "mark", "Log an empty event")
            .bare::<Answer>(|_| Ok(Request::Admin(Admin::Mark))),
        route(
            "POST /v1/admin/decisions/expire",
            "expire_decisions",
            "Bar old transactions from committing, and list their decisions",
        )
        .call::<_, DecisionPage>(|_, old| Ok(Request::Admin(Admin::ExpireDecisions(old)))),
        route(
            "POST /v1/admin/decisions/drop",
            "drop_decisions",
            "Drop expired decisions that no participant needs",
        )
        .call::<_, Answer>(|_, old| Ok(Request::Admin(Admin::DropDecisions(old)))),
        route("GET /v1/admin/backup", "backup", "Stream a snapshot of the shard")
            .gives(Content(BINARY, None))
            .to(backup::send),
        route(
            "POST /v1/admin/restore",
            "restore",
            "Start a new shard on this blank replica from a backup",
        )
        .takes(Content(BINARY, None))
        .gives(json::<FullStatus>())
        .to(backup::restore)
        .query(&["replicas"]),
        route("GET /healthz", "health", "Whether the process runs")
            .gives(PLAIN)
            .to(handlers::health),
        route("GET /readyz", "readiness", "Whether this replica can serve")
            .gives(PLAIN)
            .to(handlers::readiness),
        route("GET /metrics", "metrics", "Metrics for Prometheus")
            .gives(PLAIN)
            .to(handlers::metrics),
        route("GET /openapi.json", "openapi", "This document")
            .gives(Content(JSON, None))
            .to(handlers::document),
        route("GET /", "page", "The status page")
            .page("text/html; charset=utf-8", include_str!("page/status.html")),
        route("GET /status.js", "page_script", "The status page's script")
            .page("text/javascript; charset=utf-8", include_str!("page/status.js")),
        route("GET /status.css", "page_style", "The status page's style sheet")
            .page("text/css; charset=utf-8", include_str!("page/status.css")),
    ]
}

fn on_branch(
    at: &Parameters,
    verb: fn(Work) -> Verb,
    work: FullWork,
) -> Result<(Request, Extras), Error> {
    let (work, scans) = work.split();
    Ok((Request::Xa(at.id()?, verb(work)), scans.into()))
}
