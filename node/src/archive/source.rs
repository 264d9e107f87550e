//! The shards that are archived, as the directory has them now.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use tokio::time::timeout;
use xashard_client::wire::Directory;
use xashard_client::{Access, Client, Endpoint, Error, refusal};

use super::timeline::Taking;
use crate::feed::Cursor;
use crate::format::LogPage;
use crate::replica::{Inquiry, LogRequest, unpack};
use crate::routing::{Inquirer, snapshots};

const PATIENCE: Duration = Duration::from_secs(3);
/// A backup begins with a checkpoint, which may take a while.
const SILENCE_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub struct Source {
    access: Access,
    /// The replica that was named, which may be the only way in.
    entry: Endpoint,
    /// Its shard's replicas, the last that answered first.
    guides: Vec<Endpoint>,
    directory: Directory,
    client: Client,
}

/// A backup as it arrives.
pub struct Backup(Incoming);

impl Source {
    pub fn new(entry: Endpoint, access: Access) -> Result<Self, Error> {
        let directory = Directory::default();
        let client = Client::new(&directory, &access)?;
        Ok(Self { access, guides: vec![entry.clone()], entry, directory, client })
    }

    pub(super) fn shards(&self) -> BTreeSet<String> {
        self.directory.shards.keys().cloned().collect()
    }

    pub(super) async fn refresh(&mut self) -> Result<(), Error> {
        let mut result = Ok(());
        for _ in 0..self.guides.len() {
            result = self.ask_first_guide().await;
            if result.is_ok() {
                break;
            }
            self.guides.rotate_left(1);
        }
        result
    }

    /// It holds all that was acknowledged before the call.
    pub(super) async fn cut(&self) -> Result<(Cursor, Taking), Error> {
        let began = Instant::now();
        let token = snapshots::take(&self.client, &self.shards(), 1).await?;
        Ok((token.cursor.unwrap_or_default(), Taking::since(began)))
    }

    /// Asking for events also makes the shard keep them a while.
    pub(super) async fn page(&self, shard: &str, request: LogRequest) -> Result<LogPage, Error> {
        let answer = Inquirer::inquire(&self.client, shard, Inquiry::Log(request)).await;
        answer.and_then(|answer| unpack(&answer)).map_err(|error| of_shard(shard, error))
    }

    pub(super) async fn backup(&self, shard: &str) -> Result<Backup, Error> {
        let mut result = Err(Error::unavailable("it has no replica"));
        for url in self.directory.shards.get(shard).into_iter().flatten() {
            result = Backup::begin(&Endpoint::new(url, &self.access)?).await;
            if result.is_ok() {
                break;
            }
        }
        result.map_err(|error| of_shard(shard, error))
    }

    async fn ask_first_guide(&mut self) -> Result<(), Error> {
        let guide = self.guides[0].clone().with_timeout(PATIENCE);
        let status = guide.status().await?;
        // A blank or cut-off replica would make the other shards seem to have left.
        if !status.ready {
            return Err(Error::unavailable(format!("replica {} is not ready", status.name)));
        }
        let mut directory = guide.directory().await?;
        let urls = directory.shards.entry(status.shard).or_default();
        urls.insert(0, self.entry.address().to_string());
        for member in status.members {
            if !urls.contains(&member.url) {
                urls.push(member.url);
            }
        }
        let urls = urls.clone();
        if directory != self.directory {
            let guides = urls.iter().map(|url| Endpoint::new(url, &self.access));
            self.guides = guides.collect::<Result<_, _>>()?;
            self.client = Client::new(&directory, &self.access)?.with_patience(PATIENCE);
            self.directory = directory;
        }
        Ok(())
    }
}

impl Backup {
    pub async fn begin(replica: &Endpoint) -> Result<Self, Error> {
        let request = http::Request::get("/v1/admin/backup").body(Empty::<Bytes>::new());
        let response = timeout(SILENCE_LIMIT, replica.stream(request.expect("the path is valid")));
        let response = response.await.map_err(|cause| broke(&cause))?;
        let (head, body) = response.map_err(|cause| broke(&cause.message))?.into_parts();
        if head.status.is_success() {
            return Ok(Self(body));
        }
        let body = body.collect().await.unwrap_or_default().to_bytes();
        Err(refusal(&http::Response::from_parts(head, body)))
    }

    /// `None` only at the end of a whole backup.
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>, Error> {
        let frame = timeout(SILENCE_LIMIT, self.0.frame()).await.map_err(|cause| broke(&cause))?;
        let frame = frame.transpose().map_err(|cause| broke(&cause))?;
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
    }
}

fn broke(cause: &dyn std::fmt::Display) -> Error {
    Error::unavailable(format!("the backup broke off ({cause}): run it again"))
}

pub(super) fn of_shard(shard: &str, error: Error) -> Error {
    error.with(|error| error.message = format!("shard {shard}: {}", error.message))
}
