//! Events that wait for more to join them, before they go to a replica that no commit waits for.
//!
//! That replica then wakes and syncs once for several groups, and leaves the processors and the
//! disk, which it may share, to the majority.

use std::collections::BTreeMap;
use std::mem;

use raft::eraftpb::Message;

/// Well below the messages that Raft lets go unanswered.
const HELD_GROUPS: usize = 16;

#[derive(Default)]
pub struct HeldEvents {
    by_member: BTreeMap<u64, Vec<Message>>,
}

impl HeldEvents {
    /// Gives what is to be sent now. A member's messages keep their order.
    pub fn pass(
        &mut self,
        message: Message,
        may_wait: bool,
    ) -> impl Iterator<Item = Message> + use<> {
        let to = message.to;
        let (earlier, last) =
            if may_wait && self.by_member.get(&to).map_or(0, Vec::len) < HELD_GROUPS {
                self.by_member.entry(to).or_default().push(message);
                (None, None)
            } else {
                (self.by_member.remove(&to), Some(message))
            };
        earlier.into_iter().flatten().chain(last)
    }

    pub fn release(&mut self) -> impl Iterator<Item = Message> + use<> {
        mem::take(&mut self.by_member).into_values().flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pass(held: &mut HeldEvents, to: u64, index: u64, may_wait: bool) -> Vec<u64> {
        let message = Message { to, index, ..Message::default() };
        held.pass(message, may_wait).map(|message| message.index).collect()
    }

    #[test]
    fn a_message_that_cannot_wait_takes_along_those_for_its_member() {
        let mut held = HeldEvents::default();
        assert!(pass(&mut held, 2, 10, true).is_empty());
        assert!(pass(&mut held, 3, 11, true).is_empty());
        assert!(pass(&mut held, 2, 12, true).is_empty());
        assert_eq!(pass(&mut held, 2, 13, false), [10, 12, 13]);
        assert_eq!(held.release().map(|message| message.index).collect::<Vec<_>>(), [11]);
        assert_eq!(held.release().count(), 0);
    }

    #[test]
    fn at_most_sixteen_groups_wait() {
        let mut held = HeldEvents::default();
        assert!((0..16).all(|index| pass(&mut held, 2, index, true).is_empty()));
        assert_eq!(pass(&mut held, 2, 16, true), Vec::from_iter(0..=16));
    }
}
