//! The extractor that makes every check which needs no body.

use std::fmt::Display;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use axum::response::Response;
use http::header::CONTENT_ENCODING;
use http::request::Parts;
use xashard_client::limits::REQUEST_BYTES;
use xashard_client::wire::Reply;
use xashard_client::{Code, Error, SHARD_HEADER};

use super::body::{BodyLimit, no_room};
use super::connection::Connection;
use super::parameters::Parameters;
use super::route::Route;
use super::server::Server;
use super::{etag, response};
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
            let requester = Requester { conditions, sender };
            Ok(Self { state: state.clone(), connection, requester, parameters, body })
        });
        checked.map_err(|error| state.refuse(sender, &error))
    }
}

impl Admitted {
    /// Counts and sends the error, if that is what a handler came to.
    pub fn conclude(&self, result: Result<Response, Error>) -> Response {
        result.unwrap_or_else(|error| self.state.refuse(self.requester.sender, &error))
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
        let authority = match &self.server.credentials.borrow().tokens {
            Some(tokens) => tokens.authorize(headers, needed)?,
            None => self.server.browsers.check(headers).map(|()| Authority::Admin)?,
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
        Ok(Conditions {
            precondition: etag::precondition(&self.route, headers)?,
            ..authority.into()
        })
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
