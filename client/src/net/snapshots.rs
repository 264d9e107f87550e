//! The calls that take and release a snapshot.

use std::time::Duration;

use http::Method;

use super::encoded::{Encoded, escape};
use super::{Client, Endpoint};
use crate::wire::{Answer, NewSnapshot, Snapshot};
use crate::{Error, Json};

/// A replica tries a few times, and waits for each shard's primary.
const TAKING: Duration = Duration::from_secs(30);

impl Endpoint {
    /// Takes a snapshot. Read at it with [`Extras::at`](crate::wire::Extras::at).
    pub async fn snapshot(&self, new: &NewSnapshot) -> Result<Snapshot, Error> {
        Json::try_from(self.follow(take(new)).await.0?)?.to()
    }

    /// Ends a snapshot before its time, which spares the shards' memory.
    pub async fn release_snapshot(&self, token: &str) -> Result<(), Error> {
        self.follow(release(token)).await.0.map(drop)
    }
}

impl Client {
    /// As [`Endpoint::snapshot`], through any replica of `shard`. Read at it with
    /// [`Coordinator::read_at`](crate::Coordinator::read_at).
    pub async fn snapshot(&self, shard: &str, new: &NewSnapshot) -> Result<Snapshot, Error> {
        Json::try_from(self.send(shard, &take(new)).await?)?.to()
    }

    /// As [`Endpoint::release_snapshot`].
    pub async fn release_snapshot(&self, shard: &str, token: &str) -> Result<(), Error> {
        self.send(shard, &release(token)).await.map(drop)
    }
}

fn take(new: &NewSnapshot) -> Encoded {
    let mut encoded = harmless(Encoded::post::<Json>("/v1/snapshots", new));
    encoded.wait = TAKING;
    encoded
}

fn release(token: &str) -> Encoded {
    harmless(Encoded::bare::<Answer>(Method::DELETE, format!("/v1/snapshots/{}", escape(token))))
}

fn harmless(mut encoded: Encoded) -> Encoded {
    (encoded.only_reads, encoded.novelty) = (true, Some("a snapshot"));
    encoded
}
