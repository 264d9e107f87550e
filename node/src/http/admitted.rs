//! The extractor that makes every check which needs no body.

use std::fmt::Display;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use axum::response::Response;
use http::HeaderMap;
use http::header::{AUTHORIZATION, CONTENT_ENCODING};
use http::request::Parts;
use serde::de::DeserializeOwned;
use xashard_client::limits::{IDEMPOTENCY_KEY_BYTES, REQUEST_BYTES};
use xashard_client::wire::Reply;
use xashard_client::{Code, Error, IDEMPOTENCY_HEADER, SHARD_HEADER};

use super::body::{BodyLimit, no_room};
use super::connection::Connection;
use super::json::read_fields;
use super::parameters::Parameters;
use super::route::{Repeats, Route};
use super::server::Server;
use super::{etag, response};
use crate::budget::Share;
use crate::format::Level;
use crate::routing::{Requester, Sender};
use crate::txn::{Authority, Conditions};

pub const REQUEST_LIMIT: BodyLimit = BodyLimit {
    bytes: REQUEST_BYTES,
    refusal: || {
        Error::too_large("the request is larger than the limit of 16 MiB: send fewer ops at a time")
    },
};

/// axum's state: one for each route.
pub struct RouteState {
    pub server: Arc<Server>,
    pub route: Route,
}

/// A request under `/v1/` whose sender may use its route.
pub struct Admitted {
    pub state: Arc<RouteState>,
    pub connection: Arc<Connection>,
    pub requester: Requester,
    pub parameters: Parameters,
    pub idempotency_key: Option<String>,
    pub body: Body,
}

impl FromRequest<Arc<RouteState>> for Admitted {
    type Rejection = Response;

    async fn from_request(request: Request, state: &Arc<RouteState>) -> Result<Self, Response> {
        let (mut head, body) = request.into_parts();
        let connection = head.extensions.remove().expect("the listener adds the connection");
        let sender = Sender::of(&head.headers);
        let checked = state.check(&head).and_then(|conditions| {
            let parameters = Parameters::new(head.uri.clone(), state.route.query)?;
            let idempotency_key = idempotency_key(&state.route, &head.headers)?;
            let own_shard = state.server.dispatcher.shard();
            // At level 1 the primary may be of a release that refuses to be told its own name.
            let has_slots =
                || state.server.dispatcher.handle().routing_state().borrow().level > Level::ONE;
            let named_shard =
                parameters.shard().filter(|it| *it != own_shard || has_slots()).map(str::to_owned);
            let requester = Requester {
                other_shard: named_shard.clone().filter(|it| it != own_shard),
                named_shard,
                limited_token: conditions
                    .grant
                    .as_ref()
                    .and_then(|_| head.headers.remove(AUTHORIZATION)),
                conditions,
                sender,
            };
            Ok(Self {
                state: state.clone(),
                connection,
                requester,
                parameters,
                idempotency_key,
                body,
            })
        });
        checked.map_err(|error| state.refuse(sender, &error))
    }
}

impl Admitted {
    /// Counts and sends the error, if that is what a handler came to.
    pub fn conclude(&self, result: Result<Response, Error>) -> Response {
        result.unwrap_or_else(|error| self.state.refuse(self.requester.sender, &error))
    }

    /// For a body of known fields, which take `more_bytes` beyond its length. It is refused if the
    /// replica has no room for new work. Keep the share for as long as the fields.
    pub async fn read<B: DeserializeOwned + Send + 'static>(
        &mut self,
        more_bytes: fn(&B) -> usize,
    ) -> Result<(B, Option<Share>), Error> {
        let (fields, share) = self.read_urgent(more_bytes).await?;
        self.check_room(share.is_some()).map(|()| (fields, share))
    }

    /// As [`Self::read`], for a request that frees locks.
    pub async fn read_urgent<B: DeserializeOwned + Send + 'static>(
        &mut self,
        more_bytes: fn(&B) -> usize,
    ) -> Result<(B, Option<Share>), Error> {
        let parse = move |body: &[u8]| {
            let fields = read_fields(body)?;
            let bytes = more_bytes(&fields);
            Ok((fields, bytes))
        };
        self.state.server.bodies.read(&mut self.body, REQUEST_LIMIT, &self.connection, parse).await
    }

    /// Whether the replica can take new work, and not only what is urgent.
    pub fn check_room(&self, body_fits: bool) -> Result<(), Error> {
        if self.connection.surplus {
            return Err(Error::overloaded(format!(
                "the replica is at its limit of {} connections: close idle ones, or try again",
                self.state.server.limits.max_connections
            )));
        }
        if body_fits { Ok(()) } else { Err(no_room()) }
    }
}

impl RouteState {
    fn check(&self, Parts { headers, .. }: &Parts) -> Result<Conditions, Error> {
        let needed = self.route.needs().unwrap_or(Authority::Admin);
        let conditions = match &self.server.credentials.borrow().tokens {
            Some(tokens) => tokens.authorize(headers, needed)?,
            None => self.server.browsers.check(headers).map(|()| Authority::Admin.into())?,
        };
        let shard = self.server.dispatcher.shard();
        if let Some(meant) = headers.get(SHARD_HEADER).filter(|meant| *meant != shard) {
            return Err(Error::unavailable(format!(
                "this is a replica of shard {shard}, not of {meant:?}: check the URL"
            )));
        }
        if let Some(coding) = headers.get(CONTENT_ENCODING).filter(|it| *it != "identity") {
            return Err(Error::invalid(format!(
                "the Content-Encoding {coding:?} is not supported: send the body uncompressed"
            )));
        }
        Ok(Conditions { precondition: etag::precondition(&self.route, headers)?, ..conditions })
    }

    fn refuse(&self, sender: Sender, error: &Error) -> Response {
        self.count(None::<&str>, sender, Err(error));
        response::failure(error)
    }

    /// Logs no key, value or message: any of them may hold a user's data.
    pub fn count(&self, xid: Option<impl Display>, sender: Sender, result: Result<&Reply, &Error>) {
        let (code, gtid) = match result {
            Ok(Reply::Answer(answer)) => (answer.code, answer.gtid.as_ref()),
            Ok(_) => (Code::Ok, None),
            Err(error) => (error.code, None),
        };
        if sender != Sender::Replica {
            self.server.metrics.count_answer(code);
        }
        let (xid, gtid) = (xid.map(tracing::field::display), gtid.map(tracing::field::display));
        tracing::debug!(route = self.route.name, xid, gtid, %code, "answered");
    }
}

fn idempotency_key(route: &Route, headers: &HeaderMap) -> Result<Option<String>, Error> {
    let mut given = headers.get_all(IDEMPOTENCY_HEADER).iter();
    let Some(key) = given.next().filter(|_| route.repeats != Repeats::KeyIgnored) else {
        return Ok(None);
    };
    let why = match key.to_str().map(str::trim) {
        _ if route.repeats == Repeats::KeyRefused => {
            "would not keep these ops from running twice: leave it out, and roll back if their answer is lost"
        }
        _ if given.next().is_some() => "is given twice: give it once",
        Ok("") => "is empty: give a text that is unique to the request, such as a UUID",
        Ok(key) if key.len() <= IDEMPOTENCY_KEY_BYTES => return Ok(Some(key.into())),
        Ok(_) => "is longer than the limit of 255 bytes: give a hash of it",
        Err(_) => "is not ASCII: encode it, or give a hash of it",
    };
    Err(Error::invalid(format!("the Idempotency-Key {why}")))
}
