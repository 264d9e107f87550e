//! Walks over the pages of a commit, as they are on disk. No write may run meanwhile.

use std::ops::Range;

use anyhow::Result;

use super::checked_file::CheckedFile;
use super::layout::{Link, PAGE_BYTES};
use crate::store::engine::Scrubbed;

/// Checks every page under `link`.
pub fn check(file: &CheckedFile, link: Link) -> Result<()> {
    let links = file.page(link, &mut Vec::new())?.links();
    links.into_iter().try_for_each(|link| check(file, link))
}

/// Checks the pages with keys past `after`, until it has read `most_bytes`. It resumes by key,
/// since the pages may all have moved by the next time.
pub fn check_some(
    file: &CheckedFile,
    link: Link,
    after: &[u8],
    most_bytes: u64,
) -> Result<Scrubbed> {
    let mut buffer = Vec::new();
    let page = file.page(link, &mut buffer)?;
    let mut bytes = if page.holds_rows() { link.bytes } else { 0 };
    for (index, link) in page.links().into_iter().enumerate() {
        let bound = page.bound(index);
        if bound.is_some_and(|bound| bound <= after) {
            continue;
        }
        let below = check_some(file, link, after, most_bytes.saturating_sub(bytes))?;
        bytes += below.bytes;
        let resume = below.resume.or_else(|| bound.filter(|_| bytes >= most_bytes).map(Vec::from));
        if resume.is_some() {
            return Ok(Scrubbed { bytes, resume });
        }
    }
    Ok(Scrubbed { bytes, resume: None })
}

/// The pages that some commits link to.
pub struct UsedPages {
    is_used: Vec<bool>,
    pub bytes: u64,
}

impl UsedPages {
    pub fn new(file_bytes: u64) -> Self {
        Self { is_used: vec![false; (file_bytes / PAGE_BYTES) as usize], bytes: 0 }
    }

    /// Adds all under `link`, reading few of the leaves. Ends early once `gives_way` says so.
    /// Tells whether `link` is known to be a leaf of a table.
    pub fn add(
        &mut self,
        file: &CheckedFile,
        link: Link,
        gives_way: &dyn Fn() -> bool,
    ) -> Result<bool> {
        if gives_way() || !self.mark(link) {
            return Ok(false);
        }
        let mut buffer = Vec::new();
        let page = file.page(link, &mut buffer)?;
        let mut are_leaves = false;
        for child in page.links() {
            if are_leaves {
                self.mark(child);
            } else {
                // The roots of a catalogue's tables have nothing in common.
                are_leaves = self.add(file, child, gives_way)? && page.bound(0).is_some();
            }
        }
        Ok(page.holds_rows())
    }

    /// The unused parts of the file, in pieces of at most `most_bytes`.
    pub fn unused(&self, most_bytes: u64) -> impl Iterator<Item = Range<u64>> {
        let pieces = self.is_used.chunks((most_bytes / PAGE_BYTES) as usize);
        let mut end = 0;
        pieces.flat_map(|piece| piece.chunk_by(|left, right| left == right)).filter_map(
            move |run| {
                let start = end;
                end += run.len() as u64 * PAGE_BYTES;
                // The first page is the header's.
                Some(start.max(PAGE_BYTES)..end).filter(|span| !run[0] && !span.is_empty())
            },
        )
    }

    /// Whether it was new.
    fn mark(&mut self, link: Link) -> bool {
        let Range { start, end } = link.span();
        let pages = (start / PAGE_BYTES) as usize..(end / PAGE_BYTES) as usize;
        self.is_used.resize(self.is_used.len().max(pages.end), false);
        let is_new = !self.is_used[pages.start];
        self.is_used[pages].fill(true);
        self.bytes += if is_new { link.bytes } else { 0 };
        is_new
    }
}
