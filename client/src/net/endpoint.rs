//! One replica, or one Service in front of several.

use std::error::Error as StdError;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderName, HeaderValue, Method, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::allowance::Charge;
use super::encoded::{Encoded, LARGE_BYTES};
use super::pool::{IDLE_LIMIT, Pool};
use super::replicas::RETRY_PAUSE;
use super::{Access, Address};
use crate::limits::DEFAULT_LOCK_WAIT_MS;
use crate::wire::{
    Admin, Answer, Branch, BranchState, CallAnswer, Directory, Extras, FullStatus, Init, Reply,
    Request, Status, Upgrade, Upgraded,
};
use crate::{Code, Error, Json, Xid};

/// On an answer that was forwarded: the URL of the primary.
pub const PRIMARY_HEADER: &str = "xashard-primary";

/// On a request: the shard that it is meant for. A replica of another shard refuses it.
pub const SHARD_HEADER: &str = "xashard-shard";

/// How long an answer may take, beyond the lock waits that the request allows.
const ANSWER_LIMIT: Duration = Duration::from_secs(15);

/// An answer up to this size is outside the [`Allowance`](super::Allowance). It is also the most
/// that a connection buffers.
const FREE_BYTES: usize = 16 << 10;
/// The same for a stream, of which a full batch of small answers may come at once.
const FREE_STREAM_BYTES: usize = 64 << 10;

/// A result, with the primary's URL if the replica forwarded the request.
pub(super) type Hinted<R> = (Result<R, Error>, Option<Address>);

/// Sends requests to one URL. Clones share their connections.
///
/// A failure of the network is `XAER_RMFAIL`, with `safe_to_retry` if the request only reads or
/// never left this process.
#[derive(Clone)]
pub struct Endpoint {
    destination: Arc<Destination>,
    timeout: Option<Duration>,
    headers: Vec<(HeaderName, HeaderValue)>,
    query: Vec<(&'static str, String)>,
}

struct Destination {
    address: Address,
    host: HeaderValue,
    access: Access,
    pool: Pool,
}

impl Endpoint {
    pub fn new(url: &str, access: &Access) -> Result<Self, Error> {
        let address: Address = url.parse()?;
        if address.is_secure() && access.tls.is_none() {
            return Err(Error::invalid(format!("{url} uses TLS: give the CA that signed for it")));
        }
        let host = address.authority().try_into().expect("an authority is a header value");
        let destination =
            Destination { address, host, access: access.clone(), pool: Pool::default() };
        Ok(Self {
            destination: Arc::new(destination),
            timeout: None,
            headers: Vec::new(),
            query: Vec::new(),
        })
    }

    /// Gives up on each request after `timeout`, lock waits included.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Adds a header to every request.
    pub fn with_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.push((name, value));
        self
    }

    /// Adds a query parameter to every [`call`](Self::call).
    pub fn with_query(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.query.push((name, value.into()));
        self
    }

    pub fn address(&self) -> &Address {
        &self.destination.address
    }

    pub async fn call(&self, request: Request) -> Result<Reply, Error> {
        self.call_with(request, Extras::default()).await
    }

    /// It sends the request once, even if that has an idempotency key.
    pub async fn call_with(&self, request: Request, extras: Extras) -> Result<Reply, Error> {
        let add =
            |encoded: Encoded, (name, value): &(&str, String)| encoded.query(name, Some(value));
        self.follow(self.query.iter().fold(Encoded::encode(request, extras).await?, add)).await.0
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.call(Request::Status).await?.try_into()
    }

    /// The status, with the shard's level and the highest that this replica supports.
    pub async fn full_status(&self) -> Result<FullStatus, Error> {
        self.json(Method::GET, "/v1/status", Vec::new()).await
    }

    /// As [`Admin::Init`], for a shard that starts at `level`.
    pub async fn init_at(&self, init: Init, level: u32) -> Result<Status, Error> {
        // A program of level 1 alone would refuse the parameter.
        let is_implied = level == 1 && self.full_status().await?.supported_level == 1;
        let asked = self.clone();
        let asked = if is_implied { asked } else { asked.with_query("level", level.to_string()) };
        asked.call(Request::Admin(Admin::Init(init))).await?.try_into()
    }

    /// Raises the shard's level, for good. `XAER_PROTO` names each member that is older or silent.
    pub async fn upgrade(&self, upgrade: &Upgrade) -> Result<Upgraded, Error> {
        let body = serde_json::to_vec(upgrade).expect("a wire type is JSON");
        match self.json(Method::POST, "/v1/admin/upgrade", body).await {
            Err(error) if error.code == Code::NotFound => {
                let name = self.status().await?.name;
                let message = format!(
                    "the shard stays at level 1: {name} supports only level 1. \
                     Run a newer release on every member, then try again"
                );
                Err(Error::new(Code::Protocol, message))
            }
            result => result,
        }
    }

    /// For a home that refuses all transactions since its clock was ahead. The clocks must be right.
    pub async fn reset_expiry(&self) -> Result<Answer, Error> {
        let reset = self.json(Method::POST, "/v1/admin/decisions/reset-expiry", Vec::new()).await;
        reset.map_err(|error| match error.code {
            Code::NotFound => Error::new(
                Code::Protocol,
                "resetting the expiry needs level 2: run a newer release on every member, then `xashard admin upgrade`",
            ),
            _ => error,
        })
    }

    /// What `GET /v1/admin/waits` says: who has long waited for whose locks.
    pub async fn waits(&self) -> Result<Json, Error> {
        self.follow(Encoded::waits()).await.0?.try_into()
    }

    /// The shards that this replica knows, and the URLs of their replicas.
    pub async fn directory(&self) -> Result<Directory, Error> {
        self.json(Method::GET, "/v1/directory", Vec::new()).await
    }

    /// For the routes that no [`Request`] stands for.
    async fn json<R: DeserializeOwned + Send + 'static>(
        &self,
        method: Method,
        path: &'static str,
        body: Vec<u8>,
    ) -> Result<R, Error> {
        let request = http::Request::builder().method(method).uri(path).body(body.into());
        let response = self.send(request.expect("the path is valid")).await?;
        self.read(response, |body| serde_json::from_slice(body)).await.0
    }

    /// Sends any request, whose URI is a path, and reads the whole answer whatever its status.
    /// It adds the token unless the request has an `Authorization` header.
    pub async fn send(&self, request: http::Request<Bytes>) -> Result<Response<Bytes>, Error> {
        self.send_within(ANSWER_LIMIT, async {}, false, request, |_| {}).await
    }

    /// As [`send`](Self::send), for bodies of any size: on a connection of its own, with no timeout.
    pub async fn stream<B>(&self, request: http::Request<B>) -> Result<Response<Incoming>, Error>
    where
        B: Body<Data = Bytes, Error: Into<Box<dyn StdError + Send + Sync>>> + Send + 'static,
    {
        let (mut connection, _) = self.connect(false).await?;
        connection.send_request(self.sign(request)).await.map_err(|cause| self.lost(&cause))
    }

    /// It frees the body once that is sent: a replica may forward thousands that wait for locks.
    pub(super) async fn follow(&self, mut encoded: Encoded) -> Hinted<Reply> {
        let request = encoded.take_http();
        let limit = ANSWER_LIMIT.saturating_add(encoded.wait);
        let extension = async {
            if let Some(xid) = encoded.branch.as_ref().filter(|_| self.timeout.is_none()) {
                Box::pin(self.outlast_active(xid)).await;
            }
        };
        let sending =
            async { self.send_within(limit, extension, encoded.urgent, request?, |_| {}).await };
        match sending.await {
            Ok(response) => {
                let (result, primary) = self.read(response, encoded.decode).await;
                (result.map_err(|error| encoded.explain(error)), primary)
            }
            Err(error) => (Err(error), None),
        }
    }

    /// A branch keeps the lock wait that an earlier request set, and its requests run in turn. So
    /// only the replica knows how long one may take, and it is given as long as the branch is active.
    async fn outlast_active(&self, xid: &Xid) {
        let mut was_active = false;
        loop {
            let request = http::Request::get(format!("/v1/xa/{xid}")).body(Bytes::new());
            let request = request.expect("an XID fits in a path");
            let is_active =
                match self.send_within(IDLE_LIMIT, async {}, true, request, |_| {}).await {
                    Ok(response) if response.status() == 429 => true,
                    Ok(response) => serde_json::from_slice(response.body())
                        .is_ok_and(|branch: Branch| branch.state == BranchState::Active),
                    Err(error) => error.past_limit,
                };
            // Once more after it has ended, since the answer may be on its way.
            if !std::mem::replace(&mut was_active, is_active) && !is_active {
                return;
            }
            sleep(ANSWER_LIMIT).await;
        }
    }

    /// Posts the JSON of a batch, and passes each answer on as it comes.
    pub(super) async fn batch(
        &self,
        batch: Bytes,
        mut pass_on: impl FnMut(CallAnswer),
    ) -> Hinted<()> {
        let request = http::Request::post("/v1/admin/batch").body(batch);
        let take_answers = |body: &mut BytesMut| {
            // Every answer ends so. Otherwise a long one would be parsed again with each chunk.
            if body.ends_with(b"}\n") {
                let mut answers = serde_json::Deserializer::from_slice(body).into_iter();
                answers.by_ref().map_while(Result::ok).for_each(&mut pass_on);
                drop(body.split_to(answers.byte_offset()));
            }
        };
        let request = request.expect("the path is valid");
        let limit = ANSWER_LIMIT + Duration::from_millis(DEFAULT_LOCK_WAIT_MS);
        match self.send_within(limit, async {}, false, request, take_answers).await {
            Ok(response) => self.read(response, |_| Ok(())).await,
            Err(error) => (Err(error), None),
        }
    }

    async fn read<R: Send + 'static>(
        &self,
        response: Response<Bytes>,
        decode: fn(&[u8]) -> serde_json::Result<R>,
    ) -> Hinted<R> {
        let primary = primary_of(&response);
        if !response.status().is_success() {
            return (Err(refusal(&response)), primary);
        }
        // The head holds the charge for the body.
        let (_head, body) = response.into_parts();
        let decoded = if body.len() > LARGE_BYTES {
            spawn_blocking(move || decode(&body)).await.expect("decoding does not panic")
        } else {
            decode(&body)
        };
        let unreadable = |cause| {
            let address = self.address();
            Error::outcome_unknown(format!(
                "{address} gave an unreadable answer ({cause}): check the URL"
            ))
        };
        (decoded.map_err(unreadable), primary)
    }

    /// Waits for `limit`, and then for `extension`. `take` may take from the front of a successful
    /// answer's body, each time that it has grown.
    async fn send_within(
        &self,
        limit: Duration,
        extension: impl Future<Output = ()>,
        urgent: bool,
        request: http::Request<Bytes>,
        take: impl FnMut(&mut BytesMut),
    ) -> Result<Response<Bytes>, Error> {
        let limit = self.timeout.unwrap_or(limit);
        let only_reads = request.method() == Method::GET;
        let mut sent = false;
        let result = tokio::select! {
            biased;
            result = self.exchange(self.sign(request.map(Full::new)), urgent, &mut sent, take) => result,
            () = async { sleep(limit).await; extension.await } => {
                let address = self.address();
                Err(Error::outcome_unknown(format!(
                    "{address} did not answer in {limit:?}: check that it runs and can be reached"
                )))
            }
        };
        result.map_err(|error| {
            // What broke this connection has probably broken the idle ones.
            if !error.past_limit {
                self.destination.pool.clear();
            }
            error.with(|error| error.safe_to_retry = only_reads || !sent)
        })
    }

    async fn exchange(
        &self,
        mut request: http::Request<Full<Bytes>>,
        urgent: bool,
        sent: &mut bool,
        take: impl FnMut(&mut BytesMut),
    ) -> Result<Response<Bytes>, Error> {
        let only_reads = request.method() == Method::GET;
        loop {
            let ((mut connection, may_pool), reused) = match self.destination.pool.take() {
                Some(connection) => ((connection, true), true),
                // Boxed, so that a request that waits does not carry this large future.
                None => (Box::pin(self.connect(urgent)).await?, false),
            };
            if connection.ready().await.is_err() && reused {
                continue;
            }
            let spare = (reused && only_reads).then(|| request.clone());
            *sent = true;
            match connection.try_send_request(request).await {
                Ok(response) => {
                    let whole = self.collect(response, only_reads, take).await?;
                    if may_pool {
                        self.destination.pool.keep(connection);
                    }
                    return Ok(whole);
                }
                Err(mut failure) => {
                    // hyper hands back a request of which it wrote nothing.
                    let unsent = failure.take_message();
                    *sent = unsent.is_none();
                    let again = unsent.or(spare).filter(|_| reused);
                    request = again.ok_or_else(|| self.lost(failure.error()))?;
                }
            }
        }
    }

    async fn collect(
        &self,
        response: Response<Incoming>,
        only_reads: bool,
        mut take: impl FnMut(&mut BytesMut),
    ) -> Result<Response<Bytes>, Error> {
        let (mut head, mut chunks) = response.into_parts();
        let declared = chunks.size_hint().exact().map(|bytes| bytes as usize);
        let mut covered = if declared.is_some() { FREE_BYTES } else { FREE_STREAM_BYTES };
        let mut body = BytesMut::new();
        while let Some(frame) = chunks.frame().await {
            body.extend_from_slice(
                &frame.map_err(|cause| self.lost(&cause))?.into_data().unwrap_or_default(),
            );
            if head.status.is_success() {
                take(&mut body);
            }
            if declared.unwrap_or(body.len()) > covered {
                covered = declared.unwrap_or(2 * body.len());
                head.extensions.remove::<Option<Charge>>();
                head.extensions.insert(self.room_for(covered, only_reads).await?);
            }
        }
        Ok(Response::from_parts(head, body.freeze()))
    }

    /// The answer to a write is waited for, since it cannot be had again.
    async fn room_for(&self, bytes: usize, may_refuse: bool) -> Result<Option<Charge>, Error> {
        let Some(allowance) = &self.destination.access.allowance else { return Ok(None) };
        loop {
            match allowance.charge(bytes) {
                None if may_refuse => {
                    return Err(Error::overloaded(
                        "the replica holds too many large answers that are not yet read: try again shortly",
                    ));
                }
                None => sleep(RETRY_PAUSE).await,
                charge => return Ok(charge),
            }
        }
    }

    /// Also says whether the connection may be pooled.
    async fn connect<B>(&self, urgent: bool) -> Result<(SendRequest<B>, bool), Error>
    where
        B: Body<Data = Bytes, Error: Into<Box<dyn StdError + Send + Sync>>> + Send + 'static,
    {
        let address = self.address();
        let unreachable = |cause: &dyn StdError| {
            Error::unavailable(format!(
                "cannot connect to {address} ({cause}): check the URL, and that the replica runs"
            ))
        };
        let (place, may_pool) = match &self.destination.access.allowance {
            Some(allowance) => Some(allowance.open(urgent).await?).unzip(),
            None => (None, None),
        };
        let mut builder = Builder::new();
        if place.is_some() {
            builder.max_buf_size(FREE_BYTES);
        }
        let stream = address
            .connect(self.destination.access.tls())
            .await
            .map_err(|cause| unreachable(&cause))?;
        let (sender, driver) =
            builder.handshake(TokioIo::new(stream)).await.map_err(|cause| unreachable(&cause))?;
        let destination = Arc::downgrade(&self.destination);
        tokio::spawn(async move {
            tokio::pin!(driver);
            // An endpoint that is no longer used must give its connections back too.
            while timeout(IDLE_LIMIT, &mut driver).await.is_err() {
                destination.upgrade().inspect(|destination| destination.pool.close_old());
            }
            drop(place);
        });
        Ok((sender, may_pool.unwrap_or(true)))
    }

    fn sign<B>(&self, mut request: http::Request<B>) -> http::Request<B> {
        let headers = request.headers_mut();
        headers.insert(HOST, self.destination.host.clone());
        headers.extend(self.headers.iter().cloned());
        if let Some(authorization) = &self.destination.access.authorization {
            headers.entry(AUTHORIZATION).or_insert_with(|| authorization.clone());
        }
        request
    }

    fn lost(&self, cause: &hyper::Error) -> Error {
        let (address, cause) = (self.address(), cause.source().unwrap_or(cause));
        Error::outcome_unknown(format!(
            "the connection to {address} broke ({cause}): check whether the request took effect"
        ))
    }
}

fn primary_of(response: &Response<Bytes>) -> Option<Address> {
    response.headers().get(PRIMARY_HEADER)?.to_str().ok()?.parse().ok()
}

/// The error that an unsuccessful answer holds.
pub fn refusal(response: &Response<Bytes>) -> Error {
    let status = response.status();
    // A proxy's own page says nothing of what the shard did.
    let error: Error = serde_json::from_slice(response.body()).unwrap_or_else(|_| {
        Error::outcome_unknown(format!("the answer {status} is not from a replica: check the URL"))
    });
    error.sent_with(status.as_u16())
}
