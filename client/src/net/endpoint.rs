//! One replica, or one Service in front of several.

use std::error::Error as StdError;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderName, HeaderValue, Method, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::pool::Pool;
use super::route::Route;
use super::{Access, Address};
use crate::Error;
use crate::limits::DEFAULT_LOCK_WAIT_MS;
use crate::wire::{CallAnswer, Directory, Reply, Request, Status};

/// On an answer that was forwarded: the URL of the primary.
pub const PRIMARY_HEADER: &str = "xashard-primary";

/// On a request: the shard that it is meant for. A replica of another shard refuses it.
pub const SHARD_HEADER: &str = "xashard-shard";

/// How long an answer may take, beyond the lock waits that the request allows.
const ANSWER_LIMIT: Duration = Duration::from_secs(15);

/// A result, with the primary's URL if the replica forwarded the request.
pub(super) type Hinted<R> = (Result<R, Error>, Option<Address>);

/// Sends requests to one URL. Clones share their connections.
///
/// A failure of the network is `XAER_RMFAIL`, with `safe_to_retry` if the request only reads or
/// never left this process.
#[derive(Clone)]
pub struct Endpoint {
    shared: Arc<Shared>,
    timeout: Option<Duration>,
    headers: Vec<(HeaderName, HeaderValue)>,
}

struct Shared {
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
        let shared = Shared { address, host, access: access.clone(), pool: Pool::default() };
        Ok(Self { shared: Arc::new(shared), timeout: None, headers: Vec::new() })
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

    pub fn address(&self) -> &Address {
        &self.shared.address
    }

    pub async fn call(&self, request: Request) -> Result<Reply, Error> {
        self.follow(&Route::of(&request)).await.0
    }

    pub async fn status(&self) -> Result<Status, Error> {
        self.call(Request::Status).await?.try_into()
    }

    /// The shards that this replica knows, and the URLs of their replicas.
    pub async fn directory(&self) -> Result<Directory, Error> {
        let request = http::Request::get("/v1/directory").body(Bytes::new());
        let response = self.send(request.expect("the path is valid")).await?;
        self.read(&response, |body| serde_json::from_slice(body))
    }

    /// Sends any request, whose URI is a path, and reads the whole answer whatever its status.
    /// It adds the token unless the request has an `Authorization` header.
    pub async fn send(&self, request: http::Request<Bytes>) -> Result<Response<Bytes>, Error> {
        self.send_within(ANSWER_LIMIT, request, |_| {}).await
    }

    /// As [`send`](Self::send), for bodies of any size: on a connection of its own, with no timeout.
    pub async fn stream<B>(&self, request: http::Request<B>) -> Result<Response<Incoming>, Error>
    where
        B: Body<Data = Bytes, Error: Into<Box<dyn StdError + Send + Sync>>> + Send + 'static,
    {
        let mut connection = self.connect().await?;
        connection.send_request(self.sign(request)).await.map_err(|cause| self.lost(&cause))
    }

    pub(super) async fn follow(&self, route: &Route) -> Hinted<Reply> {
        let limit = ANSWER_LIMIT.saturating_add(route.wait);
        match async { self.send_within(limit, route.to_http()?, |_| {}).await }.await {
            Ok(response) => (self.read(&response, route.decode), primary_of(&response)),
            Err(error) => (Err(error), None),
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
        match self.send_within(limit, request, take_answers).await {
            Ok(response) => (self.read(&response, |_| Ok(())), primary_of(&response)),
            Err(error) => (Err(error), None),
        }
    }

    fn read<R>(
        &self,
        response: &Response<Bytes>,
        decode: fn(&[u8]) -> serde_json::Result<R>,
    ) -> Result<R, Error> {
        if !response.status().is_success() {
            return Err(refusal(response));
        }
        decode(response.body()).map_err(|cause| {
            let address = self.address();
            Error::outcome_unknown(format!(
                "{address} gave an unreadable answer ({cause}): check the URL"
            ))
        })
    }

    /// `take` may take from the front of a successful answer's body, each time that it has grown.
    async fn send_within(
        &self,
        limit: Duration,
        request: http::Request<Bytes>,
        take: impl FnMut(&mut BytesMut),
    ) -> Result<Response<Bytes>, Error> {
        let limit = self.timeout.unwrap_or(limit);
        let only_reads = request.method() == Method::GET;
        let mut sent = false;
        let exchange = self.exchange(self.sign(request.map(Full::new)), &mut sent, take);
        let result = timeout(limit, exchange).await.unwrap_or_else(|_| {
            let address = self.address();
            Err(Error::outcome_unknown(format!(
                "{address} did not answer in {limit:?}: check that it runs and can be reached"
            )))
        });
        result.map_err(|error| {
            // What broke this connection has probably broken the idle ones.
            self.shared.pool.clear();
            error.with(|error| error.safe_to_retry = only_reads || !sent)
        })
    }

    async fn exchange(
        &self,
        mut request: http::Request<Full<Bytes>>,
        sent: &mut bool,
        take: impl FnMut(&mut BytesMut),
    ) -> Result<Response<Bytes>, Error> {
        loop {
            let (mut connection, reused) = match self.shared.pool.take() {
                Some(connection) => (connection, true),
                None => (self.connect().await?, false),
            };
            if connection.ready().await.is_err() && reused {
                continue;
            }
            let spare = (reused && request.method() == Method::GET).then(|| request.clone());
            *sent = true;
            match connection.try_send_request(request).await {
                Ok(response) => {
                    let whole = collect(response, take).await.map_err(|cause| self.lost(&cause))?;
                    self.shared.pool.keep(connection);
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

    async fn connect<B>(&self) -> Result<SendRequest<B>, Error>
    where
        B: Body<Data = Bytes, Error: Into<Box<dyn StdError + Send + Sync>>> + Send + 'static,
    {
        let address = self.address();
        let unreachable = |cause: &dyn StdError| {
            Error::unavailable(format!(
                "cannot connect to {address} ({cause}): check the URL, and that the replica runs"
            ))
        };
        let stream =
            address.connect(self.shared.access.tls()).await.map_err(|cause| unreachable(&cause))?;
        let (sender, driver) =
            handshake(TokioIo::new(stream)).await.map_err(|cause| unreachable(&cause))?;
        tokio::spawn(driver);
        Ok(sender)
    }

    fn sign<B>(&self, mut request: http::Request<B>) -> http::Request<B> {
        let headers = request.headers_mut();
        headers.insert(HOST, self.shared.host.clone());
        headers.extend(self.headers.iter().cloned());
        if let Some(authorization) = &self.shared.access.authorization {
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

async fn collect(
    response: Response<Incoming>,
    mut take: impl FnMut(&mut BytesMut),
) -> hyper::Result<Response<Bytes>> {
    let (head, mut chunks) = response.into_parts();
    let mut body = BytesMut::new();
    while let Some(frame) = chunks.frame().await {
        body.extend_from_slice(&frame?.into_data().unwrap_or_default());
        if head.status.is_success() {
            take(&mut body);
        }
    }
    Ok(Response::from_parts(head, body.freeze()))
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
