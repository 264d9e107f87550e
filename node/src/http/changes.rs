//! Streams the feed.

use std::convert::Infallible;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures::stream;
use http::StatusCode;
use xashard_client::Code;

use super::admitted::Admitted;
use super::response::{self, JSON_LINES};
use crate::feed::Filter;

pub async fn send(admitted: Admitted) -> Response {
    let (server, connection) = (admitted.state.server.clone(), admitted.connection.clone());
    let (parameters, grant) =
        (admitted.parameters.clone(), admitted.requester.conditions.grant.clone());
    let filter = Filter { table: parameters.text("table").map(str::to_owned), grant };
    // When they change the feed ends. The reader comes back, and its token is checked again.
    let mut credentials = server.credentials.clone();
    credentials.mark_unchanged();
    let started = match admitted.check_room(true) {
        Ok(()) => server.dispatcher.feeds.start(parameters.text("after"), filter).await,
        Err(error) => Err(error),
    };
    let mut lines = match started {
        Ok(lines) => lines,
        Err(error) if error.code == Code::Timeout => {
            return (StatusCode::GONE, admitted.conclude(Err(error))).into_response();
        }
        Err(error) => return admitted.conclude(Err(error)),
    };
    let reading = server.metrics.feed_reader();
    let chunks = stream::poll_fn(move |context| {
        let _until_the_reader_goes = &reading;
        connection.await_client();
        let goes_on =
            |_: &_| !server.is_stopping() && !credentials.has_changed().unwrap_or_default();
        lines.poll_recv(context).map(|chunk| chunk.filter(goes_on).map(Ok::<_, Infallible>))
    });
    response::typed(JSON_LINES, Body::from_stream(chunks))
}
