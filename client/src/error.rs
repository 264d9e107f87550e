//! The codes of answers, and the one error type.

use std::fmt;
use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Gtrid;
use crate::wire::{Home, Outcome};

const MESSAGE_BYTES: usize = 1 << 10;

/// The XA return code of an answer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub enum Code {
    #[default]
    #[serde(rename = "XA_OK")]
    Ok,
    #[serde(rename = "XA_RDONLY")]
    ReadOnly,
    #[serde(rename = "XAER_INVAL")]
    Invalid,
    #[serde(rename = "UNAUTHORIZED")]
    Unauthorized,
    #[serde(rename = "FORBIDDEN")]
    Forbidden,
    #[serde(rename = "XAER_NOTA")]
    NoBranch,
    #[serde(rename = "NOT_FOUND")]
    NotFound,
    #[serde(rename = "XAER_PROTO")]
    Protocol,
    #[serde(rename = "XAER_DUPID")]
    Duplicate,
    #[serde(rename = "XA_RBINTEGRITY")]
    Integrity,
    #[serde(rename = "XA_RBDEADLOCK")]
    Deadlock,
    #[serde(rename = "XA_RBTIMEOUT")]
    Timeout,
    #[serde(rename = "XA_RBROLLBACK")]
    RolledBack,
    #[serde(rename = "XA_HEURCOM")]
    HeuristicCommit,
    #[serde(rename = "XA_HEURRB")]
    HeuristicRollback,
    #[serde(rename = "XAER_RMFAIL")]
    Unavailable,
}

impl Code {
    /// Whether the branch is certainly rolled back.
    pub fn is_rollback(self) -> bool {
        matches!(self, Self::Integrity | Self::Deadlock | Self::Timeout | Self::RolledBack)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// A refusal or a failure. It dereferences to its [`ErrorBody`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(transparent)]
#[error("{}: {}", .0.body.code, .0.body.message)]
pub struct Error(Box<FullError>);

/// With what [`ErrorBody`] has no fields for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct FullError {
    #[serde(flatten)]
    body: ErrorBody,
    #[serde(skip_serializing_if = "Option::is_none")]
    owner: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct ErrorBody {
    pub code: Code,
    /// The cause, and what to do next.
    pub message: String,
    /// The index of the op that failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub op: Option<usize>,
    /// How the XID last ended, if that was recent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_outcome: Option<Outcome>,
    /// With `home`: the transaction whose outcome is unknown, and where to ask.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gtrid: Option<Gtrid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub home: Option<Home>,
    /// With `XAER_RMFAIL`: the request certainly had no effect.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub safe_to_retry: bool,
    /// A size or a capacity was exceeded, which HTTP tells by 413 or 429.
    #[serde(skip)]
    pub past_limit: bool,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        let body = ErrorBody { code, message: message.into(), ..ErrorBody::default() };
        Self(Box::new(FullError { body, owner: None })).clipped()
    }

    /// The request reached the wrong shard for a key of a sharded table, and had no effect.
    pub fn misrouted(owner: &str, message: impl Into<String>) -> Self {
        let mut error = Self::new(Code::Protocol, message);
        error.0.owner = Some(owner.into());
        error
    }

    /// For a request that reached the wrong shard: the one that owns the key.
    pub fn owner(&self) -> Option<&str> {
        self.0.owner.as_deref()
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::Invalid, message)
    }

    pub fn too_large(message: impl Into<String>) -> Self {
        Self::invalid(message).with(|error| error.past_limit = true)
    }

    /// The request had no effect, and may be sent again.
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::outcome_unknown(message).with(|error| error.safe_to_retry = true)
    }

    pub fn overloaded(message: impl Into<String>) -> Self {
        Self::unavailable(message).with(|error| error.past_limit = true)
    }

    /// The request may have taken effect, or may still.
    pub fn outcome_unknown(message: impl Into<String>) -> Self {
        Self::new(Code::Unavailable, message)
    }

    /// Whether the request may have taken effect, or may still. For a transaction across shards,
    /// `gtrid` and `home` then say where to ask.
    pub fn is_outcome_unknown(&self) -> bool {
        self.code == Code::Unavailable && !self.safe_to_retry
    }

    /// Whether the request had no effect, and is worth taking to another replica at once.
    pub fn another_replica_may_help(&self) -> bool {
        self.safe_to_retry && !self.past_limit
    }

    pub fn with(mut self, change: impl FnOnce(&mut ErrorBody)) -> Self {
        change(&mut self.0.body);
        self.clipped()
    }

    /// A message may quote input of any size. Its two ends say what is wrong and what to do.
    fn clipped(mut self) -> Self {
        let message = &self.0.body.message;
        if message.len() > MESSAGE_BYTES {
            let kept = MESSAGE_BYTES / 2 - '…'.len_utf8();
            let start = &message[..message.floor_char_boundary(kept)];
            let end = &message[message.ceil_char_boundary(message.len() - kept)..];
            self.0.body.message = format!("{start}…{end}");
        }
        self
    }

    pub fn http_status(&self) -> u16 {
        match self.code {
            Code::Invalid if self.past_limit => 413,
            Code::Invalid => 400,
            Code::Unauthorized => 401,
            Code::Forbidden => 403,
            Code::NoBranch | Code::NotFound => 404,
            Code::Unavailable if self.past_limit => 429,
            Code::Unavailable => 503,
            _ => 409,
        }
    }

    /// Restores what only the HTTP status tells.
    pub(crate) fn sent_with(self, status: u16) -> Self {
        self.with(|error| error.past_limit = matches!(status, 413 | 429))
    }
}

impl Deref for Error {
    type Target = ErrorBody;

    fn deref(&self) -> &ErrorBody {
        &self.0.body
    }
}

impl DerefMut for Error {
    fn deref_mut(&mut self) -> &mut ErrorBody {
        &mut self.0.body
    }
}
