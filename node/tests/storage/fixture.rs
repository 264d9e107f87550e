//! A folder and a backup as format version 1 wrote them. Every later release must open both whole,
//! so never write them again: add another pair beside them.

use std::path::{Path, PathBuf};

use xashard::store;
use xashard_client::wire::{
    BranchList, BranchState, Decided, EngineKind, Finish, Request, Resolve, TableList, Verb,
    Verdict,
};

use crate::lone::{Lone, copy_of};

const DECIDED: &str = "t-01a29789f958-be45cb2605bf36bebde684841a28f0fd";

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/storage/format-1").join(name)
}

fn assert_whole(mut lone: Lone) {
    let tables = TableList::try_from(lone.call(Request::Tables)).unwrap().tables;
    let tables: Vec<_> = tables.iter().map(|table| (table.name.as_str(), table.engine)).collect();
    assert_eq!(tables, [("bank", EngineKind::Btree), ("log", EngineKind::Lsm)]);
    for (table, key, value) in [
        ("bank", "early", "in the btree"),
        ("log", "early", "in the lsm"),
        ("bank", "late", "in the binlog"),
    ] {
        assert_eq!(lone.get(table, key).as_deref(), Some(value));
    }

    let branches = BranchList::try_from(lone.call(Request::Recover)).unwrap().branches;
    let branches: Vec<_> = branches
        .iter()
        .map(|branch| (branch.xid.to_string(), branch.state, branch.locks, branch.home.is_some()))
        .collect();
    assert_eq!(
        branches,
        [
            ("0x00ff,,131077".into(), BranchState::Prepared, 3, false),
            ("forced".into(), BranchState::HeuristicRollback, 0, false),
            ("homed,east".into(), BranchState::Prepared, 1, true),
        ]
    );
    lone.call(Request::Xa("0x00ff,,131077".parse().unwrap(), Verb::Commit(Finish::default())));
    assert_eq!(lone.get("log", "held").as_deref(), Some("by a branch"));

    let verdict = Verdict::try_from(
        lone.call(Request::Resolve(DECIDED.parse().unwrap(), Resolve::default())),
    )
    .unwrap();
    assert_eq!(
        (verdict.outcome, verdict.participants[0].gtid.to_string()),
        (Decided::Committed, "0123456789abcdef:17".into())
    );
}

#[test]
fn a_folder_of_format_1_opens_whole() {
    let dir = copy_of(&fixture("folder"));
    assert_eq!(store::verify(dir.path()).unwrap().prepared, 2);
    assert_whole(Lone::serve(dir.path()));
}

#[test]
fn a_backup_of_format_1_restores_whole() {
    let dir = tempfile::tempdir().unwrap();
    assert_whole(Lone::restored(dir.path(), &fixture("backup")));
}
