//! The name of one event in one shard's binlog.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::Error;
use crate::text::as_text;

/// `<shard uid>:<event number>`.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Gtid {
    pub uid: Arc<str>,
    pub event: u64,
}

impl fmt::Display for Gtid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.uid, self.event)
    }
}

impl FromStr for Gtid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.rsplit_once(':')
            .filter(|(uid, _)| (1..=64).contains(&uid.len()))
            .and_then(|(uid, event)| Some(Self { uid: uid.into(), event: event.parse().ok()? }))
            .ok_or_else(|| Error::invalid("a GTID is <shard uid>:<number>: copy it from an answer"))
    }
}

as_text!(Gtid, "5f0c2a9e71d3b846:17");
