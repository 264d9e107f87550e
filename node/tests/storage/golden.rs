//! The bytes of every stored type in format 1. Older releases read these: never change one.

use std::fs;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use xashard::format::*;
use xashard::store::binlog::Place;
use xashard_client::wire::MemberId;
use xashard_client::{Gtrid, Xid};

use crate::fixture::fixture;

const XID: &[u8] = b"\x0b0x00ff,b,-7";
/// The XID, a home, a time, two writes and three locks.
const PREPARED: &[u8] = b"\x0b0x00ff,b,-7\x01\x04west\x03uid\xac\x02\
    \x02\x03t\0a\x01\x011\x03t\0b\0\
    \x03\x01p\0\0\x01r\x01\x01s\x01\x01x\0\x02";
const MEMBERSHIP: &[u8] = b"\x01\x1000000000000000ab\x02e0\x03url\x01\x03";
const DIRECTORY: &[u8] = b"\x01\x04west\x01\x03url";
const PARTICIPANTS: &[u8] = b"\x01\x01\x04west\x06uid:17";

#[track_caller]
fn assert_bytes<T: Serialize + DeserializeOwned>(value: T, parts: &[&[u8]]) {
    let bytes = Bytes::from(parts.concat());
    assert_eq!(Bytes::from(encode(&value)), bytes);
    assert_eq!(Bytes::from(encode(&decode::<T>(&bytes).unwrap())), bytes);
    let longer = decode::<T>(&[&bytes[..], &[0]].concat()).err().expect("a byte is left over");
    assert!(longer.to_string().contains("left over"), "{longer}");
}

fn xid() -> Xid {
    Xid::new(b"\0\xff", b"b", -7).unwrap()
}

fn prepared() -> Prepared {
    Prepared {
        xid: xid(),
        home: Some(Home { shard: "west".into(), uid: "uid".into() }),
        prepared_ms: 300,
        writes: vec![(key::join("t", "a"), Some("1".into())), (key::join("t", "b"), None)],
        other_locks: vec![
            Lock::key("p".into(), Mode::Peek),
            Lock::range("r".into().."s".into(), Mode::Shared),
            Lock::key("x".into(), Mode::Exclusive),
        ],
    }
}

fn membership() -> Membership {
    let member = Member { id: MemberId(0xab), name: "e0".into(), url: "url".into(), voter: true };
    Membership { members: vec![member], forming: 3 }
}

fn directory() -> Directory {
    Directory { shards: [("west".into(), vec!["url".into()])].into() }
}

fn participants() -> StoredDecision {
    Some(vec![Participant { shard: "west".into(), gtid: "uid:17".parse().unwrap() }])
}

#[test]
fn every_event_has_the_bytes_of_format_1() {
    let gtrid = Gtrid::new(b"g").unwrap();
    let finish = |outcome, heuristic| Event::Finish { xid: xid(), outcome, heuristic };
    let writes = vec![(key::join("t", "a"), None)];
    assert_bytes(Event::Mark, &[b"\0"]);
    assert_bytes(Event::Prepare(prepared().into()), &[b"\x01", PREPARED]);
    assert_bytes(finish(Outcome::Committed, true), &[b"\x02", XID, b"\0\x01"]);
    assert_bytes(finish(Outcome::RolledBack, false), &[b"\x02", XID, b"\x01\0"]);
    assert_bytes(Event::Forget(xid()), &[b"\x03", XID]);
    assert_bytes(
        Event::CommitOnePhase { xid: Some(xid()), writes, decision: participants() },
        &[b"\x04\x01", XID, b"\x01\x03t\0a\0", PARTICIPANTS],
    );
    assert_bytes(Event::Abort(gtrid.clone()), &[b"\x05\x01g"]);
    assert_bytes(Event::ExpireDecisions { before_ms: 300 }, &[b"\x06\xac\x02"]);
    assert_bytes(Event::DropDecisions(vec![gtrid]), &[b"\x07\x01\x01g"]);
    assert_bytes(Event::CreateTable("t".into(), EngineKind::Btree), &[b"\x08\x01t\0"]);
    assert_bytes(Event::CreateTable("t".into(), EngineKind::Lsm), &[b"\x08\x01t\x01"]);
    assert_bytes(Event::DropTable("t".into()), &[b"\x09\x01t"]);
    assert_bytes(Event::Members(membership()), &[b"\x0a", MEMBERSHIP]);
    assert_bytes(Event::Directory(directory().into()), &[b"\x0b", DIRECTORY]);
}

#[test]
fn every_frame_has_the_bytes_of_format_1() {
    let vote = Vote { term: 1, voted_for: 2, commit: 3 };
    let record = Record { number: 4, term: 5, event: "e".into(), raft_change: "c".into() };
    let (records, rest) = (vec![record], b"\x01\x02\x03\x01\x04\x05\x01e\x01c");
    let (prepared, carried) = (vec![(xid(), 9)], records.clone());
    let header = Header { first_event: 6, size: 7, executed: 8, prepared, vote, carried };
    assert_bytes(Frame::Header(header), &[b"\0\x06\x07\x08\x01", XID, b"\x09", rest]);
    assert_bytes(Frame::Events { vote, records }, &[b"\x01", rest]);
    assert_bytes(Frame::Continued, &[b"\x02"]);
    let place = Place { member: 1, segment: 2, offset: 3 };
    assert_eq!(
        place.encode(&Frame::Continued),
        b"\xb7\x01\0\0\0\0\0\0\0\x5a\x9a\x1b\x88\xb7\x02\xa1\x8e\x0c\x3c\xb7"
    );
}

#[test]
fn a_checkpoint_has_the_bytes_of_format_1() {
    let mut ledger =
        Ledger { applied: 9, applied_term: 2, expired_before_ms: 8, ..Ledger::default() };
    (ledger.membership, ledger.directory) = (membership(), directory().into());
    ledger.lineage.begin("uid".into(), 1);
    ledger.create_table("t", EngineKind::Lsm);
    let forced = Some(Outcome::RolledBack);
    ledger.branches.insert(xid(), Logged { event: 7, prepared: prepared().into(), forced });
    let history = History::new(3, Segment { number: 4, first_event: 6 }, 2);
    assert_bytes(
        Checkpoint {
            level: Default::default(),
            shard: "east".into(),
            history,
            generation: 1,
            engines_applied: [8, 9],
            ledger,
        },
        &[
            b"\x04east\x03\x01\x04\x06\x01\x05\x02\x01\x08\x09",
            b"\x09\x02\x01\x03uid\x01",
            MEMBERSHIP,
            DIRECTORY,
            b"\x01\x01t\x01\x01\x01\x01",
            XID,
            b"\x07",
            PREPARED,
            b"\x01\x01\x08\0\0",
        ],
    );
}

#[test]
fn rows_have_the_bytes_of_format_1() {
    let table = TableId { engine: EngineKind::Lsm, number: 258 };
    assert_eq!(table.prefix(), [1, 0, 0, 1, 2]);
    assert_bytes(participants(), &[PARTICIPANTS]);
    assert_eq!(EngineMark { applied: 258 }.encode(), b"XASHDENG\x01\0\0\0\x02\x01\0\0\0\0\0\0");
    let rows = vec![("k".into(), "v".into())];
    assert_bytes(SnapshotPart::Rows(table, rows), &[b"\0\x01\x82\x02\x01\x01k\x01v"]);
    assert_bytes(SnapshotPart::End { rows: 1 }, &[b"\x01\x01"]);
}

#[test]
fn the_rows_of_the_first_releases_backup_are_written_again_byte_for_byte() {
    let whole = fs::read(fixture("backup")).unwrap();
    let mut input = &whole[..];
    SNAPSHOT.read_preamble(&mut input).unwrap();
    read_record::<Ledger>(&mut input).unwrap();
    let (parts, mut again) = (input, Vec::new());
    while !input.is_empty() {
        write_record(&mut again, &read_record::<SnapshotPart>(&mut input).unwrap()).unwrap();
    }
    assert!(!again.is_empty() && again == parts);
}
