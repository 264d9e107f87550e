//! The memory left for large answers that the replica itself gives.

use xashard_client::Error;
use xashard_client::wire::Reply;

use crate::txn::{Answered, large_reply_bytes};

pub struct AnswerRoom(pub usize);

impl AnswerRoom {
    /// Any room lets one more answer through, so that none is too large ever to be given.
    pub fn admit(&mut self, answer: Result<Reply, Error>) -> Answered {
        let bytes = answer.as_ref().map_or(0, large_reply_bytes);
        if bytes > 0 && self.0 == 0 {
            let message = "too many large answers wait to be read: try again, or ask for less";
            return Err(Error::overloaded(message).into());
        }
        self.0 = self.0.saturating_sub(bytes);
        Ok(answer?)
    }
}
