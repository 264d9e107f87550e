//! `?shard=` on the routes of keys and tables.

use serde_json::json;

use crate::support::Site;

#[tokio::test]
async fn every_route_of_keys_and_tables_reaches_the_shard_that_is_named() {
    let mut site = Site::new();
    let (east, west) = site.two_shards(&[]).await;
    let (table, key) = ("/v1/tables/t?shard=west", "/v1/tables/t/keys/a?shard=west");
    east.put(table, json!({"engine": "lsm"})).await.ok();
    let tables = east.get("/v1/tables?shard=west").await.ok();
    assert_eq!(tables, json!({"tables": [{"name": "t", "engine": "lsm"}]}));
    assert_eq!(east.get("/v1/tables?shard=east").await.ok(), json!({"tables": []}));

    east.put(key, json!(1)).await.ok();
    assert_eq!([east.value("a").await, west.value("a").await], [None, Some(json!(1))]);
    let tag = east.get(key).await.headers["etag"].to_str().unwrap().to_owned();
    assert_eq!(east.with("if-none-match", &tag).get(key).await.status, 304);
    east.with("if-none-match", "*").put(key, json!(2)).await.is(412, "XA_RBINTEGRITY");
    east.with("if-match", &tag).put(key, json!(3)).await.ok();
    let page = east.get("/v1/tables/t/keys?shard=west&reverse=true&consistency=stale").await.ok();
    assert_eq!(page["rows"], json!([{"key": "a", "value": 3}]));

    east.delete(key).await.ok();
    east.get(key).await.is(404, "NOT_FOUND");
    east.delete(table).await.ok();
    assert_eq!(west.get("/v1/tables").await.ok(), json!({"tables": []}));
    for name in ["north", "", "http%3A%2F%2F127.0.0.1"] {
        let refusal = east.put(&format!("/v1/tables/t/keys/a?shard={name}"), json!(1)).await;
        assert!(
            refusal.is(404, "NOT_FOUND")["message"]
                .as_str()
                .unwrap()
                .starts_with("no shard is named")
        );
    }
}
