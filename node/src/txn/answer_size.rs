//! How much memory an answer takes, for the budget that bounds all answers together.

use xashard_client::wire::{Answer, OpResult, Reply, Row};

/// An answer up to this size is outside the budget, so that small requests always get theirs.
pub const SMALL_ANSWER_BYTES: usize = 16 << 10;
/// What a row, a result or a lock takes beyond its text: its struct, and two allocations.
const ITEM_BYTES: usize = 96;
/// The most that a listed branch or event takes.
const LISTED_BYTES: usize = 384;

/// 0 for a small one.
pub fn large_reply_bytes(reply: &Reply) -> usize {
    let bytes = match reply {
        Reply::Answer(Answer { results, .. }) => results.iter().flatten().map(result_bytes).sum(),
        Reply::Json(value) => value.as_str().len(),
        Reply::Page(page) => page.rows.iter().map(row_bytes).sum(),
        Reply::BranchList(list) => list.branches.len() * LISTED_BYTES,
        Reply::EventList(list) => list.events.len() * LISTED_BYTES,
        Reply::TableList(list) => list.tables.iter().map(|it| it.name.len() + ITEM_BYTES).sum(),
        Reply::DecisionPage(page) => {
            page.decisions.iter().map(|it| (1 + it.participants.len()) * ITEM_BYTES).sum()
        }
        Reply::BranchDetail(detail) => {
            let keys = detail.keys.iter().map(|lock| lock.table.len() + lock.key.len());
            let waiters = detail.waiters.iter().map(|it| it.table.len() + it.key.len());
            keys.chain(waiters).map(|text| text + ITEM_BYTES).sum()
        }
        Reply::Verdict(_) | Reply::Status(_) | Reply::Progress(_) | Reply::Checksum(_) => 0,
    };
    if bytes > SMALL_ANSWER_BYTES { bytes } else { 0 }
}

pub fn result_bytes(result: &OpResult) -> usize {
    let value = result.value.as_ref().map_or(0, |value| value.as_str().len());
    ITEM_BYTES + value + result.rows.iter().flatten().map(row_bytes).sum::<usize>()
}

fn row_bytes(row: &Row) -> usize {
    row.key.len() + row.value.as_str().len() + ITEM_BYTES
}
