//! Who may ask what, with tokens and without.

use serde_json::json;

use crate::support::{
    ADMIN, APPLICATION, HalfDone, Site, TOKENS, eventually, form, on, put, raw_exchange,
};

const PUBLIC: [&str; 7] =
    ["/", "/healthz", "/metrics", "/openapi.json", "/readyz", "/status.css", "/status.js"];

#[tokio::test]
async fn every_route_with_no_token_a_wrong_one_and_the_weaker_one() {
    let mut site = Site::new();
    let [api] = site.shard("east", &TOKENS).await;
    let strangers = [
        api.clone(),
        api.with_token("wrong"),
        api.with_token(""),
        api.with_token(&ADMIN[..ADMIN.len() - 1]),
        api.with_token(&format!("{ADMIN}0")),
        api.with("authorization", &format!("Basic {ADMIN}")),
        api.with("xashard-forwarded", "1"),
    ];
    let document = api.get("/openapi.json").await.ok();
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.len() > 30);
    for (template, operations) in paths {
        // A feed that began would never end.
        let path = template.replace(['{', '}'], "").replace("/changes", "/changes?after=nonsense");
        for method in operations.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            if PUBLIC.contains(&&*path) {
                api.send(&method, &path, "").await.ok();
                continue;
            }
            for stranger in &strangers {
                let said = stranger.send(&method, &path, "").await;
                said.is(401, "UNAUTHORIZED");
                assert_eq!(said.headers["www-authenticate"], "Bearer");
            }
            let for_admins = path.starts_with("/v1/admin/") || path == "/v1/peer";
            for (token, forbidden) in [(APPLICATION, for_admins), (ADMIN, false)] {
                let said = api.with_token(token).send(&method, &path, "").await;
                assert_ne!(said.status, 401, "{method} {path}");
                assert_eq!(said.code() == "FORBIDDEN", forbidden, "{method} {path}");
            }
        }
    }
}

#[tokio::test]
async fn an_application_cannot_force_an_outcome_on_any_replica() {
    let mut site = Site::new();
    let replicas: [_; 3] = site.shard("east", &TOKENS).await;
    replicas[1].with_token(APPLICATION).prepare("x", json!([put("a", 1)])).await;
    for (api, verb) in replicas.iter().flat_map(|api| [(api, "commit"), (api, "rollback")]) {
        api.with_token(APPLICATION)
            .xa("x", verb, json!({"heuristic": true}))
            .await
            .is(403, "FORBIDDEN");
    }
    replicas[1].with_token(ADMIN).xa("x", "commit", json!({"heuristic": true})).await.ok();
}

#[tokio::test]
async fn an_application_cannot_decide_for_another_or_go_against_a_home() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&TOKENS).await;
    let (east, west) = (east.with_token(APPLICATION), west.with_token(APPLICATION));
    east.transact(json!([put("both", 1), on("west", put("both", 1))])).await.ok();

    let victim = HalfDone::prepare(&east, &west, "a").await;
    let guess = "00".repeat(16);
    let (path, mut forged) = victim.commit_at_home();
    forged["decision"]["secret"] = guess.clone().into();
    west.post(&path, forged).await.is(403, "FORBIDDEN");
    for body in [json!({}), json!({"secret": guess})] {
        east.xa(&victim.xid, "commit", body).await.is(409, "XAER_PROTO");
    }
    assert_eq!(victim.outcome(&west).await, "undecided");

    victim.decide(&west).await;
    east.xa(&victim.xid, "rollback", json!({})).await.is(409, "XAER_PROTO");
    east.xa(&victim.xid, "commit", json!({})).await.ok();
    assert_eq!(east.value("a").await, Some(json!(1)));

    let cut_off = HalfDone::prepare(&east, &west, "b").await;
    site.processes.pop();
    east.xa(&cut_off.xid, "rollback", json!({})).await.is(503, "XAER_RMFAIL");
    assert_eq!(east.state(&cut_off.xid).await, "prepared");
}

#[tokio::test]
async fn a_replica_forwards_with_no_more_authority_than_it_was_given() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&TOKENS).await;
    let replicas = [east, site.start("east", &TOKENS).await, site.start("east", &TOKENS).await];
    form(&replicas).await;
    let (replica, west) = (replicas[1].with_token(APPLICATION), west.with_token(APPLICATION));
    let victim = HalfDone::prepare(&replica, &west, "a").await;
    replica.xa(&victim.xid, "commit", json!({})).await.is(409, "XAER_PROTO");
    replica.xa(&victim.xid, "rollback", json!({})).await.ok();
    assert_eq!(victim.outcome(&west).await, "aborted");
}

#[tokio::test]
async fn with_no_tokens_other_sites_pages_are_refused() {
    let mut site = Site::new();
    let [api] = site.shard("east", &[]).await;
    let write = json!([put("a", 1)]);
    for (header, value) in [
        ("origin", "https://example.com"),
        ("origin", "http://127.0.0.1:1"),
        ("origin", "null"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
    ] {
        api.with(header, value).transact(write.clone()).await.is(403, "FORBIDDEN");
    }
    assert_eq!(api.value("a").await, None);
    api.with("origin", &api.url).with("sec-fetch-site", "same-origin").transact(write).await.ok();

    let insecure = site.start("east", &["--insecure"]).await;
    for (api, headers, status) in [
        (&api, "host: localhost:8000", 200),
        (&api, "host: [::1]:7400", 200),
        (&api, "host: rebound.example", 403),
        (&api, "host: localhost.example", 403),
        (&insecure, "host: east-rw", 200),
        (&insecure, "host: rebound.example\r\norigin: http://rebound.example", 403),
    ] {
        let answer =
            raw_exchange(api, &format!("GET /v1/status HTTP/1.0\r\n{headers}\r\n\r\n")).await;
        assert!(answer.starts_with(&format!("HTTP/1.0 {status}")), "{headers}: {answer}");
    }
}

#[tokio::test]
async fn an_unsafe_or_broken_setting_stops_the_start() {
    let mut site = Site::new();
    site.write("empty", "\n");
    let cases: [(&[&str], &str); 7] = [
        (&["--listen", "0.0.0.0:0"], "--insecure"),
        (&["--token-file", "token"], "--admin-token-file"),
        (&["--admin-token-file", "missing"], "cannot use missing"),
        (&["--admin-token-file", "empty"], "holds no token"),
        (&["--token-file", "token", "--admin-token-file", "token"], "both token files"),
        (
            &["--tls-cert", "token", "--tls-key", "token", "--tls-ca", "token"],
            "holds no certificate",
        ),
        (&["--advertise", "https://localhost:1"], "speaks http"),
    ];
    for (flags, cause) in cases {
        let output = site.refusal(flags).await;
        assert!(output.contains(cause), "{flags:?}: {output}");
    }
}

#[tokio::test]
async fn tokens_rotate_while_requests_go_on() {
    let mut site = Site::new();
    let replicas: [_; 3] = site.shard("east", &TOKENS).await;
    let mut current = APPLICATION;
    for (step, file) in ["{old}\r\n{new}\r\n", "\u{feff}{new}\n{old}", "{new}"].iter().enumerate() {
        site.write("token", file.replace("{old}", APPLICATION).replace("{new}", "new"));
        let marker = format!("step-{step}");
        let admin = file.replace("{old}", ADMIN).replace("{new}", "new-admin");
        site.write("admin-token", format!("{admin}\n{marker}"));
        for api in &replicas {
            eventually("the new files", async || {
                replicas[1].with_token(current).transact(json!([put("a", step)])).await.ok();
                api.with_token(&marker).answers("/v1/status").await
            })
            .await;
        }
        current = "new";
    }
    for old in [APPLICATION, ADMIN] {
        replicas[1].with_token(old).get("/v1/tables").await.is(401, "UNAUTHORIZED");
    }

    site.write("admin-token", "");
    eventually("a warning", async || {
        site.processes[1].output().contains("kept the old credentials")
    })
    .await;
    replicas[1].get("/v1/tables").await.is(401, "UNAUTHORIZED");
    replicas[1].with_token("new-admin").post("/v1/admin/mark", json!({})).await.ok();
}
