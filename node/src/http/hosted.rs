//! The handlers of transactions in several requests.

use axum::response::Response;
use xashard_client::Error;
use xashard_client::wire::NextOps;

use super::admitted::Admitted;
use super::body::OP_BYTES;
use super::handlers::respond;
use super::json::NoFields;

pub async fn begin(mut admitted: Admitted) -> Response {
    let beginning = async {
        let (begin, _) = admitted.read(|_| 0).await?;
        let hosted = &admitted.state.server.dispatcher.hosted;
        hosted.begin(&begin, &admitted.requester).await
    };
    let served = beginning.await;
    respond(admitted, served).await
}

pub async fn run(mut admitted: Admitted) -> Response {
    let running = async {
        let (next, _share) = admitted.read(|next: &NextOps| next.ops.len() * OP_BYTES).await?;
        let hosted = &admitted.state.server.dispatcher.hosted;
        hosted.run(&admitted.parameters.id()?, next.ops, &admitted.requester).await
    };
    let served = running.await;
    respond(admitted, served).await
}

pub async fn commit(mut admitted: Admitted) -> Response {
    let committing = async {
        read_nothing(&mut admitted).await?;
        let hosted = &admitted.state.server.dispatcher.hosted;
        hosted.commit(&admitted.parameters.id()?, &admitted.requester).await
    };
    let served = committing.await;
    respond(admitted, served).await
}

pub async fn rollback(mut admitted: Admitted) -> Response {
    let rolling_back = async {
        read_nothing(&mut admitted).await?;
        let hosted = &admitted.state.server.dispatcher.hosted;
        hosted.rollback(&admitted.parameters.id()?, &admitted.requester).await
    };
    let served = rolling_back.await;
    respond(admitted, served).await
}

async fn read_nothing(admitted: &mut Admitted) -> Result<(), Error> {
    admitted.read_urgent(|NoFields {}| 0).await.map(drop)
}
