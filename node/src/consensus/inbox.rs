//! Events that came while this replica had no room for them.
//!
//! They wait unacknowledged, which closes the primary's window. Dropped, they would be sent again.

use std::collections::VecDeque;

use xashard_client::wire::MemberId;

use super::Message;

/// More than a primary has in flight. Past this a message is dropped.
const HELD_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Inbox {
    held: VecDeque<Message>,
    bytes: usize,
}

impl Inbox {
    pub fn hold(&mut self, message: Message) {
        if self.bytes < HELD_BYTES {
            self.bytes += bytes(&message);
            self.held.push_back(message);
        }
    }

    pub fn release(&mut self) -> Option<Message> {
        self.held.pop_front().inspect(|message| self.bytes -= bytes(message))
    }

    pub fn drop_from(&mut self, member: MemberId) {
        self.held.retain(|message| message.from() != member);
        self.bytes = self.held.iter().map(bytes).sum();
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }
}

fn bytes(message: &Message) -> usize {
    size_of::<Message>() + message.event_bytes()
}
