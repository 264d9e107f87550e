//! Plain HTTP and JSON, so that the tests check the contract and not the Rust types.

use bytes::Bytes;
use http::{HeaderMap, HeaderName};
use serde_json::{Value, json};
use xashard_client::{Access, Endpoint, Error};

use super::{PATIENCE, eventually};

/// One replica. Its helpers use the table `t`.
#[derive(Clone)]
pub struct Api {
    pub url: String,
    endpoint: Endpoint,
}

#[derive(Debug)]
pub struct Said {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    json: Value,
}

impl Said {
    pub fn code(&self) -> &str {
        self.json["code"].as_str().unwrap_or_default()
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        assert!(
            self.status == 200 && ["", "XA_OK"].contains(&self.code()),
            "{} {}",
            self.status,
            self.text
        );
        self.json.clone()
    }

    #[track_caller]
    pub fn is(&self, status: u16, code: &str) -> Value {
        assert_eq!((self.status, self.code()), (status, code), "{:.500}", self.text);
        assert_eq!(self.json["message"].is_string(), status != 200, "{}", self.text);
        self.json.clone()
    }

    /// Bad input, with a message that names `cause`.
    #[track_caller]
    pub fn refuses(&self, status: u16, cause: &str) {
        let error = self.is(status, "XAER_INVAL");
        assert!(error["message"].as_str().unwrap().contains(cause), "no {cause} in {error}");
    }
}

impl Api {
    pub fn new(url: &str, ca_pem: Option<&str>) -> Self {
        let access = Access::new(ca_pem.map(str::as_bytes), None).unwrap();
        Self {
            url: url.into(),
            endpoint: Endpoint::new(url, &access).unwrap().with_timeout(PATIENCE),
        }
    }

    pub fn with(&self, header: &'static str, value: &str) -> Self {
        let endpoint = self
            .endpoint
            .clone()
            .with_header(HeaderName::from_static(header), value.as_bytes().try_into().unwrap());
        Self { url: self.url.clone(), endpoint }
    }

    pub fn with_token(&self, token: &str) -> Self {
        self.with("authorization", &format!("Bearer {token}"))
    }

    pub async fn try_send(
        &self,
        method: &str,
        path: &str,
        body: impl Into<Bytes>,
    ) -> Result<Said, Error> {
        let request = http::Request::builder().method(method).uri(path).body(body.into());
        let (head, body) = self.endpoint.send(request.unwrap()).await?.into_parts();
        let json = serde_json::from_slice(&body).unwrap_or_default();
        let text = String::from_utf8_lossy(&body).into();
        Ok(Said { status: head.status.as_u16(), headers: head.headers, text, json })
    }

    pub async fn send(&self, method: &str, path: &str, body: impl Into<Bytes>) -> Said {
        self.try_send(method, path, body).await.unwrap()
    }

    pub async fn get(&self, path: &str) -> Said {
        self.send("GET", path, "").await
    }

    pub async fn delete(&self, path: &str) -> Said {
        self.send("DELETE", path, "").await
    }

    pub async fn post(&self, path: &str, body: Value) -> Said {
        self.send("POST", path, body.to_string()).await
    }

    pub async fn put(&self, path: &str, body: Value) -> Said {
        self.send("PUT", path, body.to_string()).await
    }

    pub async fn answers(&self, path: &str) -> bool {
        self.try_send("GET", path, "").await.is_ok_and(|said| said.status == 200)
    }

    pub async fn xa(&self, xid: &str, verb: &str, body: Value) -> Said {
        self.post(&format!("/v1/xa/{xid}/{verb}"), body).await
    }

    pub async fn transact(&self, ops: Value) -> Said {
        self.post("/v1/transactions", json!({"ops": ops})).await
    }

    /// Returns the id.
    pub async fn begin(&self, body: Value) -> String {
        self.post("/v1/transactions/begin", body).await.ok()["id"].as_str().unwrap().into()
    }

    pub async fn run(&self, id: &str, ops: Value) -> Said {
        self.post(&format!("/v1/transactions/{id}/ops"), json!({"ops": ops})).await
    }

    pub async fn end(&self, id: &str, verb: &str) -> Said {
        self.send("POST", &format!("/v1/transactions/{id}/{verb}"), "").await
    }

    /// Whether a writer of `key` has to wait.
    pub async fn is_locked(&self, key: &str) -> bool {
        let op = json!({"op": "get", "table": "t", "key": key, "for_update": true});
        let said = self.post("/v1/transactions", json!({"ops": [op], "lock_wait_ms": 0})).await;
        assert!(["XA_OK", "XA_RBTIMEOUT"].contains(&said.code()), "{}", said.text);
        said.status != 200
    }

    /// Returns the GTID.
    pub async fn prepare(&self, xid: &str, ops: Value) -> Value {
        self.xa(xid, "start", json!({"ops": ops, "then": "prepare"})).await.ok()["gtid"].take()
    }

    pub async fn state(&self, xid: &str) -> String {
        let said = self.get(&format!("/v1/xa/{xid}")).await;
        if said.code() == "XAER_NOTA" {
            "none".into()
        } else {
            said.ok()["state"].as_str().unwrap().into()
        }
    }

    pub async fn value(&self, key: &str) -> Option<Value> {
        let said = self.get(&format!("/v1/tables/t/keys/{key}")).await;
        (said.code() != "NOT_FOUND").then(|| said.ok())
    }

    pub async fn status(&self) -> Value {
        self.get("/v1/status").await.ok()
    }

    pub async fn await_waiters(&self, count: u64) {
        eventually("a lock wait", async || {
            self.status().await["lock_waiters"].as_u64() >= Some(count)
        })
        .await;
    }

    /// The first series of `name` whose labels hold `label`.
    pub async fn metric(&self, name: &str, label: &str) -> Option<f64> {
        let text = self.get("/metrics").await.text;
        let line = text
            .lines()
            .find(|line| line.starts_with(&format!("{name}{{")) && line.contains(label))?;
        line.rsplit(' ').next()?.parse().ok()
    }
}
