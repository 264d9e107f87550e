//! The readers of snapshots, checkpoints and segments, on mangled input: an error or the right
//! result, never a panic or a wrong one.

use std::collections::BTreeSet;
use std::fs;

use fastrand::Rng;
use xashard::format::Event;
use xashard::store;
use xashard::store::binlog::Record;
use xashard::store::disk::Folder;
use xashard::store::snapshot;

use crate::fixture::fixture;
use crate::lone::{Lone, copy_of, named, used_folder};

fn mangled(whole: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut bytes = whole.to_vec();
    while bytes == whole {
        let start = random.usize(..whole.len());
        let span = start..(start + random.usize(1..64)).min(whole.len());
        match random.u8(..5) {
            0 => bytes[start] ^= 1 << random.u8(..8),
            1 => bytes.truncate(start),
            2 => random.fill(&mut bytes[span]),
            3 => drop(bytes.drain(span)),
            _ => drop(bytes.splice(start..start, whole[span].to_vec())),
        }
    }
    bytes
}

#[test]
fn a_snapshot_reads_back_and_a_mangled_one_leaves_nothing() {
    let source = used_folder();
    let lone = Lone::serve(source.path());
    let mut whole = Vec::new();
    snapshot::send(lone.replica.state(), &mut whole).unwrap();
    let expected = snapshot::checksum(lone.replica.state()).unwrap();

    let dir = tempfile::tempdir().unwrap();
    let folder = Folder::create(dir.path(), 1 << 20).unwrap();
    let mut random = Rng::with_seed(2);
    for _ in 0..100 {
        let bytes = mangled(&whole, &mut random);
        assert!(
            bytes.starts_with(&whole) || snapshot::receive(&folder, 1, &mut &bytes[..]).is_err()
        );
        assert!(named(dir.path(), "engines.").is_empty());
    }
    let received = snapshot::receive(&folder, 1, &mut &whole[..]).unwrap();
    assert_eq!(snapshot::checksum(&received).unwrap(), expected);

    whole[8] = 9;
    let message = snapshot::receive(&folder, 2, &mut &whole[..]).err().unwrap().to_string();
    assert!(message.contains("unknown snapshot format version 9"), "{message}");
}

#[test]
fn a_mangled_segment_or_checkpoint_gives_an_error_or_the_same_state() {
    let dir = used_folder();
    let summary = |verified: store::Verified| (verified.checksum, verified.unapplied);
    let expected = summary(store::verify(dir.path()).unwrap());
    let files = [named(dir.path(), "binlog."), named(dir.path(), "checkpoint")].concat();
    let (mut random, mut refused) = (Rng::with_seed(3), 0);
    for _ in 0..300 {
        let file = random.choice(&files).unwrap();
        let whole = fs::read(file).unwrap();
        fs::write(file, mangled(&whole, &mut random)).unwrap();
        match store::verify(dir.path()) {
            Ok(verified) => assert_eq!(summary(verified), expected),
            Err(_) => refused += 1,
        }
        fs::write(file, whole).unwrap();
    }
    assert!(refused > 200, "only {refused} were refused");
}

#[test]
fn an_event_cut_short_is_refused_and_a_mangled_one_never_panics() {
    let dir = copy_of(&fixture("folder"));
    let folder = Folder::existing(dir.path(), 1 << 20).unwrap();
    let store::Recovered { history, state, .. } = store::open(&folder, "east", 1, 1024).unwrap();
    let (mut random, mut kinds) = (Rng::with_seed(5), BTreeSet::new());
    let try_event = |record: Record| {
        kinds.insert(Event::decode(&record.event)?.kind());
        for length in 1..record.event.len() {
            assert!(Event::decode(&record.event[..length]).is_err());
            for _ in 0..50 {
                Event::decode(&mangled(&record.event, &mut random))
                    .map(|event| event.detail())
                    .ok();
            }
        }
        Ok(true)
    };
    history.read(&folder, history.first_retained(), state.ledger.applied, try_event).unwrap();
    assert!(kinds.len() >= 8, "{kinds:?}");
}
