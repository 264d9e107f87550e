//! The id of a hosted transaction. It holds all that a later primary needs to find the outcome.

use std::fmt;
use std::str::FromStr;

use xashard_client::wire::Home;
use xashard_client::{Error, Gtrid, Secret};

/// It has the secret and not the gtrid, which lists of branches show to others.
#[derive(Clone)]
pub struct TransactionId {
    pub home: Home,
    pub begun_ms: u64,
    pub secret: Secret,
}

impl TransactionId {
    pub fn gtrid(&self) -> Gtrid {
        Gtrid::begin(self.begun_ms, &self.secret)
    }
}

impl fmt::Display for TransactionId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { home: Home { shard, uid }, begun_ms, secret } = self;
        write!(formatter, "{shard}_{uid}_{begun_ms:012x}_{secret}")
    }
}

impl FromStr for TransactionId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let [shard, uid, begun_ms, secret] =
                Vec::from_iter(text.splitn(4, '_')).try_into().ok()?;
            u64::from_str_radix(uid, 16).ok()?;
            Some(Self {
                home: Home { shard: shard.into(), uid: uid.into() },
                begun_ms: u64::from_str_radix(begun_ms, 16).ok()?,
                secret: secret.parse().ok()?,
            })
        };
        parse().ok_or_else(|| {
            Error::invalid("that is no transaction's id: give the `id` that POST /v1/transactions/begin answered with")
        })
    }
}
