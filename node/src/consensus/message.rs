//! What one member says to another.

use std::fmt;

use anyhow::Result;
use bytes::Bytes;
use protobuf::Message as _;
use raft::eraftpb::{self, MessageType};
use xashard_client::wire::MemberId;

use crate::format::{Event, Level, PEER, PREAMBLE_BYTES};

/// It may be lost, delayed, repeated or overtaken.
#[derive(Clone, Debug, PartialEq)]
pub struct Message(pub(super) eraftpb::Message);

/// As much of a message's meaning as it takes to choose a connection for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Traffic {
    /// Events, or the question whether they came. Out of order, they have to be sent again.
    Events,
    /// A heartbeat, or another short word from the primary.
    Signal,
    VoteRequest,
    HeartbeatResponse,
    OtherResponse,
}

impl Traffic {
    pub fn is_response(self) -> bool {
        matches!(self, Self::HeartbeatResponse | Self::OtherResponse)
    }
}

impl Message {
    pub fn from(&self) -> MemberId {
        MemberId(self.0.from)
    }

    pub fn to(&self) -> MemberId {
        MemberId(self.0.to)
    }

    pub fn traffic(&self) -> Traffic {
        use MessageType::*;
        match self.0.msg_type {
            MsgAppend if self.0.index > 0 || !self.0.entries.is_empty() => Traffic::Events,
            MsgRequestVote | MsgRequestPreVote => Traffic::VoteRequest,
            MsgHeartbeatResponse => Traffic::HeartbeatResponse,
            MsgAppendResponse | MsgRequestVoteResponse | MsgRequestPreVoteResponse => {
                Traffic::OtherResponse
            }
            _ => Traffic::Signal,
        }
    }

    /// The memory that its events take.
    pub fn event_bytes(&self) -> usize {
        self.0.entries.iter().map(super::log::bytes).sum()
    }

    /// What its addressee must support. An event that needs more than level 1 comes after a raise,
    /// and no log takes an event without those before it.
    pub fn level(&self) -> Level {
        let raises = self.0.entries.iter().filter_map(|entry| Event::raised_level(&entry.data));
        raises.fold(Level::ONE, Level::max)
    }

    /// Adds it to the end of `output`. A raise goes behind a preamble, which is no protobuf, so
    /// that even the first release refuses it.
    pub fn encode(&self, output: &mut Vec<u8>) -> Result<()> {
        let level = self.level();
        if level > Level::ONE {
            output.extend(PEER.preamble_at(level));
        }
        output.reserve(self.0.compute_size() as usize);
        Ok(self.0.write_to_vec(output)?)
    }

    /// The events stay slices of `bytes`, so nothing is copied for each.
    pub fn decode(bytes: &Bytes) -> Result<Self> {
        let has_preamble = PEER.begins(bytes) && PEER.read_preamble(&mut &bytes[..])? > Level::ONE;
        let bytes = &bytes.slice(if has_preamble { PREAMBLE_BYTES } else { 0 }..);
        Ok(Self(eraftpb::Message::parse_from_carllerche_bytes(bytes)?))
    }

    /// An append of one event, for the tests of what carries messages.
    #[cfg(test)]
    pub fn sample(to: u64, event: Vec<u8>) -> Self {
        let entries = vec![eraftpb::Entry { data: event.into(), index: 2, ..Default::default() }];
        let msg_type = MessageType::MsgAppend;
        Self(eraftpb::Message {
            msg_type,
            to,
            index: 1,
            entries: entries.into(),
            ..Default::default()
        })
    }
}

impl fmt::Display for Message {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let eraftpb::Message { msg_type, term, index, commit, reject, entries, .. } = &self.0;
        let (count, rejected) = (entries.len(), if *reject { ", rejected" } else { "" });
        write!(
            formatter,
            "{msg_type:?}: term {term}, index {index}+{count}, commit {commit}{rejected}"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_append_has_the_bytes_of_the_peer_protocol() {
        let (message, mut bytes) = (Message::sample(7, b"ab".into()), Vec::new());
        message.encode(&mut bytes).unwrap();
        assert_eq!(bytes, b"\x08\x03\x10\x07\x30\x01\x3a\x06\x18\x02\x22\x02ab");
        assert_eq!(Message::decode(&bytes.into()).unwrap(), message);
    }

    #[test]
    fn deeply_nested_groups_are_refused() {
        const START_OF_UNKNOWN_GROUP: [u8; 2] = [0xa3, 0x06];
        let refusal = Message::decode(&START_OF_UNKNOWN_GROUP.repeat(1 << 20).into()).unwrap_err();
        assert!(refusal.to_string().contains("wire type"), "{refusal}");
    }

    #[test]
    fn a_raise_reaches_only_a_program_that_supports_its_level() {
        let sent = |level| {
            let message = Message::sample(7, crate::format::encode(&Event::Raise(level)));
            let mut bytes = Vec::new();
            message.encode(&mut bytes).unwrap();
            (message, Bytes::from(bytes))
        };
        let (message, bytes) = sent(Level::TWO);
        assert_eq!(Message::decode(&bytes).unwrap(), message);
        assert!(eraftpb::Message::parse_from_bytes(&bytes).is_err(), "as level 1 reads it");
        let refusal = Message::decode(&sent(Level(9)).1).unwrap_err().to_string();
        assert!(refusal.contains("of level 9") && refusal.contains("up to level 2"), "{refusal}");
    }
}
