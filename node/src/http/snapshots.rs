//! The requests that take, read and release snapshots.

use axum::response::Response;
use serde::Deserialize;
use utoipa::ToSchema;
use xashard_client::wire::{Extras, FullOp, FullTransact, OpFields, Request};

use super::admitted::Admitted;
use super::handlers::respond;
use super::json::NoFields;

/// The body of `POST /v1/transactions`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = "an object")]
#[schema(as = Transact)]
pub struct TransactBody {
    #[schema(value_type = Vec<OpFields>)]
    ops: Vec<FullOp>,
    lock_wait_ms: Option<u64>,
    /// For ops that only read: `true` for a snapshot of their own, or a snapshot's token.
    snapshot: Option<SnapshotField>,
}

#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "`snapshot` must be true, false or a snapshot's token")]
enum SnapshotField {
    IsWanted(bool),
    Token(String),
}

impl TransactBody {
    pub fn split(self) -> (Request, Extras) {
        let (transact, scans) = FullTransact::new(self.ops, self.lock_wait_ms).split();
        let extras = match (self.snapshot, Extras::from(scans)) {
            (Some(SnapshotField::Token(token)), extras) => extras.at(token),
            (Some(SnapshotField::IsWanted(true)), extras) => extras.at_own_snapshot(),
            (_, extras) => extras,
        };
        (Request::Transact(transact), extras)
    }
}

pub async fn take(mut admitted: Admitted) -> Response {
    let taking = async {
        let (asked, _share) = admitted.read(|_| 0).await?;
        admitted.state.server.dispatcher.snapshots.take(asked, &admitted.requester).await
    };
    let served = taking.await.into();
    respond(admitted, Ok(served)).await
}

pub async fn release(mut admitted: Admitted) -> Response {
    let releasing = async {
        admitted.read(|NoFields {}| 0).await?;
        let snapshots = &admitted.state.server.dispatcher.snapshots;
        snapshots.release(admitted.parameters.id()?, &admitted.requester).await
    };
    let served = releasing.await.into();
    respond(admitted, Ok(served)).await
}
