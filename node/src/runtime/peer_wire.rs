//! The peer protocol: a greeting, a word that accepts it, then Raft messages both ways or a clone.

use std::io;
use std::sync::Arc;

use anyhow::{Result, ensure};
use protobuf::Message as _;
use raft::eraftpb::Message;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use xashard_client::wire::MemberId;

use crate::format::{PEER, read_record, write_record};

const GREETING_BYTES: usize = 4 << 10;
/// A message holds up to a megabyte of events, or one large one.
const MESSAGE_BYTES: usize = 128 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Greeting {
    pub shard: String,
    pub uid: Option<Arc<str>>,
    pub from: MemberId,
    pub to: MemberId,
    pub brings_clone: bool,
}

impl Greeting {
    /// Raft trusts its messages, so only a member's own peers may reach it.
    pub fn check(&self, shard: &str, uid: Option<&Arc<str>>, id: MemberId) -> Result<()> {
        ensure!(self.shard == shard, "this is a replica of shard {shard}, not of {:?}", self.shard);
        ensure!(self.to == id, "this is member {id}, not {}", self.to);
        ensure!(self.suits(uid), "this replica's shard has another uid");
        Ok(())
    }

    pub fn suits(&self, uid: Option<&Arc<str>>) -> bool {
        self.uid.as_ref().zip(uid).is_none_or(|(theirs, ours)| theirs == ours)
    }

    pub async fn write(&self, output: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let mut greeting = PEER.preamble();
        write_record(&mut greeting, self)?;
        write_frame(output, &greeting).await
    }

    pub async fn read(input: &mut (impl AsyncRead + Unpin)) -> Result<Self> {
        let frame = read_frame(input, GREETING_BYTES).await?;
        let mut frame = &frame[..];
        PEER.read_preamble(&mut frame)?;
        read_record(&mut frame)
    }
}

/// The receiver's word on a greeting or a clone: empty to accept it, or else why not.
pub async fn write_verdict(
    output: &mut (impl AsyncWrite + Unpin),
    refusal: Option<&anyhow::Error>,
) -> io::Result<()> {
    let refusal = refusal.map(|cause| format!("{cause:#}")).unwrap_or_default();
    write_frame(output, refusal.as_bytes()).await
}

pub async fn read_verdict(input: &mut (impl AsyncRead + Unpin)) -> Result<()> {
    let refusal = read_frame(input, GREETING_BYTES).await?;
    ensure!(refusal.is_empty(), "the peer refused: {}", String::from_utf8_lossy(&refusal));
    Ok(())
}

pub fn encode_message(message: &Message, output: &mut Vec<u8>) -> Result<()> {
    let size = message.compute_size();
    let start = output.len() + 8;
    output.resize(start + size as usize, 0);
    message.write_to_with_cached_sizes(&mut protobuf::CodedOutputStream::bytes(
        &mut output[start..],
    ))?;
    let head = [size, crc32fast::hash(&output[start..])].map(u32::to_le_bytes);
    output[start - 8..start].copy_from_slice(head.as_flattened());
    Ok(())
}

pub async fn read_message(input: &mut (impl AsyncRead + Unpin)) -> Result<Message> {
    // The events stay slices of the frame, so nothing is copied for each.
    Ok(Message::parse_from_carllerche_bytes(&read_frame(input, MESSAGE_BYTES).await?.into())?)
}

async fn write_frame(output: &mut (impl AsyncWrite + Unpin), frame: &[u8]) -> io::Result<()> {
    let head = [frame.len() as u32, crc32fast::hash(frame)].map(u32::to_le_bytes);
    output.write_all(&[head.as_flattened(), frame].concat()).await?;
    output.flush().await
}

async fn read_frame(input: &mut (impl AsyncRead + Unpin), limit: usize) -> Result<Vec<u8>> {
    let (length, checksum) = (input.read_u32_le().await? as usize, input.read_u32_le().await?);
    ensure!(length <= limit, "a peer's frame claims {length} bytes: the limit is {limit}");
    let mut frame = vec![0; length];
    input.read_exact(&mut frame).await?;
    ensure!(crc32fast::hash(&frame) == checksum, "a peer's frame fails its checksum");
    Ok(frame)
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;
    use raft::eraftpb::Entry;

    use super::*;

    fn greeting() -> Greeting {
        Greeting {
            shard: "east".into(),
            uid: Some("u".into()),
            from: MemberId(1),
            to: MemberId(2),
            brings_clone: false,
        }
    }

    #[test]
    fn only_a_peer_of_the_same_shard_uid_and_member_is_accepted() {
        let (ours, other) = (Arc::from("u"), Arc::from("v"));
        assert!(greeting().check("east", Some(&ours), MemberId(2)).is_ok());
        assert!(greeting().check("east", None, MemberId(2)).is_ok());
        assert!(greeting().check("west", Some(&ours), MemberId(2)).is_err());
        assert!(greeting().check("east", Some(&other), MemberId(2)).is_err());
        assert!(greeting().check("east", Some(&ours), MemberId(3)).is_err());
    }

    #[test]
    fn an_unknown_version_is_refused_by_name() {
        let mut frame = PEER.preamble();
        frame[8] = 9;
        let mut stream = Vec::new();
        block_on(write_frame(&mut stream, &frame)).unwrap();
        let refusal = block_on(Greeting::read(&mut &stream[..])).unwrap_err().to_string();
        assert!(refusal.contains("unknown peer stream format version 9"), "{refusal}");
    }

    #[test]
    fn frames_read_back_and_no_mangled_one_is_taken() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            let data: Vec<u8> = (0..random.usize(..300)).map(|_| random.u8(..)).collect();
            let entries =
                vec![Entry { data: data.into(), index: random.u64(..), ..Entry::default() }];
            let message =
                Message { to: random.u64(..), entries: entries.into(), ..Message::default() };
            let mut stream = Vec::new();
            block_on(greeting().write(&mut stream)).unwrap();
            encode_message(&message, &mut stream).unwrap();
            let read = |mut input: &[u8]| {
                block_on(async {
                    anyhow::Ok((Greeting::read(&mut input).await?, read_message(&mut input).await?))
                })
            };
            assert_eq!(read(&stream).unwrap(), (greeting(), message));
            let at = random.usize(..stream.len());
            assert!(read(&stream[..at]).is_err());
            stream[at] ^= 1 << random.u8(..8);
            assert!(read(&stream).is_err());
        }
    }
}
