//! Answers one request: finds its route, checks who asks, and does what the route says.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use http::header::{ALLOW, CONNECTION, CONTENT_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use hyper::body::{Body, Incoming};
use tokio::time::{Instant, sleep};
use xashard_client::wire::{Directory, Reply, Request};
use xashard_client::{Code, Error, SHARD_HEADER};

use super::body::{BodyLimit, discard};
use super::connection::Connection;
use super::response::{self, JSON, Response, TEXT};
use super::route::{Action, Route};
use super::target::Target;
use super::{backup, batch, openapi, peer, routes};
use crate::budget::{Budget, Share};
use crate::metrics::Metrics;
use crate::routing::{Caller, Sender, Service};
use crate::security::{BrowserGuard, LiveCredentials};
use crate::txn::Authority;

/// Long enough for a client that is between two requests to send the second.
const NEXT_REQUEST_WAIT: Duration = Duration::from_millis(100);

#[derive(clap::Args, Clone)]
pub struct Limits {
    /// Connections served at once; further ones are answered 429
    #[arg(long, env = "XASHARD_MAX_CONNECTIONS", default_value_t = 4096, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections: u32,
    /// Bytes of large request bodies held at once; further ones are answered 429
    #[arg(long, env = "XASHARD_MAX_BUFFERED_BYTES", default_value_t = 64 << 20)]
    pub max_buffered_bytes: usize,
    /// Time for a client to send its first request, or a body; it may idle three times as long
    #[arg(long, env = "XASHARD_READ_TIMEOUT_SECONDS", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    pub read_timeout_seconds: u32,
}

impl Limits {
    pub(super) fn read_timeout(&self) -> Duration {
        Duration::from_secs(self.read_timeout_seconds.into())
    }
}

pub struct Server {
    pub(super) service: Service,
    pub(super) credentials: LiveCredentials,
    pub(super) limits: Limits,
    browsers: BrowserGuard,
    metrics: Arc<Metrics>,
    budget: Budget,
    stopping: AtomicBool,
    /// Each request holds a clone for as long as it lives, however it ends.
    pub(super) in_flight: Arc<()>,
}

impl Server {
    pub fn new(
        service: Service,
        credentials: LiveCredentials,
        browsers: BrowserGuard,
        metrics: Arc<Metrics>,
        limits: Limits,
    ) -> Self {
        let budget = Budget::new(limits.max_buffered_bytes);
        let (stopping, in_flight) = Default::default();
        Self { service, credentials, limits, browsers, metrics, budget, stopping, in_flight }
    }

    /// Lets requests finish, for up to `limit`. Each answer now tells its client to close the
    /// connection, so that none sends a request into one that is about to break.
    pub async fn drain(&self, limit: Duration) {
        self.stopping.store(true, Relaxed);
        sleep(NEXT_REQUEST_WAIT).await;
        self.await_answers(limit).await;
    }

    pub async fn await_answers(&self, limit: Duration) {
        let deadline = Instant::now() + limit;
        while Arc::strong_count(&self.in_flight) > 1 && Instant::now() < deadline {
            sleep(Duration::from_millis(10)).await;
        }
    }

    pub(super) async fn respond(
        self: &Arc<Self>,
        request: http::Request<Incoming>,
        connection: &Arc<Connection>,
    ) -> Response {
        let _in_flight = self.in_flight.clone();
        let (head, mut body) = request.into_parts();
        let found = routes::at_path(head.uri.path()).find(|(route, _)| takes(route, &head.method));
        let mut response = match found {
            None => no_route(&head),
            Some((route, target)) => {
                let followed = self.follow(route, target, &head, &mut body, connection).await;
                followed.unwrap_or_else(|error| {
                    if route.needs().is_some() {
                        self.count(
                            route.name,
                            xid_in(&head),
                            Sender::of(&head.headers),
                            Err(&error),
                        );
                    }
                    response::failure(&error)
                })
            }
        };
        let unread = !response.status().is_success() && !body.is_end_stream();
        if unread {
            discard(body);
        }
        let last = unread || connection.surplus || self.stopping.load(Relaxed);
        if last && !response.status().is_informational() {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        connection.await_client();
        response
    }

    async fn follow(
        self: &Arc<Self>,
        route: &Route,
        mut target: Target<'_>,
        head: &Parts,
        body: &mut Incoming,
        connection: &Arc<Connection>,
    ) -> Result<Response, Error> {
        let caller = self.admit(route, head, connection)?;
        target.read_query(head.uri.query().unwrap_or_default(), route.query)?;
        connection.work();
        match &route.action {
            Action::Call { parse, limit, .. } => {
                let (request, _share) =
                    self.read_body(body, *limit, connection, |body| parse(&target, body)).await?;
                Ok(self.call(route, head, request, caller).await)
            }
            Action::Batch => Box::pin(batch::answer(self, caller, body, connection)).await,
            Action::Directory => Ok(response::json(&Directory::from(
                (*self.service.handle().routing_state().borrow().directory).clone(),
            ))),
            Action::Backup => Box::pin(backup::send(&self.service, caller, connection)).await,
            Action::Restore => {
                let replicas = target.number("replicas")?.unwrap_or(1);
                Box::pin(backup::restore(self.service.handle(), replicas, body, connection)).await
            }
            Action::Peer => peer::accept(self.service.handle(), head, connection),
            Action::Health => Ok(response::typed(TEXT, "ok\n")),
            Action::Readiness => self.readiness(),
            Action::Metrics => {
                let status = Box::pin(self.service.status()).await?;
                Ok(response::typed(prometheus::TEXT_FORMAT, self.metrics.render(&status)))
            }
            Action::OpenApi => Ok(response::typed(JSON, format!("{:#}\n", openapi::document()))),
            Action::Page { content_type, text } => Ok(response::page(content_type, text)),
        }
    }

    /// Everything that can refuse a request before its body is read.
    fn admit(&self, route: &Route, head: &Parts, connection: &Connection) -> Result<Caller, Error> {
        let sender = Sender::of(&head.headers);
        let Some(needed) = route.needs() else {
            return Ok(Caller { authority: Authority::Application, sender });
        };
        let authority = match &self.credentials.borrow().tokens {
            Some(tokens) => tokens.authorize(&head.headers, needed)?,
            None => self.browsers.check(&head.headers).map(|()| Authority::Admin)?,
        };
        if connection.surplus && !matches!(route.action, Action::Peer) {
            return Err(Error::overloaded(format!(
                "the replica is at its limit of {} connections: close idle ones, or try again",
                self.limits.max_connections
            )));
        }
        let shard = self.service.shard();
        if let Some(meant) = head.headers.get(SHARD_HEADER).filter(|meant| *meant != shard) {
            return Err(Error::unavailable(format!(
                "this is a replica of shard {shard}, not of {meant:?}: check the URL"
            )));
        }
        if let Some(coding) = head.headers.get(CONTENT_ENCODING).filter(|it| *it != "identity") {
            return Err(Error::invalid(format!(
                "the Content-Encoding {coding:?} is not supported: send the body uncompressed"
            )));
        }
        Ok(Caller { authority, sender })
    }

    /// Keep the share for as long as what was parsed is held.
    pub(super) async fn read_body<T>(
        &self,
        body: &mut Incoming,
        limit: BodyLimit,
        connection: &Connection,
        parse: impl FnOnce(&[u8]) -> Result<T, Error>,
    ) -> Result<(T, Share), Error> {
        let mut share = self.budget.charge(0);
        connection.await_body();
        let parsed = parse(&share.read(body, limit).await?)?;
        connection.work();
        Ok((parsed, share))
    }

    async fn call(
        &self,
        route: &Route,
        head: &Parts,
        request: Request,
        caller: Caller,
    ) -> Response {
        let served = self.service.answer(request, caller).await;
        self.count(route.name, xid_in(head), caller.sender, served.result.as_ref());
        let response = served.result.as_ref().map_or_else(response::failure, response::json);
        response::forwarded(response, served.primary_url)
    }

    /// Logs no key, value or message: any of them may hold a user's data.
    pub(super) fn count(
        &self,
        route: &str,
        xid: Option<impl Display>,
        sender: Sender,
        result: Result<&Reply, &Error>,
    ) {
        let (code, gtid) = match result {
            Ok(Reply::Answer(answer)) => (answer.code, answer.gtid.as_ref()),
            Ok(_) => (Code::Ok, None),
            Err(error) => (error.code, None),
        };
        if sender != Sender::Replica {
            self.metrics.count_answer(code);
        }
        let (xid, gtid) = (xid.map(tracing::field::display), gtid.map(tracing::field::display));
        tracing::debug!(route, xid, gtid, %code, "answered");
    }

    fn readiness(&self) -> Result<Response, Error> {
        if self.stopping.load(Relaxed) || !self.service.handle().routing_state().borrow().ready {
            return Err(Error::unavailable(
                "the replica is blank, catching up, stopping or without a primary: see /v1/status",
            ));
        }
        Ok(response::typed(TEXT, "ok\n"))
    }
}

fn xid_in(head: &Parts) -> Option<&str> {
    head.uri.path().strip_prefix("/v1/xa/")?.split('/').next()
}

fn takes(route: &Route, method: &Method) -> bool {
    route.method == method || (method == Method::HEAD && route.needs().is_none())
}

fn no_route(head: &Parts) -> Response {
    let (method, path) = (&head.method, head.uri.path());
    let methods: Vec<&str> =
        routes::at_path(path).map(|(route, _)| route.method.as_str()).collect();
    if methods.is_empty() {
        let message = format!("there is no route {path}: /openapi.json lists them all");
        return response::failure(&Error::new(Code::NotFound, message));
    }
    let allowed = methods.join(", ");
    let mut response =
        response::failure(&Error::invalid(format!("{path} does not take {method}: use {allowed}")));
    *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
    response.headers_mut().insert(ALLOW, allowed.parse().expect("methods fit in a header"));
    response
}
