//! Many XA requests in one, as coordinating nodes send them to other shards.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Answer, Verb};
use crate::{Error, ErrorBody, Xid};

/// The calls are independent: each has the effect and the answer that it would have alone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Batch {
    pub calls: Vec<Call>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Call {
    pub xid: Xid,
    pub verb: Verb,
}

/// The answer to one call of a batch. It has either `answer` or `error`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct CallAnswer {
    /// The call's index in `calls`.
    pub call: usize,
    /// The HTTP status that the call would have had alone.
    pub status: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub answer: Option<Answer>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<ErrorBody>)]
    pub error: Option<Error>,
}

impl CallAnswer {
    pub fn new(call: usize, result: Result<Answer, Error>) -> Self {
        match result {
            Ok(answer) => Self { call, status: 200, answer: Some(answer), error: None },
            Err(error) => {
                Self { call, status: error.http_status(), answer: None, error: Some(error) }
            }
        }
    }

    pub fn into_result(self) -> Result<Answer, Error> {
        match self.error {
            Some(error) => Err(error.sent_with(self.status)),
            None => self.answer.ok_or_else(|| {
                Error::outcome_unknown("the answer is empty: check whether the request took effect")
            }),
        }
    }
}
