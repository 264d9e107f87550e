//! The name of a transaction, and the secret that proves who began it.
//!
//! A coordinator's gtrid is `t-<milliseconds>-<hash of its secret>`, in hex. The time orders
//! decisions, so that old ones can be dropped. The hash lets a shard tell the coordinator from
//! others who hold the same token and have seen the gtrid in a list.

use std::fmt;
use std::str::FromStr;

use ring::digest::{SHA256, digest};
use ring::rand::{SystemRandom, generate};

use crate::text::{Hex, as_text, from_hex};
use crate::xid::{read_part, write_part};
use crate::{Error, Xid};

const LATEST_MS: u64 = (1 << 48) - 1;

/// The part of an XID that all branches of a transaction share.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Gtrid(pub(crate) Box<[u8]>);

impl Gtrid {
    pub fn new(bytes: &[u8]) -> Result<Self, Error> {
        Ok(Xid::new(bytes, &[], 1)?.gtrid())
    }

    /// The gtrid of a transaction that the holder of `secret` begins at `now_ms`.
    pub fn begin(now_ms: u64, secret: &Secret) -> Self {
        let hash = digest(&SHA256, &secret.0);
        Self(
            format!("t-{:012x}-{}", now_ms.min(LATEST_MS), Hex(&hash.as_ref()[..16]))
                .into_bytes()
                .into(),
        )
    }

    /// When a coordinator began it, by that coordinator's clock. `None` for any other gtrid.
    pub fn begun_ms(&self) -> Option<u64> {
        let (time, hash) = str::from_utf8(&self.0).ok()?.strip_prefix("t-")?.split_once('-')?;
        let is_hex = |text: &str, digits: usize| {
            text.len() == digits
                && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        u64::from_str_radix(time, 16).ok().filter(|_| is_hex(time, 12) && is_hex(hash, 32))
    }

    pub fn was_begun_with(&self, secret: &Secret) -> bool {
        self.begun_ms().is_some_and(|begun_ms| *self == Self::begin(begun_ms, secret))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Gtrid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_part(&self.0, formatter)
    }
}

impl FromStr for Gtrid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::new(&read_part(text)?)
    }
}

as_text!(Gtrid, "order-17");

/// Known only to a transaction's coordinator, until it sends the outcome.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Secret(pub [u8; 16]);

impl Secret {
    pub fn random() -> Self {
        Self(
            generate(&SystemRandom::new()).expect("the system has a source of randomness").expose(),
        )
    }
}

impl fmt::Display for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        Hex(&self.0).fmt(formatter)
    }
}

impl FromStr for Secret {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bytes = from_hex(text.as_bytes()).and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or_else(|| Error::invalid("a secret is 32 hex digits"))
    }
}

as_text!(Secret, "000102030405060708090a0b0c0d0e0f");
