//! What a level changes on disk, and what it must not.

use std::fs;
use std::path::Path;

use xashard::format::{Event, Ledger, Level, Stamp, decode, encode};
use xashard::replica::{Effect, NodeRequest, Raise};
use xashard::store::{self, snapshot};
use xashard_client::Code;
use xashard_e2e::local::contents;

use crate::fixture::fixture;
use crate::lone::{Lone, copy_of};

fn level_on_disk(dir: &Path) -> u8 {
    fs::read(dir.join("checkpoint")).unwrap()[8]
}

fn ask_for_raise(lone: &mut Lone) {
    let raise = Raise { to: None, supported: Default::default() };
    lone.replica.node_request(0, NodeRequest::Raise(raise));
}

#[test]
fn a_folder_stays_at_level_1_until_it_is_raised_and_then_stays_raised() {
    let dir = copy_of(&fixture("folder"));
    let mut lone = Lone::serve(dir.path());
    lone.put("bank", "key", "value");
    lone.checkpoint();
    assert_eq!(level_on_disk(dir.path()), 1);

    ask_for_raise(&mut lone);
    lone.settle().unwrap().unwrap().unwrap();
    for _from_the_binlog_and_from_a_checkpoint in 0..2 {
        drop(lone);
        lone = Lone::serve(dir.path());
        assert_eq!(
            (lone.replica.state().ledger.level(), level_on_disk(dir.path())),
            (Level::TWO, 2)
        );
        lone.checkpoint();
    }
    assert_eq!(lone.get("bank", "key").as_deref(), Some("value"));
}

#[test]
fn the_folder_is_closed_to_older_programs_before_the_binlog_gets_the_raise() {
    let dir = copy_of(&fixture("folder"));
    let mut lone = Lone::serve(dir.path());
    ask_for_raise(&mut lone);
    let Ok([Effect::Job(job)]) = <[Effect; 1]>::try_from(lone.replica.poll().unwrap()) else {
        panic!("only the folder's level may change first");
    };
    assert!(lone.replica.poll().unwrap().is_empty());
    job(&lone.folder).unwrap();
    assert_eq!(level_on_disk(dir.path()), 2);

    // The raise dies with the process, so the way back opens again.
    drop(lone);
    let lone = Lone::serve(dir.path());
    assert_eq!((lone.replica.state().ledger.level(), level_on_disk(dir.path())), (Level::ONE, 1));
}

#[test]
fn a_backup_keeps_its_level_and_the_level_is_part_of_the_checksum() {
    let dir = copy_of(&fixture("folder"));
    let lone = Lone::serve(dir.path());
    let sums = [Level::ONE, Level::TWO].map(|level| {
        let (mut state, mut backup) = (lone.replica.state().clone(), Vec::new());
        state.ledger.extension.level = level;
        snapshot::send(&state, &mut backup).unwrap();
        assert_eq!(u32::from(backup[8]), level.0);

        let copy = tempfile::tempdir().unwrap();
        let mut blank = Lone::open(copy.path()).unwrap();
        blank.replica.restore(0, snapshot::receive(&blank.folder, 1, &mut &backup[..]).unwrap(), 1);
        blank.settle().unwrap().unwrap().unwrap();
        assert_eq!(blank.replica.state().ledger.level(), level);
        assert_eq!(level_on_disk(copy.path()), backup[8]);
        snapshot::checksum(&state).unwrap()
    });
    assert_ne!(sums[0], sums[1]);
}

#[test]
fn a_folder_or_backup_of_a_higher_level_is_refused_with_both_levels_and_left_as_it_is() {
    let dir = copy_of(&fixture("folder"));
    let of_level_7 = |file: &Path| {
        let mut bytes = fs::read(file).unwrap();
        bytes[8] = 7;
        bytes
    };
    let checkpoint = dir.path().join("checkpoint");
    fs::write(&checkpoint, of_level_7(&checkpoint)).unwrap();
    let blank = tempfile::tempdir().unwrap();
    let lone = Lone::open(blank.path()).unwrap();
    let before = (contents(dir.path()), contents(blank.path()));

    for refusal in [
        Lone::open(dir.path()).err(),
        store::verify(dir.path()).err(),
        snapshot::receive(&lone.folder, 1, &mut &of_level_7(&fixture("backup"))[..]).err(),
    ] {
        let message = format!("{:#}", refusal.unwrap());
        assert!(message.contains("of level 7") && message.contains("up to level 2"), "{message}");
        assert!(!message.contains("damaged"), "{message}");
    }
    assert!((contents(dir.path()), contents(blank.path())) == before);
}

#[test]
fn a_ledger_gains_bytes_only_above_level_1_and_takes_no_others() {
    let mut ledger = Ledger::default();
    let first = encode(&ledger);
    ledger.extension.level = Level::TWO;
    let second = encode(&ledger);
    assert!(second.starts_with(&first) && second.len() > first.len());
    let level = |bytes: &[u8]| decode::<Ledger>(bytes).ok().map(|ledger| ledger.level());
    assert_eq!([level(&first), level(&second)], [Some(Level::ONE), Some(Level::TWO)]);
    for stray in 0..=u8::MAX {
        assert_eq!([&first, &second].map(|it| level(&[it, &[stray][..]].concat())), [None; 2]);
    }
}

#[test]
fn any_event_can_carry_a_stamp_and_a_raise_is_seen_through_one() {
    for (event, raised) in [
        (Event::Mark, None),
        (Event::DropTable("t".into()), None),
        (Event::Raise(Level(3)), Some(Level(3))),
    ] {
        let stamp = Stamp { wall_us: u64::MAX, read_from: Some(7), ended: None };
        let (plain, stamped) = (encode(&event), event.encode_stamped(&stamp));
        assert_eq!(Event::decode_stamped(&plain).unwrap(), (None, event.clone()));
        assert_eq!(Event::decode_stamped(&stamped).unwrap(), (Some(stamp), event.clone()));
        assert_eq!(Event::decode(&stamped).unwrap(), event);
        assert_eq!([Event::raised_level(&plain), Event::raised_level(&stamped)], [raised; 2]);
        assert!(decode::<Event>(&stamped).is_err(), "level 1 would misread it");
    }
}

#[test]
fn a_request_that_needs_a_higher_level_is_told_how_to_get_there() {
    assert!(xashard::txn::require_level(Level::TWO, Level::TWO, "a stamp").is_ok());
    let refusal = xashard::txn::require_level(Level::ONE, Level::TWO, "a stamp").unwrap_err();
    assert_eq!(refusal.code, Code::Protocol);
    assert!(refusal.message.contains("`xashard admin upgrade`"), "{refusal}");
}
