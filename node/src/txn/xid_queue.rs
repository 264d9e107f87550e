//! One request at a time for each XID. Those that come meanwhile wait in order.

use std::collections::VecDeque;

use xashard_client::Xid;
use xashard_client::wire::Verb;

use super::{ByXid, Conditions, Ticket};

/// An XA verb on its way to a branch.
pub struct XaCall {
    pub ticket: Ticket,
    pub conditions: Conditions,
    pub xid: Xid,
    pub verb: Verb,
}

#[derive(Default)]
struct Line {
    is_busy: bool,
    calls: VecDeque<XaCall>,
}

#[derive(Default)]
pub struct XidQueue {
    lines: ByXid<Line>,
    /// XIDs whose request has ended, with others waiting.
    freed: VecDeque<Xid>,
    waiting: usize,
}

impl XidQueue {
    pub fn len(&self) -> usize {
        self.waiting
    }

    /// How many requests are ahead of a new one on this XID.
    pub fn ahead(&self, xid: &Xid) -> usize {
        self.lines.get(xid).map_or(0, |line| usize::from(line.is_busy) + line.calls.len())
    }

    pub fn has_freed(&self) -> bool {
        !self.freed.is_empty()
    }

    /// Only behind another request.
    pub fn push(&mut self, call: XaCall) {
        self.waiting += 1;
        self.lines.entry(call.xid.clone()).or_default().calls.push_back(call);
    }

    pub fn occupy(&mut self, xid: &Xid) {
        self.lines.entry(xid.clone()).or_default().is_busy = true;
    }

    pub fn free(&mut self, xid: &Xid) {
        match self.lines.get_mut(xid) {
            Some(line) if !line.calls.is_empty() => {
                line.is_busy = false;
                self.freed.push_back(xid.clone());
            }
            _ => drop(self.lines.remove(xid)),
        }
    }

    /// A call whose turn has come.
    pub fn next_call(&mut self) -> Option<XaCall> {
        while let Some(xid) = self.freed.front() {
            if let Some(line) = self.lines.get_mut(xid).filter(|line| !line.is_busy) {
                if let Some(call) = line.calls.pop_front() {
                    self.waiting -= 1;
                    return Some(call);
                }
                self.lines.remove(xid);
            }
            self.freed.pop_front();
        }
        None
    }

    pub fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.lines.values().flat_map(|line| &line.calls).map(|call| call.ticket)
    }
}
