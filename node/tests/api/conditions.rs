//! `ETag`, `If-Match` and `If-None-Match`.

use futures::future::join_all;
use serde_json::json;

use crate::support::{Api, Site, one_replica, put, raw_exchange};

const KEY: &str = "/v1/tables/t/keys/a";

async fn tag_of(api: &Api, path: &str) -> String {
    api.get(path).await.headers["etag"].to_str().unwrap().into()
}

#[tokio::test]
async fn a_read_answers_304_or_412_on_any_replica_stale_or_not() {
    let mut site = Site::new();
    let [primary, replica, _] = site.shard("east", &[]).await;
    let gtid = primary.put(KEY, json!(1)).await.ok()["gtid"].take();
    let stale = format!("{KEY}?consistency=stale&min_gtid={}", gtid.as_str().unwrap());
    let tag = tag_of(&primary, KEY).await;
    for (api, path) in [(&primary, KEY), (&replica, KEY), (&replica, &stale)] {
        for (header, value, status) in [
            ("if-none-match", tag.clone(), 304),
            ("if-none-match", format!(r#""a,b" ,, W/{tag}"#), 304),
            ("if-none-match", "*".into(), 304),
            ("if-none-match", r#""other""#.into(), 200),
            ("if-match", format!(r#""other",{tag}"#), 200),
            ("if-match", "*".into(), 200),
            ("if-match", format!("W/{tag}"), 412),
        ] {
            let said = api.with(header, &value).get(path).await;
            assert_eq!(said.status, status, "{header}: {value}");
            assert_eq!(said.headers["etag"], tag);
            assert_eq!(said.headers.contains_key("content-length"), status != 304);
        }
        let both = api.with("if-match", r#""other""#).with("if-none-match", &tag);
        both.get(path).await.is(412, "XA_RBINTEGRITY");
        api.with("if-match", "*").get("/v1/tables/t/keys/none").await.is(404, "NOT_FOUND");
    }
    let lines =
        format!("GET {KEY} HTTP/1.0\r\nif-none-match: \"a\"\r\nif-none-match: {tag}\r\n\r\n");
    assert!(raw_exchange(&primary, &lines).await.contains(" 304 "));
}

#[tokio::test]
async fn a_write_happens_only_if_its_condition_holds_on_any_replica() {
    let mut site = Site::new();
    let [primary, replica, _] = site.shard("east", &[]).await;
    for api in [&primary, &replica] {
        api.with("if-match", "*").put(KEY, json!(1)).await.is(412, "XA_RBINTEGRITY");
        api.with("if-match", "*").delete(KEY).await.is(412, "XA_RBINTEGRITY");
        api.with("if-none-match", "*").put(KEY, json!(1)).await.ok();
        let tag = tag_of(api, KEY).await;
        let weak = format!("W/{tag}");
        for (header, value) in [
            ("if-none-match", "*"),
            ("if-none-match", &weak),
            ("if-match", &weak),
            ("if-match", &format!(r#""{}", """#, "é".repeat(16))),
        ] {
            api.with(header, value).put(KEY, json!(2)).await.is(412, "XA_RBINTEGRITY");
            api.with(header, value).delete(KEY).await.is(412, "XA_RBINTEGRITY");
        }
        let guarded = api.with("if-match", &format!(r#""other", {tag}"#));
        let racers = join_all((2..10).map(|value| guarded.put(KEY, json!(value)))).await;
        assert_eq!(racers.iter().filter(|said| said.status == 412).count(), 7);
        api.with("if-match", &tag_of(api, KEY).await).delete(KEY).await.ok();
    }
}

#[tokio::test]
async fn a_condition_that_is_malformed_or_cannot_be_heeded_is_refused() {
    let (_cluster, api) = one_replica().await;
    for value in ["", ",", "abc", "\"a", "\"a\" \"b\"", "*, \"a\"", "w/\"a\"", "\"a b\""] {
        for header in ["if-match", "if-none-match"] {
            api.with(header, value).put(KEY, json!(1)).await.refuses(400, header);
        }
    }
    let guarded = api.with("if-match", "\"a\"");
    guarded.transact(json!([put("a", 1)])).await.refuses(400, "only on a key");
    guarded.delete("/v1/tables/t").await.refuses(400, "only on a key");
    assert_eq!(api.value("a").await, None);
}
