//! Events that wait for more to join them, before they go to a replica that no commit waits for.
//!
//! That replica then wakes, syncs and answers once for many groups, and leaves the processors
//! and the disk, which it may share, to the majority.

use std::collections::BTreeMap;
use std::mem;

use protobuf::Message as _;
use raft::eraftpb::Message;

/// Just below the messages that Raft lets go unanswered.
const HELD_GROUPS: usize = 30;
/// Larger groups never wait, so a joined message stays small.
const GROUP_BYTES: usize = 32 << 10;

#[derive(Default)]
pub struct HeldEvents {
    /// One message for each member, and how many were joined to make it.
    by_member: BTreeMap<u64, (Message, usize)>,
}

impl HeldEvents {
    /// Gives what is to be sent now. A member's events keep their order.
    pub fn pass(
        &mut self,
        mut message: Message,
        may_wait: bool,
    ) -> impl Iterator<Item = Message> + use<> {
        let to = message.to;
        let may_wait = may_wait && message.compute_size() as usize <= GROUP_BYTES;
        let due = match self.by_member.get_mut(&to) {
            Some((held, groups))
                if may_wait && *groups < HELD_GROUPS && continues(held, &message) =>
            {
                message.take_entries().into_iter().for_each(|entry| held.entries.push(entry));
                (held.commit, *groups) = (message.commit, *groups + 1);
                [None, None]
            }
            _ if may_wait => [self.by_member.insert(to, (message, 1)).map(|(held, _)| held), None],
            _ => [self.by_member.remove(&to).map(|(held, _)| held), Some(message)],
        };
        due.into_iter().flatten()
    }

    pub fn release(&mut self) -> impl Iterator<Item = Message> + use<> {
        mem::take(&mut self.by_member).into_values().map(|(held, _)| held)
    }
}

/// Within a term a primary's log only grows, so Raft could have sent the two as one.
fn continues(held: &Message, next: &Message) -> bool {
    next.term == held.term && next.index == held.index + held.entries.len() as u64
}

#[cfg(test)]
mod tests {
    use raft::eraftpb::Entry;

    use super::*;

    /// Brings the events `first..=last`, and says that all before the last are committed.
    fn append(to: u64, first: u64, last: u64) -> Message {
        let entries = (first..=last).map(|index| Entry { index, ..Entry::default() }).collect();
        Message { to, term: 1, index: first - 1, commit: last - 1, entries, ..Message::default() }
    }

    fn pass(held: &mut HeldEvents, message: Message, may_wait: bool) -> Vec<Message> {
        held.pass(message, may_wait).collect()
    }

    #[test]
    fn a_message_that_cannot_wait_takes_along_the_events_for_its_member() {
        let mut held = HeldEvents::default();
        for message in [append(2, 10, 10), append(3, 10, 10), append(2, 11, 12)] {
            assert_eq!(pass(&mut held, message, true), []);
        }
        let due = pass(&mut held, append(2, 13, 13), false);
        assert_eq!(due, [append(2, 10, 12), append(2, 13, 13)]);
        assert_eq!(Vec::from_iter(held.release()), [append(3, 10, 10)]);
        assert_eq!(held.release().count(), 0);
    }

    #[test]
    fn at_most_thirty_groups_wait() {
        let mut held = HeldEvents::default();
        assert!((1..=30).all(|event| pass(&mut held, append(2, event, event), true).is_empty()));
        assert_eq!(pass(&mut held, append(2, 31, 31), true), [append(2, 1, 30)]);
    }

    #[test]
    fn a_gap_a_repeat_a_new_term_and_a_large_group_are_not_joined() {
        let new_term = Message { term: 2, ..append(2, 11, 11) };
        let mut large = append(2, 11, 11);
        large.entries[0].data = vec![0; GROUP_BYTES].into();
        for next in [append(2, 12, 12), append(2, 10, 11), new_term, large] {
            let mut held = HeldEvents::default();
            pass(&mut held, append(2, 10, 10), true);
            let mut sent = pass(&mut held, next.clone(), true);
            sent.extend(held.release());
            assert_eq!(sent, [append(2, 10, 10), next]);
        }
    }
}
