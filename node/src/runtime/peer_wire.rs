//! The peer protocol: a greeting, a word that accepts it, then Raft messages both ways or a clone.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use crate::consensus::Message;
use crate::format::{Greeting, PEER, read_record, write_record};

const GREETING_BYTES: usize = 4 << 10;
/// A message holds up to a megabyte of events, or one large one.
const MESSAGE_BYTES: usize = 128 << 20;

pub async fn write_greeting(
    output: &mut (impl AsyncWrite + Unpin),
    greeting: &Greeting,
) -> io::Result<()> {
    let mut frame = PEER.preamble_at(greeting.level);
    write_record(&mut frame, greeting)?;
    write_frame(output, &frame).await
}

pub async fn read_greeting(input: &mut (impl AsyncRead + Unpin)) -> Result<Greeting> {
    let frame = read_frame(input, GREETING_BYTES, Duration::MAX).await?;
    let mut frame = &frame[..];
    let level = PEER.read_preamble(&mut frame)?;
    Ok(Greeting { level, ..read_record(&mut frame)? })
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
    let refusal = read_frame(input, GREETING_BYTES, Duration::MAX).await?;
    ensure!(refusal.is_empty(), "the peer refused: {}", String::from_utf8_lossy(&refusal));
    Ok(())
}

pub fn encode_message(message: &Message, output: &mut Vec<u8>) -> Result<()> {
    output.extend([0; 8]);
    let start = output.len();
    message.encode(output)?;
    let head = head_of(&output[start..]);
    output[start - 8..start].copy_from_slice(head.as_flattened());
    Ok(())
}

/// It fails when no byte has come for `silence`, however long the whole message takes.
pub async fn read_message(
    input: &mut (impl AsyncRead + Unpin),
    silence: Duration,
) -> Result<Message> {
    Message::decode(&read_frame(input, MESSAGE_BYTES, silence).await?.into())
}

fn head_of(frame: &[u8]) -> [[u8; 4]; 2] {
    [frame.len() as u32, crc32fast::hash(frame)].map(u32::to_le_bytes)
}

async fn write_frame(output: &mut (impl AsyncWrite + Unpin), frame: &[u8]) -> io::Result<()> {
    output.write_all(&[head_of(frame).as_flattened(), frame].concat()).await?;
    output.flush().await
}

async fn read_frame(
    input: &mut (impl AsyncRead + Unpin),
    limit: usize,
    silence: Duration,
) -> Result<Vec<u8>> {
    let mut head = [[0; 4]; 2];
    fill(input, head.as_flattened_mut(), silence).await?;
    let length = u32::from_le_bytes(head[0]) as usize;
    ensure!(length <= limit, "a peer's frame claims {length} bytes: the limit is {limit}");
    let mut frame = vec![0; length];
    fill(input, &mut frame, silence).await?;
    ensure!(head_of(&frame) == head, "a peer's frame fails its checksum");
    Ok(frame)
}

async fn fill(
    input: &mut (impl AsyncRead + Unpin),
    mut buffer: &mut [u8],
    silence: Duration,
) -> Result<()> {
    while !buffer.is_empty() {
        let count = timeout(silence, input.read(buffer)).await.context("it went silent")??;
        ensure!(count > 0, "it closed the connection");
        buffer = &mut buffer[count..];
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use xashard_client::wire::MemberId;

    use super::*;

    fn greeting() -> Greeting {
        Greeting {
            level: crate::format::Level::TWO,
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

    #[tokio::test]
    async fn an_unknown_version_is_refused_by_name() {
        let mut frame = PEER.preamble();
        frame[8] = 9;
        let mut stream = Vec::new();
        write_frame(&mut stream, &frame).await.unwrap();
        let refusal = read_greeting(&mut &stream[..]).await.unwrap_err().to_string();
        assert!(refusal.contains("unknown peer stream format version 9"), "{refusal}");
        assert!(refusal.contains("of level 9") && refusal.contains("up to level 2"), "{refusal}");
    }

    #[tokio::test]
    async fn frames_read_back_and_no_mangled_one_is_taken() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            let data: Vec<u8> = (0..random.usize(..300)).map(|_| random.u8(..)).collect();
            let message = Message::sample(random.u64(..), data);
            let mut stream = Vec::new();
            write_greeting(&mut stream, &greeting()).await.unwrap();
            encode_message(&message, &mut stream).unwrap();
            let read = async |mut input: &[u8]| {
                let greeting = read_greeting(&mut input).await?;
                anyhow::Ok((greeting, read_message(&mut input, Duration::MAX).await?))
            };
            assert_eq!(read(&stream).await.unwrap(), (greeting(), message));
            let at = random.usize(..stream.len());
            assert!(read(&stream[..at]).await.is_err());
            stream[at] ^= 1 << random.u8(..8);
            assert!(read(&stream).await.is_err());
        }
    }
}
