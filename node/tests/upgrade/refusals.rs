//! Where the last release must stay out, and how it is told so.

use std::fs;

use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use xashard_client::wire::{
    Action, Begin, Extras, FullOp, FullTransact, Op, Request, Role, Scan, ScanExtras,
};
use xashard_e2e::local::{Replica, Signal, contents, eventually};

use crate::fleet::{Fleet, New, Old, assert_says, urls};

#[tokio::test]
async fn an_old_member_is_named_whichever_replica_is_asked_and_whichever_leads() {
    let mut fleet = Fleet::new();
    let replicas = fleet.form("east", &[New, New, Old], New).await;
    for primary in ["east-0", "east-2"] {
        New.run(&["admin", "switchover", "--to", primary, "--url", &replicas[0].url]).await;
        for url in urls(&replicas) {
            let refusal = New.refusal(&["admin", "upgrade", "--url", url]).await;
            assert_says(&refusal, "stays at level 1: east-2 supports only level 1");
        }
    }
    assert_eq!(fleet.levels("east").await, [1; 3]);
    fleet.restart(&replicas[0], Old).await;
}

#[tokio::test]
async fn a_conditional_write_is_refused_rather_than_left_to_a_primary_that_would_ignore_it() {
    let mut fleet = Fleet::new();
    let follower = fleet.form("east", &[Old, New], New).await.remove(1);
    assert_eq!(fleet.primary("east").await.name, "east-0");
    let path = "/v1/tables/t/keys/k";
    assert_eq!(follower.http("PUT", path, "1").await.0, 200);
    let put = http::Request::put(path).header("if-none-match", "*").body("2".into()).unwrap();
    let answer = follower.endpoint.send(put).await.unwrap();
    assert_eq!(answer.status(), 409);
    assert_says(&String::from_utf8_lossy(answer.body()), "XAER_PROTO");
    assert_eq!(follower.http("GET", path, "").await, (200, json!(1)));
}

#[tokio::test]
async fn so_is_all_else_that_an_old_primary_would_ignore_or_does_not_know() {
    let mut fleet = Fleet::new();
    let replicas = fleet.form("east", &[Old, New], New).await;
    assert_eq!(fleet.primary("east").await.name, "east-0");
    let scan =
        FullOp::new(Op::new("t", Action::Scan(Scan::default())), ScanExtras::new(None, true));
    let (transact, scans) = FullTransact::new(vec![scan], None).split();
    let put = Request::Put { table: "t".into(), key: "k".into(), value: 1.into() };
    for Replica { endpoint, .. } in &replicas {
        let refusals = [
            endpoint
                .call_with(put.clone(), Extras::default().with_idempotency_key("k"))
                .await
                .err(),
            endpoint
                .call_with(Request::Transact(transact.clone()), scans.clone().into())
                .await
                .err(),
            endpoint.begin(&Begin::default()).await.err(),
        ];
        for refusal in refusals.map(|refusal| refusal.unwrap().to_string()) {
            assert_says(&refusal, "XAER_PROTO");
            assert_says(&refusal, "xashard admin upgrade");
        }
    }
    assert_eq!(replicas[1].http("GET", "/v1/tables/t/keys/k", "").await.0, 404);
}

#[tokio::test]
async fn the_old_release_refuses_a_raised_folder_and_its_backup_and_changes_nothing() {
    let mut fleet = Fleet::new();
    let replica = fleet.form("east", &[Old], Old).await.remove(0);
    let (url, folder) = (&*replica.url, replica.dir.to_str().unwrap());
    Old.run(&["put", "t", "k", "17", "--url", url]).await;
    fleet.restart(&replica, New).await;
    New.run(&["admin", "upgrade", "--url", url]).await;
    // No checkpoint has followed the raise.
    fleet.stop(&replica, Signal::KILL).await;

    let before = contents(&replica.dir);
    let mut old = fleet.spawn(&replica, Old);
    assert!(!old.wait().await.success());
    let messages = [
        old.output(),
        Old.refusal(&["verify", folder]).await,
        Old.refusal(&["binlog", folder]).await,
    ];
    for message in messages {
        assert_says(&message, "unknown checkpoint format version 2; this release reads version 1");
    }
    assert!(contents(&replica.dir) == before, "the folder has changed");

    fleet.start(&replica, New).await;
    assert_eq!(New.run(&["get", "t", "k", "--url", url]).await.trim(), "17");
    let (backup, blank) = (fleet.dir.path().join("backup"), fleet.add("copy", &[Old]).await);
    New.run(&["backup", backup.to_str().unwrap(), "--url", url]).await;
    let names = || contents(&blank[0].dir).into_keys().collect::<Vec<_>>();
    let before = names();
    let refusal = Old.refusal(&["restore", backup.to_str().unwrap(), "--url", &blank[0].url]).await;
    assert_says(&refusal, "unknown snapshot format version 2; this release reads version 1");
    assert_eq!((blank[0].status().await.unwrap().role, names()), (Role::Blank, before));
}

#[tokio::test]
async fn an_old_program_that_is_added_later_gets_nothing_and_never_votes() {
    let mut fleet = Fleet::new();
    let primary = fleet.form("east", &[New], New).await.remove(0);
    let late = fleet.add("east", &[Old]).await.remove(0);
    let members = ["admin", "members", &primary.url, &late.url, "--url", &primary.url];
    let refusal = New.refusal(&members).await;
    assert_says(&refusal, "east-1 supports only level 1, and cannot serve a shard of level 2");

    // As the old command line would, which knows no levels.
    step_toward(&primary, &[(&primary, &primary.url), (&late, &late.url)]).await;
    wait_for_refused_greeting(&primary).await;
    assert_eq!(late.status().await.unwrap().role, Role::Blank);
    New.run(&["put", "t", "k", "1", "--url", &primary.url]).await;

    fleet.stop(&late, Signal::TERM).await;
    fleet.start(&late, New).await;
    New.run(&members).await;
    assert_eq!(fleet.levels("east").await, [2, 2]);
}

#[tokio::test]
async fn a_member_that_is_rolled_back_after_its_answer_never_gets_the_raise() {
    let mut fleet = Fleet::new();
    let replicas = fleet.form("east", &[New, New, Old], New).await;
    let [primary, other, old] = [&replicas[0], &replicas[1], &replicas[2]];
    let disguise = answer_as_new(old).await;
    let wanted = [(primary, &*primary.url), (other, &*other.url), (old, &*disguise)];
    eventually("the move", async || step_toward(primary, &wanted).await.then_some(())).await;
    fleet.settle("east").await;

    let before = old.status().await.unwrap().last_event;
    New.run(&["admin", "upgrade", "--url", &primary.url]).await;
    New.run(&["put", "t", "k", "17", "--url", &other.url]).await;
    wait_for_refused_greeting(primary).await;
    assert_eq!(old.status().await.unwrap().last_event, before);
    fleet.stop(old, Signal::KILL).await;
    Old.run(&["verify", old.dir.to_str().unwrap()]).await;

    fleet.start(old, New).await;
    assert_eq!(fleet.levels("east").await, [2; 3]);
    assert_eq!(New.run(&["get", "t", "k", "--stale", "--url", &old.url]).await.trim(), "17");
}

/// Whether the members, each at the URL beside it, are as wanted.
async fn step_toward(primary: &Replica, wanted: &[(&Replica, &str)]) -> bool {
    let mut members = Vec::new();
    for (replica, url) in wanted {
        let id = replica.status().await.unwrap().id;
        members.push(json!({"name": replica.name, "url": url, "id": id}));
    }
    let body = json!({"members": members}).to_string();
    let (status, progress) = primary.http("PUT", "/v1/admin/members", &body).await;
    assert_eq!(status, 200, "{progress}");
    progress["done"] == true
}

async fn wait_for_refused_greeting(primary: &Replica) {
    let words = "unknown peer stream format version 2; this release reads version 1";
    let is_logged =
        async || fs::read_to_string(&primary.log).unwrap().contains(words).then_some(());
    eventually("the primary to say why", is_logged).await;
}

/// The URL of a proxy that gives the replica's status as a new program would, and passes all else on.
async fn answer_as_new(replica: &Replica) -> String {
    let (_, mut status) = replica.http("GET", "/v1/status", "").await;
    (status["level"], status["supported_level"]) = (json!(1), json!(2));
    let answer = format!("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{status}");
    let address = replica.url.trim_start_matches("http://").to_owned();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((mut caller, _)) = listener.accept().await {
            let (answer, address) = (answer.clone(), address.clone());
            tokio::spawn(async move {
                let mut head = Vec::new();
                while !head.ends_with(b"\r\n\r\n") {
                    head.push(caller.read_u8().await?);
                }
                if head.starts_with(b"GET /v1/status") {
                    return caller.write_all(answer.as_bytes()).await;
                }
                let mut replica = TcpStream::connect(address).await?;
                replica.write_all(&head).await?;
                copy_bidirectional(&mut caller, &mut replica).await.map(drop)
            });
        }
    });
    url
}

#[tokio::test]
async fn an_old_replica_is_not_taken_to_know_a_hosted_transactions_outcome() {
    let mut fleet = Fleet::new();
    for Replica { endpoint, .. } in &fleet.form("east", &[Old, New], New).await {
        let id = format!("east_0_0_{}", "0".repeat(32));
        assert!(endpoint.commit(&id).await.unwrap_err().is_outcome_unknown());
        assert!(endpoint.rollback(&id).await.unwrap_err().is_outcome_unknown());
    }
}
