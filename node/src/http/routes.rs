//! Every route of the node.

use std::sync::LazyLock;

use http::Method;
use xashard_client::Json;
use xashard_client::wire::{
    Admin, Answer, BranchDetail, BranchList, Checksum, DecisionPage, EventList, Page, Progress,
    Request, Status, TableList, Verb, Verdict,
};

use super::route::{Action, Route};
use super::target::Target;

/// Searched in order, so the busiest come first.
pub static ROUTES: LazyLock<Vec<Route>> = LazyLock::new(|| {
    [branches(), transactions(), tables(), replica(), admin(), public()]
        .into_iter()
        .flatten()
        .collect()
});

/// The routes at `path`, whatever their method.
pub fn at_path(path: &str) -> impl Iterator<Item = (&'static Route, Target<'_>)> {
    ROUTES.iter().filter_map(|route| Some((route, Target::matching(route.path, path)?)))
}

/// `line` is the method and the path.
fn route(name: &'static str, line: &'static str, summary: &'static str, action: Action) -> Route {
    let (method, path) = line.split_once(' ').expect("a route has a method and a path");
    let method: Method = method.parse().expect("a route has a valid method");
    Route { method, path, name, summary, query: &[], action }
}

fn branches() -> Vec<Route> {
    vec![
        route(
            "start",
            "POST /v1/xa/{xid}/start",
            "Start, join or resume a branch; optionally run ops, then prepare or commit it",
            Action::with_body::<_, Answer>(|at, work| Ok(Request::Xa(at.id()?, Verb::Start(work)))),
        ),
        route(
            "commit",
            "POST /v1/xa/{xid}/commit",
            "Commit a prepared branch, or an idle one in one phase",
            Action::with_body::<_, Answer>(|at, how| Ok(Request::Xa(at.id()?, Verb::Commit(how)))),
        ),
        route(
            "ops",
            "POST /v1/xa/{xid}/ops",
            "Run ops in an active branch; optionally prepare or commit it",
            Action::with_body::<_, Answer>(|at, work| Ok(Request::Xa(at.id()?, Verb::Ops(work)))),
        ),
        route(
            "end",
            "POST /v1/xa/{xid}/end",
            "End, suspend or fail the work of a branch",
            Action::with_body::<_, Answer>(|at, how| Ok(Request::Xa(at.id()?, Verb::End(how)))),
        ),
        route(
            "prepare",
            "POST /v1/xa/{xid}/prepare",
            "Prepare an idle branch",
            Action::with_body::<_, Answer>(|at, how| Ok(Request::Xa(at.id()?, Verb::Prepare(how)))),
        ),
        route(
            "rollback",
            "POST /v1/xa/{xid}/rollback",
            "Roll a branch back",
            Action::with_body::<_, Answer>(|at, how| {
                Ok(Request::Xa(at.id()?, Verb::Rollback(how)))
            }),
        ),
        route(
            "forget",
            "POST /v1/xa/{xid}/forget",
            "Forget a branch whose outcome was forced",
            Action::bare::<Answer>(|at| Ok(Request::Xa(at.id()?, Verb::Forget))),
        ),
        route(
            "list_branches",
            "GET /v1/xa",
            "List every prepared and heuristic branch (XA RECOVER)",
            Action::bare::<BranchList>(|_| Ok(Request::Recover)),
        ),
        route(
            "inspect_branch",
            "GET /v1/xa/{xid}",
            "Show a branch, its locks and who waits for them",
            Action::bare::<BranchDetail>(|at| Ok(Request::Inspect(at.id()?))),
        ),
    ]
}

fn transactions() -> Vec<Route> {
    vec![
        route(
            "transact",
            "POST /v1/transactions",
            "Run ops on one shard or several, and commit them atomically",
            Action::with_body::<_, Answer>(|_, transact| Ok(Request::Transact(transact))),
        ),
        route(
            "batch",
            "POST /v1/admin/batch",
            "Make independent XA requests at once; each answer is sent when it is ready",
            Action::Batch,
        ),
        route(
            "resolve",
            "POST /v1/decisions/{gtrid}/resolve",
            "Ask a transaction's home for its outcome, which is an abort if nothing was decided",
            Action::with_body::<_, Verdict>(|at, how| Ok(Request::Resolve(at.id()?, how))),
        ),
    ]
}

fn tables() -> Vec<Route> {
    vec![
        route(
            "get_key",
            "GET /v1/tables/{table}/keys/{key}",
            "Read one value",
            Action::bare::<Json>(|at| {
                Ok(Request::Get {
                    table: at.table()?,
                    key: at.key()?,
                    consistency: at.consistency()?,
                })
            }),
        )
        .with_query(&["consistency", "min_gtid"]),
        route(
            "put_key",
            "PUT /v1/tables/{table}/keys/{key}",
            "Write one value",
            Action::with_value(|at, value| {
                Ok(Request::Put { table: at.table()?, key: at.key()?, value })
            }),
        ),
        route(
            "delete_key",
            "DELETE /v1/tables/{table}/keys/{key}",
            "Delete one key",
            Action::bare::<Answer>(|at| Ok(Request::Delete { table: at.table()?, key: at.key()? })),
        ),
        route(
            "scan",
            "GET /v1/tables/{table}/keys",
            "Read rows in key order",
            Action::bare::<Page>(|at| {
                Ok(Request::Scan {
                    table: at.table()?,
                    scan: at.scan()?,
                    consistency: at.consistency()?,
                })
            }),
        )
        .with_query(&["prefix", "after", "limit", "consistency", "min_gtid"]),
        route(
            "list_tables",
            "GET /v1/tables",
            "List the tables and their engines",
            Action::bare::<TableList>(|_| Ok(Request::Tables)),
        ),
        route(
            "create_table",
            "PUT /v1/tables/{table}",
            "Create a table on the engine given",
            Action::with_body::<_, Answer>(|at, how| Ok(Request::CreateTable(at.table()?, how))),
        ),
        route(
            "drop_table",
            "DELETE /v1/tables/{table}",
            "Drop a table and its rows",
            Action::bare::<Answer>(|at| Ok(Request::DropTable(at.table()?))),
        ),
    ]
}

fn replica() -> Vec<Route> {
    vec![
        route(
            "status",
            "GET /v1/status",
            "Show this replica's view of its shard",
            Action::bare::<Status>(|_| Ok(Request::Status)),
        ),
        route(
            "binlog",
            "GET /v1/binlog",
            "List committed events of this replica's binlog",
            Action::bare::<EventList>(|at| {
                Ok(Request::Binlog { from: at.number("from")?, limit: at.number("limit")? })
            }),
        )
        .with_query(&["from", "limit"]),
        route(
            "directory",
            "GET /v1/directory",
            "List the shards that this replica knows",
            Action::Directory,
        ),
        route("peer", "GET /v1/peer", "Open a connection between replicas", Action::Peer),
    ]
}

fn admin() -> Vec<Route> {
    vec![
        route(
            "init",
            "POST /v1/admin/init",
            "Make this blank replica the first member of a new shard",
            Action::with_body::<_, Status>(|_, init| Ok(Request::Admin(Admin::Init(init)))),
        ),
        route(
            "recover",
            "POST /v1/admin/recover",
            "After the loss of a majority, make this replica the only member",
            Action::with_body::<_, Status>(|_, how| Ok(Request::Admin(Admin::Recover(how)))),
        ),
        route(
            "set_members",
            "PUT /v1/admin/members",
            "Take one step toward the members given",
            Action::with_body::<_, Progress>(|_, all| Ok(Request::Admin(Admin::Members(all)))),
        ),
        route(
            "switchover",
            "POST /v1/admin/switchover",
            "Move the primary role to another member",
            Action::with_body::<_, Answer>(|_, to| Ok(Request::Admin(Admin::Switchover(to)))),
        ),
        route(
            "set_directory",
            "PUT /v1/admin/directory",
            "Tell the shard where each shard's replicas are",
            Action::with_body::<_, Answer>(|_, all| Ok(Request::Admin(Admin::Directory(all)))),
        ),
        route(
            "checkpoint",
            "POST /v1/admin/checkpoint",
            "Take a checkpoint on this replica",
            Action::bare::<Answer>(|_| Ok(Request::Admin(Admin::Checkpoint))),
        ),
        route(
            "checksum",
            "GET /v1/admin/checksum",
            "Compute a checksum of this replica's data",
            Action::bare::<Checksum>(|at| {
                Ok(Request::Admin(Admin::Checksum { at: at.number("at")? }))
            }),
        )
        .with_query(&["at"]),
        route(
            "mark",
            "POST /v1/admin/mark",
            "Log an empty event",
            Action::bare::<Answer>(|_| Ok(Request::Admin(Admin::Mark))),
        ),
        route(
            "expire_decisions",
            "POST /v1/admin/decisions/expire",
            "Bar old transactions from committing, and list their decisions",
            Action::with_body::<_, DecisionPage>(|_, old| {
                Ok(Request::Admin(Admin::ExpireDecisions(old)))
            }),
        ),
        route(
            "drop_decisions",
            "POST /v1/admin/decisions/drop",
            "Drop expired decisions that no participant needs",
            Action::with_body::<_, Answer>(|_, old| Ok(Request::Admin(Admin::DropDecisions(old)))),
        ),
        route("backup", "GET /v1/admin/backup", "Stream a snapshot of the shard", Action::Backup),
        route(
            "restore",
            "POST /v1/admin/restore",
            "Start a new shard on this blank replica from a backup",
            Action::Restore,
        )
        .with_query(&["replicas"]),
    ]
}

fn public() -> Vec<Route> {
    let page = |content_type: &'static str, text: &'static str| Action::Page { content_type, text };
    vec![
        route("health", "GET /healthz", "Whether the process runs", Action::Health),
        route("readiness", "GET /readyz", "Whether this replica can serve", Action::Readiness),
        route("metrics", "GET /metrics", "Metrics for Prometheus", Action::Metrics),
        route("openapi", "GET /openapi.json", "This document", Action::OpenApi),
        route(
            "page",
            "GET /",
            "The status page",
            page("text/html; charset=utf-8", include_str!("page/status.html")),
        ),
        route(
            "page_script",
            "GET /status.js",
            "The status page's script",
            page("text/javascript; charset=utf-8", include_str!("page/status.js")),
        ),
        route(
            "page_style",
            "GET /status.css",
            "The status page's style sheet",
            page("text/css; charset=utf-8", include_str!("page/status.css")),
        ),
    ]
}
