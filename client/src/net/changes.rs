//! Reads the feed, and takes it up again wherever it breaks off.

use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use http::{Method, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use tokio::time::{sleep, timeout};

use super::encoded::Encoded;
use super::{Client, Endpoint, refusal};
use crate::wire::FeedLine;
use crate::{Code, Error, Json};

/// A line comes each second. The first waits for a snapshot.
const SILENCE: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(100);

/// The committed transactions of all shards, in order. Nothing is sent before the first [`next`](Self::next).
pub struct Changes {
    /// The first is the one in use.
    replicas: Vec<Endpoint>,
    after: Option<String>,
    table: Option<String>,
    reading: Option<Reading>,
}

struct Reading {
    body: Incoming,
    unread: BytesMut,
    /// So many bytes of `unread` hold no line's end.
    searched: usize,
}

impl Endpoint {
    /// The feed, from now on.
    pub fn changes(&self) -> Changes {
        Changes::through(vec![self.clone()])
    }
}

impl Client {
    /// The feed of all shards from now on, through any replica of `shard`.
    pub fn changes(&self, shard: &str) -> Result<Changes, Error> {
        self.endpoints(shard).map(Changes::through)
    }
}

impl Changes {
    fn through(replicas: Vec<Endpoint>) -> Self {
        Self { replicas, after: None, table: None, reading: None }
    }

    /// Starts behind a line's cursor, or behind a snapshot.
    pub fn after(self, cursor_or_token: impl Into<String>) -> Self {
        Self { after: Some(cursor_or_token.into()), reading: None, ..self }
    }

    pub fn of_table(self, table: impl Into<String>) -> Self {
        Self { table: Some(table.into()), reading: None, ..self }
    }

    /// The next line. One with no changes comes at least every second. It loses nothing if it is
    /// cancelled, and gives up after 30 s without a line; a later call tries again.
    /// `XA_RBTIMEOUT` says that the changes after the cursor are no longer kept.
    pub async fn next(&mut self) -> Result<FeedLine, Error> {
        let began = Instant::now();
        loop {
            match self.read().await {
                Ok(line) => {
                    self.after = Some(line.cursor.clone());
                    return Ok(line);
                }
                Err(error) => {
                    self.reading = None;
                    if error.code != Code::Unavailable || began.elapsed() >= PATIENCE {
                        return Err(error);
                    }
                }
            }
            self.replicas.rotate_left(1);
            sleep(PAUSE).await;
        }
    }

    async fn read(&mut self) -> Result<FeedLine, Error> {
        let reading = match self.reading.take() {
            Some(reading) => reading,
            None => timeout(SILENCE, self.open()).await.map_err(|_| broke("it went silent"))??,
        };
        let line = self.reading.insert(reading).next_line().await?;
        serde_json::from_slice(&line).map_err(|cause| {
            // A feed that cannot go on ends with its error.
            serde_json::from_slice(&line).unwrap_or_else(|_| broke(cause))
        })
    }

    async fn open(&self) -> Result<Reading, Error> {
        let mut encoded = Encoded::bare::<Json>(Method::GET, "/v1/changes".into())
            .query("after", self.after.as_ref())
            .query("table", self.table.as_ref());
        encoded.novelty = Some("the feed");
        let response = self.replicas[0].stream(encoded.take_http()?.map(Full::<Bytes>::new)).await;
        let (head, body) = response.map_err(|error| broke(&error.message))?.into_parts();
        if head.status.is_success() {
            return Ok(Reading { body, unread: BytesMut::new(), searched: 0 });
        }
        let body = body.collect().await.unwrap_or_default().to_bytes();
        Err(encoded.explain(refusal(&Response::from_parts(head, body))))
    }
}

impl Reading {
    async fn next_line(&mut self) -> Result<BytesMut, Error> {
        loop {
            if let Some(end) = self.unread[self.searched..].iter().position(|&byte| byte == b'\n') {
                return Ok(self.unread.split_to(std::mem::take(&mut self.searched) + end + 1));
            }
            self.searched = self.unread.len();
            let frame = timeout(SILENCE, self.body.frame()).await;
            let frame = frame.map_err(|_| broke("it went silent"))?;
            let frame = frame.ok_or_else(|| broke("the replica ended it"))?.map_err(broke)?;
            self.unread.extend_from_slice(&frame.into_data().unwrap_or_default());
        }
    }
}

fn broke(cause: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("the feed broke off ({cause}): go on from the last cursor"))
}
