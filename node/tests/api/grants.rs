//! Tokens with less than all of an application's rights.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use xashard::feed::{Cursor, Position};

use crate::support::{ADMIN, APPLICATION, Api, Site, TOKENS, eventually, form, put};

/// Each token is its own name: one letter.
const FILE: &str = "
- {name: r, token: r, read_only: true}
- {name: t, token: t, tables: [t]}
- {name: s, token: s, shards: [east]}
- {name: w, token: w, shards: [west]}
- {name: n, token: n, read_only: true, tables: [t], shards: [east]}
";

/// East's primary, another replica of east, and west.
async fn replicas(site: &mut Site) -> [Api; 3] {
    site.write("limited", FILE);
    let flags = [&TOKENS[..], &["--limited-tokens-file", "limited"]].concat();
    let (east, west) = site.two_shards(&flags).await;
    let replicas = [east, site.start("east", &flags).await, site.start("east", &flags).await];
    form(&replicas).await;
    let [primary, other, _] = replicas;
    [primary, other, west]
}

/// The route, the path if that is not the route's own, the body, and the tokens that may send it to east.
fn cases() -> Vec<(&'static str, &'static str, Value, &'static str)> {
    let op = |op: &str, table: &str, shard: &str| json!({"ops": [{"op": op, "table": table, "key": "k", "shard": shard}]});
    let for_update = json!({"ops": [{"op": "get", "table": "t", "key": "k", "for_update": true}]});
    let scan_of_u = json!({"ops": [{"op": "scan", "table": "u"}]});
    let home = json!({"home": {"shard": "west", "uid": "u"}});
    let none = || json!({});
    let mut cases = vec![
        ("GET /v1/status", "", none(), "rtswn"),
        ("GET /v1/directory", "", none(), "rtswn"),
        ("GET /v1/binlog", "", none(), "rs"),
        ("GET /v1/tables", "", none(), "rtsn"),
        ("GET /v1/tables", "/v1/tables?shard=west", none(), "rt"),
        ("GET /v1/xa", "", none(), "rtsn"),
        ("GET /v1/xa/{xid}", "", none(), "rtsn"),
        ("POST /v1/xa/{xid}/start", "", json!({"then": "commit"}), "ts"),
        ("POST /v1/xa/{xid}/start", "", json!({"then": "commit", "ops": scan_of_u["ops"]}), "s"),
        ("POST /v1/xa/{xid}/start", "", json!({"then": "prepare", "home": home["home"]}), "t"),
        ("POST /v1/xa/{xid}/ops", "", op("get", "t", "east"), "ts"),
        ("POST /v1/xa/{xid}/ops", "", op("get", "u", "east"), "s"),
        ("POST /v1/xa/{xid}/end", "", none(), "ts"),
        ("POST /v1/xa/{xid}/prepare", "", none(), "ts"),
        ("POST /v1/xa/{xid}/prepare", "", home, "t"),
        ("POST /v1/xa/{xid}/commit", "", none(), "ts"),
        ("POST /v1/xa/{xid}/commit", "", json!({"heuristic": true}), ""),
        ("POST /v1/xa/{xid}/rollback", "", none(), "ts"),
        ("POST /v1/xa/{xid}/forget", "", none(), "s"),
        ("POST /v1/decisions/{gtrid}/resolve", "", json!({"uid": "u"}), "ts"),
        ("POST /v1/decisions/{gtrid}/resolve", "", none(), "t"),
        ("POST /v1/snapshots", "", json!({"shards": ["east"]}), "rtsn"),
        ("POST /v1/snapshots", "", json!({"shards": ["east", "west"]}), "rt"),
        (
            "DELETE /v1/snapshots/{token}",
            "/v1/snapshots/00000000000000000000000000000000",
            none(),
            "rtswn",
        ),
        ("GET /v1/tables/{table}/keys", "/v1/tables/t/keys?snapshot=true&shard=west", none(), "rt"),
        ("GET /v1/tables/{table}/keys", "/v1/tables/u/keys?snapshot=true", none(), "rs"),
        ("POST /v1/transactions", "/v1/transactions?snapshot=true", op("get", "u", "west"), "r"),
        ("GET /v1/changes", "/v1/changes?table=u&after=FOREIGN", none(), "r"),
        ("GET /v1/changes", "/v1/changes?after=FOREIGN", none(), "rt"),
        ("GET /v1/slots", "", none(), "rtswn"),
        ("POST /v1/transactions/begin", "", none(), "rtsn"),
        ("POST /v1/transactions/{id}/commit", "", none(), "rtsn"),
        ("POST /v1/transactions/{id}/rollback", "", none(), "rtsn"),
    ];
    for route in ["POST /v1/transactions", "POST /v1/transactions/{id}/ops"] {
        cases.extend([
            (route, "", op("get", "t", "east"), "rtsn"),
            (route, "", op("get", "u", "east"), "rs"),
            (route, "", op("get", "t", "west"), "rt"),
            (route, "", op("get", "u", "west"), "r"),
            (route, "", op("delete", "t", "east"), "ts"),
            (route, "", op("delete", "t", "west"), "t"),
            (route, "", op("delete", "u", "west"), ""),
            (route, "", for_update.clone(), "ts"),
            (route, "", scan_of_u.clone(), "rs"),
        ]);
    }
    let keys = [
        "/v1/tables/t/keys/k",
        "/v1/tables/u/keys/k",
        "/v1/tables/t/keys/k?shard=west",
        "/v1/tables/u/keys/k?shard=west",
    ];
    let pages = [
        "/v1/tables/t/keys",
        "/v1/tables/u/keys?consistency=stale",
        "/v1/tables/t/keys?shard=west",
        "/v1/tables/u/keys?shard=west",
    ];
    let tables =
        ["/v1/tables/t", "/v1/tables/u", "/v1/tables/t?shard=west", "/v1/tables/u?shard=west"];
    let (readers, writers) = (["rtsn", "rs", "rt", "r"], ["ts", "s", "t", ""]);
    for (route, paths, allowed) in [
        ("GET /v1/tables/{table}/keys/{key}", keys, readers),
        ("GET /v1/tables/{table}/keys", pages, readers),
        ("PUT /v1/tables/{table}/keys/{key}", keys, writers),
        ("DELETE /v1/tables/{table}/keys/{key}", keys, writers),
        ("PUT /v1/tables/{table}", tables, writers),
        ("DELETE /v1/tables/{table}", tables, writers),
    ] {
        cases.extend(
            paths.into_iter().zip(allowed).map(|(path, allowed)| (route, path, none(), allowed)),
        );
    }
    cases
}

#[tokio::test]
async fn every_route_with_every_kind_of_token_at_the_primary_and_through_a_replica() {
    let mut site = Site::new();
    let [primary, other, _west] = replicas(&mut site).await;
    let (mut cases, document) = (cases(), primary.get("/openapi.json").await.ok());
    let listed = BTreeSet::from_iter(cases.iter().map(|(route, ..)| *route));
    for (path, operations) in document["paths"].as_object().unwrap() {
        for method in operations.as_object().unwrap().keys().filter(|_| path.starts_with("/v1/")) {
            let route = format!("{} {path}", method.to_uppercase()).leak();
            if path.starts_with("/v1/admin/") || path == "/v1/peer" {
                cases.push((route, "", json!({}), ""));
            } else {
                assert!(listed.contains(route), "{route} has no case");
            }
        }
    }
    for (route, path, body, allowed) in cases {
        let (method, template) = route.split_once(' ').unwrap();
        for (api, token) in
            [&primary, &other].into_iter().flat_map(|api| "rtswn".chars().map(move |it| (api, it)))
        {
            let full = api.with_token(APPLICATION);
            let starter =
                if token == 'w' { full.clone() } else { api.with_token(&token.to_string()) };
            let id =
                if route.contains("{id}") { starter.begin(json!({})).await } else { String::new() };
            let path = if path.is_empty() { template } else { path };
            // A feed that is taken would never end.
            let foreign = Cursor([("gone".into(), Position::new("", 1))].into()).to_string();
            let path =
                path.replace("FOREIGN", &foreign).replace("{id}", &id).replace(['{', '}'], "");
            let said =
                api.with_token(&token.to_string()).send(method, &path, body.to_string()).await;
            let is_taken = [200, 404, 409, 410].contains(&said.status);
            let expected =
                if allowed.contains(token) { is_taken } else { said.code() == "FORBIDDEN" };
            assert!(expected, "{token}: {method} {path} {body}: {}", said.text);
            if !id.is_empty() {
                full.end(&id, "rollback").await;
            }
        }
    }
    for (token, status) in [("r", 403), ("t", 200)] {
        let api = other.with_token(token).with("idempotency-key", token);
        assert_eq!(api.transact(json!([])).await.status, status);
    }
}

#[tokio::test]
async fn a_token_for_some_tables_neither_sees_nor_ends_the_branches_of_others() {
    let mut site = Site::new();
    let [primary, other, _west] = replicas(&mut site).await;
    let (full, limited) = (primary.with_token(APPLICATION), other.with_token("t"));
    let secret = json!({"op": "put", "table": "u", "key": "secret", "value": 1});
    full.transact(json!([secret, put("a", 0)])).await.ok();
    full.prepare("mixed", json!([secret, put("a", 1)])).await;
    full.xa("open", "start", json!({"ops": [put("b", 1)]})).await.ok();
    limited.xa("own", "start", json!({"ops": [put("c", 1)]})).await.ok();
    limited.xa("own", "ops", json!({"then": "prepare"})).await.ok();

    for xid in ["mixed", "open"] {
        limited.get(&format!("/v1/xa/{xid}")).await.is(403, "FORBIDDEN");
        limited.xa(xid, "start", json!({"join": true})).await.is(403, "FORBIDDEN");
        for verb in ["ops", "end", "prepare", "commit", "rollback"] {
            limited.xa(xid, verb, json!({})).await.is(403, "FORBIDDEN");
        }
    }
    assert_eq!([full.state("mixed").await, full.state("open").await], ["prepared", "active"]);
    let listed = limited.get("/v1/xa").await.ok()["branches"].take();
    assert_eq!((listed.as_array().unwrap().len(), &listed[0]["xid"]), (1, &json!("own")));
    assert_eq!(
        limited.get("/v1/tables").await.ok()["tables"],
        json!([{"name": "t", "engine": "btree"}])
    );
    primary.with_token(ADMIN).post("/v1/admin/switchover", json!({})).await.ok();
    limited.xa("own", "commit", json!({})).await.ok();
}

#[tokio::test]
async fn a_token_loses_its_rights_when_the_file_says_so_and_is_never_a_stronger_one_too() {
    let mut site = Site::new();
    let flags = [&TOKENS[..], &["--limited-tokens-file", "limited"]].concat();
    let [api] = site.shard("east", &flags).await;
    let status = async || api.with_token("t").transact(json!([put("a", 1)])).await.status;
    for (file, expected) in
        [(FILE, 200), ("- {name: t, token: t, read_only: true}", 403), ("", 401)]
    {
        site.write("limited", file);
        eventually("the new file", async || status().await == expected).await;
    }
    site.write("limited", format!("- {{name: x, token: {ADMIN}}}"));
    let output = site.refusal(&flags).await;
    assert!(output.contains("lift its limits") && !output.contains(ADMIN), "{output}");
}

#[tokio::test]
async fn a_limited_token_cannot_end_or_join_a_hosted_transaction_that_another_began() {
    let mut site = Site::new();
    let [_, other, _west] = replicas(&mut site).await;
    for starter in [APPLICATION, "t"].map(|token| other.with_token(token)) {
        let id = starter.begin(json!({})).await;
        starter.run(&id, json!([put("k", 1)])).await.ok();
        for verb in ["commit", "rollback"] {
            other.with_token("r").end(&id, verb).await.is(403, "FORBIDDEN");
        }
        other.with_token("s").run(&id, json!([put("k", 2)])).await.is(403, "FORBIDDEN");
        starter.end(&id, "commit").await.ok();
    }
}
