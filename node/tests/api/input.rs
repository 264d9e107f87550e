//! Input as people and their tools send it.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use crate::support::{one_replica, put, raw_exchange};

#[tokio::test]
async fn a_body_may_have_any_content_type_encoding_and_line_ends() {
    let (_cluster, api) = one_replica().await;
    let text = "{\"ops\": [\r\n{\"op\": \"put\", \"table\": \"t\", \"key\": \"é😀\", \"value\": \"ü\"},\r\n\
        {\"op\": \"scan\", \"table\": \"t\"}]}\r\n";
    let mut bodies: Vec<Vec<u8>> = Vec::new();
    for text in [text.to_owned(), format!("\u{feff}{text}")] {
        bodies.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
        bodies.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
        bodies.push(text.into_bytes());
    }
    let form = api.with("content-type", "application/x-www-form-urlencoded");
    for body in bodies {
        for api in [&api, &form] {
            let answer = api.send("POST", "/v1/transactions", body.clone()).await.ok();
            assert_eq!(answer["results"][1]["rows"], json!([{"key": "é😀", "value": "ü"}]));
        }
    }
    api.send("POST", "/v1/xa/empty/start", "").await.ok();
    api.send("POST", "/v1/xa/empty/end", "\r\n").await.ok();
}

#[tokio::test]
async fn a_bad_body_is_refused_with_its_cause() {
    let (_cluster, api) = one_replica().await;
    let bodies: [(&[u8], &str); 13] = [
        (b"{\"opps\": []}", "unknown field `opps`"),
        (
            b"{\"ops\": [{\"op\": \"get\", \"table\": \"t\", \"kye\": \"a\"}]}",
            "unknown field `kye`",
        ),
        (b"{\"ops\": [{\"op\": \"get\", \"table\": \"t\"}]}", "needs the field `key`"),
        (b"{\"ops\": [{\"op\": \"upsert\"}]}", "upsert"),
        (b"{\"ops\": [{\"op\": \"add\", \"by\": \"5\"}]}", "`ops[0].by`"),
        (b"{\"ops\": [{\"op\": \"add\", \"by\": 9223372036854775808}]}", "`ops[0].by`"),
        (b"{\"ops\": [], \"ops\": []}", "duplicate field `ops`"),
        (b"[]", "array"),
        (b"{\"ops\": [],\n}", "line 2"),
        (b"'{ops:[]}'", "single quotes"),
        (b"{\"ops\": \"caf\xe9\"}", "not UTF-8 at byte 12"),
        (b"\xff\xfe{\0}", "UTF-16"),
        (b"\xff\xfe\0\0{\0\0\0}\0\0\0", "UTF-32"),
    ];
    for (body, cause) in bodies {
        api.send("POST", "/v1/transactions", body).await.refuses(400, cause);
    }
    api.send("PUT", "/v1/tables/t/keys/a", "hello").await.refuses(400, "double quotes");
    api.post("/v1/xa/x/forget", json!({"force": true})).await.refuses(400, "`force`");
    let zipped = api.with("content-encoding", "gzip");
    zipped.send("PUT", "/v1/tables/t/keys/a", "1").await.refuses(400, "gzip");
}

#[tokio::test]
async fn a_bad_url_is_refused_with_its_cause() {
    let (_cluster, api) = one_replica().await;
    for (path, cause) in [
        ("/v1/tables/t/keys?prefx=a", "`prefx`"),
        ("/v1/status?verbose", "`verbose`"),
        ("/v1/tables/t/keys?limit=1&limit=2", "twice"),
        ("/v1/tables/t/keys?limit=-1", "`limit`"),
        ("/v1/tables/t/keys/a?consistency=eventual", "`consistency`"),
        ("/v1/tables/t/keys/a?min_gtid=a:1", "consistency=stale"),
        ("/v1/tables/t/keys/a?consistency=stale&min_gtid=7", "GTID"),
        ("/v1/tables/t/keys/100%", "%25"),
        ("/v1/tables/t/keys/caf%E9", "UTF-8"),
        ("/v1/xa/0xabc", "hex"),
        ("/v1/xa/a,b,-1", "null XID"),
        (&format!("/v1/xa/{}", "a".repeat(65)), "64"),
    ] {
        api.get(path).await.refuses(400, cause);
    }
    api.get("/v1/nothing").await.is(404, "NOT_FOUND");
    api.post("/v1/xa/x/abort", json!({})).await.is(404, "NOT_FOUND");
    let wrong_method = api.post("/v1/tables/t/keys/a", json!(1)).await;
    wrong_method.refuses(405, "PUT");
    assert_eq!(wrong_method.headers["allow"], "GET, PUT, DELETE");
}

#[tokio::test]
async fn any_text_is_a_key_in_a_url_as_in_an_op() {
    let (_cluster, api) = one_replica().await;
    let mut keys = [
        "a/b",
        "/a//b/",
        ".",
        "..",
        "../x",
        "100%",
        "%41",
        "A",
        "a b",
        "a+b",
        " ",
        "?x=1&y#z",
        "é",
        "e\u{301}",
        "日本😀",
        "\0",
        "\r\n",
        "\"\\",
        "\u{feff}",
        "<b>",
        "\u{10ffff}",
    ];
    keys.sort();
    api.transact(keys.map(|key| put(key, key)).into()).await.ok();
    for (place, key) in keys.iter().enumerate() {
        let encoded = utf8_percent_encode(key, NON_ALPHANUMERIC);
        assert_eq!(api.get(&format!("/v1/tables/t/keys/{encoded}")).await.ok(), *key);
        let page = api.get(&format!("/v1/tables/t/keys?after={encoded}&limit=1")).await.ok();
        assert_eq!(page["rows"][0]["key"].as_str(), keys.get(place + 1).copied());
    }
    for key in ["a/b", "/a//b/", "a+b"] {
        assert_eq!(api.get(&format!("/v1/tables/t/keys/{key}")).await.ok(), key);
    }
    assert_eq!(api.get("/v1/tables/t/keys?prefix=a+").await.ok()["rows"][0]["key"], "a b");
    let unencoded = "GET /v1/tables/t/keys/日本😀 HTTP/1.0\r\n\r\n";
    assert!(raw_exchange(&api, unencoded).await.ends_with("\r\n\r\n\"日本😀\"\n"));
}

#[tokio::test]
async fn a_value_comes_back_as_it_was_written() {
    let (_cluster, api) = one_replica().await;
    for value in [
        "9007199254740993",
        "123456789012345678901234567890",
        "1.10",
        "1e999",
        "-0",
        r#"{"b": 1, "a": "\u00e9"}"#,
    ] {
        api.send("PUT", "/v1/tables/t/keys/a", format!("{value}\r\n")).await.ok();
        assert_eq!(api.get("/v1/tables/t/keys/a").await.text.trim_end(), value);
        assert!(api.get("/v1/tables/t/keys").await.text.contains(&format!("\"value\":{value}}}")));
    }
    let add = json!([{"op": "add", "table": "t", "key": "n", "by": 9_007_199_254_740_993_i64}]);
    assert_eq!(api.transact(add).await.ok()["results"][0]["value"], 9_007_199_254_740_993_i64);
}

#[tokio::test]
async fn an_error_quotes_only_the_ends_of_long_input() {
    let (_cluster, api) = one_replica().await;
    let long = "é".repeat(500_000);
    for (body, cause) in [
        (json!({&long: 1}), "expected one of `ops`"),
        (json!({"ops": long}), "expected a sequence"),
        (json!({"ops": [{"op": long}]}), "expected one of `get`"),
        (json!({"ops": [{"op": "get", "table": "t", "key": "a", "shard": long}]}), "shard"),
    ] {
        let said = api.post("/v1/transactions", body).await;
        assert!(said.text.len() < 1200 && said.text.contains(cause), "{:.2000}", said.text);
    }
    for start in ["/", "/v1/status?", "/v1/xa/"] {
        let said = api.get(&format!("{start}{}", "a".repeat(50_000))).await;
        assert!(said.status >= 400 && said.text.len() < 1200, "{:.2000}", said.text);
    }
}

#[tokio::test]
async fn an_empty_segment_is_a_key_or_a_bad_name_and_head_is_only_for_public_routes() {
    let (_cluster, api) = one_replica().await;
    api.put("/v1/tables/t/keys/", json!(1)).await.ok();
    assert_eq!(api.get("/v1/tables/t/keys").await.ok()["rows"], json!([{"key": "", "value": 1}]));
    api.get("/v1/tables//keys/a").await.refuses(400, "table");
    api.put("/v1/tables/", json!({})).await.refuses(400, "table");
    api.get("/v1/xa/").await.refuses(400, "gtrid");
    api.xa("", "start", json!({})).await.refuses(400, "gtrid");
    assert_eq!(api.send("HEAD", "/healthz", "").await.status, 200);
    let head = api.send("HEAD", "/v1/admin/backup", "").await;
    assert_eq!((head.status, head.headers["allow"].to_str().unwrap()), (405, "GET"));
}
