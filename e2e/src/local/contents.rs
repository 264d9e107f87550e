//! A folder's every byte, to show that nothing has changed it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// Each file at any depth, and each folder as an empty one.
pub fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::from([(folder.to_owned(), Vec::new())]);
    for entry in fs::read_dir(folder).expect("a folder") {
        match entry.expect("a folder").path() {
            path if path.is_dir() => files.extend(contents(&path)),
            path => files.extend([(path.clone(), fs::read(path).expect("a file"))]),
        }
    }
    files
}
