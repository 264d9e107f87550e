//! A transaction that the test coordinates by hand.

use std::time::SystemTime;

use serde_json::{Value, json};
use xashard_client::{Gtrid, Secret};

use super::{Api, put};

/// A coordinator's steps, one at a time: a branch on east, with west as its home.
pub struct HalfDone {
    pub gtrid: Gtrid,
    pub xid: String,
    pub home: Value,
    decision: Value,
}

impl HalfDone {
    pub async fn prepare(east: &Api, west: &Api, key: &str) -> Self {
        Self::begun_at(now_ms(), east, west, json!([put(key, 1)])).await
    }

    pub async fn begun_at(begun_ms: u64, east: &Api, west: &Api, ops: Value) -> Self {
        let secret = Secret::random();
        let gtrid = Gtrid::begin(begun_ms, &secret);
        let (xid, uid) = (format!("{gtrid},east"), west.get("/v1/status").await.ok()["uid"].take());
        let home = json!({"shard": "west", "uid": uid});
        let work = json!({"ops": ops, "then": "prepare", "home": home});
        let gtid = east.xa(&xid, "start", work).await.ok()["gtid"].take();
        let participants = json!([{"shard": "east", "gtid": gtid}]);
        let decision = json!({"uid": uid, "secret": secret, "participants": participants});
        Self { gtrid, xid, home, decision }
    }

    pub fn commit_at_home(&self) -> (String, Value) {
        let path = format!("/v1/xa/{},west/start", self.gtrid);
        (path, json!({"then": "commit", "decision": self.decision}))
    }

    pub async fn decide(&self, west: &Api) {
        let (path, body) = self.commit_at_home();
        west.post(&path, body).await.ok();
    }

    pub async fn outcome(&self, west: &Api) -> Value {
        let path = format!("/v1/decisions/{}/resolve", self.gtrid);
        west.post(&path, json!({"dry_run": true})).await.ok()["outcome"].take()
    }
}

pub fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}
