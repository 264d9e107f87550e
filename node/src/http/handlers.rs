//! The handlers of the routes that answer at once with one body.

use std::sync::{Arc, LazyLock};

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};
use xashard_client::wire::{Directory, Extras, Reply, Request};
use xashard_client::{Code, Error};

use super::admitted::{Admitted, RouteState};
use super::body::{BodyLimit, OP_BYTES};
use super::connection::Connection;
use super::parameters::Parameters;
use super::response::{self, JSON, TEXT};
use super::{etag, openapi};
use crate::routing::Served;
use crate::txn::Keyed;

const PAGE_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'; base-uri 'none'";

pub type Parse = Arc<dyn Fn(&Parameters, &[u8]) -> Result<(Request, Extras), Error> + Send + Sync>;

/// Every route that is one [`Request`].
pub async fn call(mut admitted: Admitted, parse: Parse, limit: BodyLimit) -> Response {
    let Admitted { state, connection, parameters, body, .. } = &mut admitted;
    let parameters = parameters.clone();
    let parse = move |body: &[u8]| {
        let (request, Extras { scans, snapshot, sharded, .. }) = parse(&parameters, body)?;
        let (snapshot, bytes) = (parameters.snapshot(snapshot)?, request.ops().len() * OP_BYTES);
        Ok(((request, scans, snapshot, sharded), bytes))
    };
    let ((request, scans, snapshot, sharded), share) =
        match state.server.bodies.read(body, limit, connection, parse).await {
            Ok(read) => read,
            Err(error) => return admitted.conclude(Err(error)),
        };
    // Who ends a branch by hand looks at it first, and these two never wait for a lock.
    let is_urgent =
        request.frees_locks() || matches!(request, Request::Status | Request::Inspect(_));
    if !is_urgent && let Err(error) = admitted.check_room(share.is_some()) {
        return admitted.conclude(Err(error));
    }

    let Admitted { state, connection, mut requester, parameters, idempotency_key, .. } = admitted;
    (requester.conditions.scans, requester.conditions.snapshot) = (scans, snapshot);
    requester.conditions.sharded = sharded;
    if let Some(key) = idempotency_key {
        let shard = requester.other_shard.as_deref().unwrap_or(state.server.dispatcher.shard());
        requester.conditions.keyed =
            Some(Box::new(Keyed::new(key, &request, &requester.conditions, shard)));
    }
    let Served { result, primary_url, share } =
        state.server.dispatcher.answer(request, &requester).await;
    state.count(parameters.xid_text(), requester.sender, result.as_ref());
    let precondition = requester.conditions.precondition.as_deref();
    let (tag, instead) = match &result {
        Ok(Reply::Json(value)) => Some(etag::judge_read(value, precondition)).unzip(),
        _ => (None, None),
    };
    let response = match (result, instead.flatten()) {
        (_, Some(instead)) => instead,
        (Ok(Reply::Status(status)), None) => {
            response::json(&state.server.dispatcher.levels.add_to(status))
        }
        (Ok(reply), None) => {
            response::typed(JSON, state.server.answers.encode([reply], share, &connection).await)
        }
        (Err(error), None) if error.code == Code::Integrity && precondition.is_some() => {
            etag::failed(&error)
        }
        // A read at a snapshot waits for nothing, so this code has only that one cause.
        (Err(error), None) if error.code == Code::Timeout && snapshot.is_some() => {
            (StatusCode::GONE, response::failure(&error)).into_response()
        }
        (Err(error), None) => response::failure(&error),
    };
    response::forwarded((tag, response).into_response(), primary_url)
}

/// Counts and sends what another handler came to.
pub async fn respond(admitted: Admitted, served: Result<Served, Error>) -> Response {
    let Admitted { state, connection, requester, .. } = admitted;
    let served = served.unwrap_or_else(|error| Err(error).into());
    state.count(None::<&str>, requester.sender, served.result.as_ref());
    send(&state, &connection, served).await
}

/// It is not counted among the answers: primaries ask for it by themselves.
pub async fn waits(Admitted { state, connection, requester, .. }: Admitted) -> Response {
    let served = state.server.dispatcher.waits(&requester).await;
    send(&state, &connection, served).await
}

/// It is not counted among the answers: the request that it serves is.
pub async fn inquiry(mut admitted: Admitted) -> Response {
    let served = match admitted.read(|_| 0).await {
        Ok((inquiry, _share)) => {
            admitted.state.server.dispatcher.inquire(inquiry, &admitted.requester).await
        }
        Err(error) => Err(error).into(),
    };
    send(&admitted.state, &admitted.connection, served).await
}

async fn send(state: &RouteState, connection: &Arc<Connection>, served: Served) -> Response {
    let Served { result, primary_url, share } = served;
    let response = match result {
        Ok(reply) => {
            response::typed(JSON, state.server.answers.encode([reply], share, connection).await)
        }
        Err(error) => response::failure(&error),
    };
    response::forwarded(response, primary_url)
}

pub async fn directory(Admitted { state, connection, .. }: Admitted) -> Response {
    let directory = state.server.dispatcher.handle().routing_state().borrow().directory.clone();
    let directory = Directory::from((*directory).clone());
    response::typed(JSON, state.server.answers.encode([directory], None, &connection).await)
}

pub async fn slots(admitted: Admitted) -> Response {
    let slots = admitted.state.server.dispatcher.slots().await.map(|mut slots| {
        let grant = admitted.requester.conditions.grant.as_ref();
        slots.tables.retain(|table| grant.is_none_or(|grant| grant.covers(table)));
        response::json(&slots)
    });
    admitted.conclude(slots)
}

pub async fn health() -> &'static str {
    "ok\n"
}

pub async fn readiness(State(state): State<Arc<RouteState>>) -> Response {
    let server = &state.server;
    if server.is_stopping() || !server.dispatcher.handle().routing_state().borrow().ready {
        return response::failure(&Error::unavailable(
            "the replica is blank, catching up, stopping or without a primary: see /v1/status",
        ));
    }
    response::typed(TEXT, "ok\n")
}

pub async fn metrics(State(state): State<Arc<RouteState>>) -> Response {
    match state.server.dispatcher.status().await {
        Ok(status) => {
            let status = state.server.dispatcher.levels.add_to(status);
            let layout = state.server.dispatcher.handle().routing_state().borrow().layout.clone();
            response::typed(prometheus::TEXT_FORMAT, state.server.metrics.render(&status, &layout))
        }
        Err(error) => response::failure(&error),
    }
}

pub async fn document() -> Response {
    static DOCUMENT: LazyLock<String> = LazyLock::new(|| format!("{:#}\n", openapi::document()));
    response::typed(JSON, DOCUMENT.as_str())
}

/// The layer on the status page's files.
pub async fn confine_page(page: Response) -> impl IntoResponse {
    ([(CONTENT_SECURITY_POLICY, PAGE_POLICY), (X_CONTENT_TYPE_OPTIONS, "nosniff")], page)
}
