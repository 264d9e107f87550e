//! Looking a request's rows up before the core does, so that it finds their pages cached.
//! Nothing that is read here is used, so no answer depends on it.

use std::time::{Duration, Instant};

use anyhow::Result;
use xashard_client::wire::{Action, Consistency, Request, Scan};

use crate::store::{Lookup, State};

const PAGE_BYTES: usize = 4 << 10;
/// No more of a request is prefetched, since those behind it wait meanwhile.
const PAGES: usize = 500;

pub struct Prefetch(Vec<Lookup>);

impl Prefetch {
    /// `None` if the request needs nothing of the engines.
    pub fn of(request: &Request, state: &State, is_primary: bool) -> Option<Self> {
        let is_stale = matches!(
            request,
            Request::Get { consistency: Consistency::Stale { .. }, .. }
                | Request::Scan { consistency: Consistency::Stale { .. }, .. }
        );
        if !is_primary && !is_stale {
            return None;
        }
        let lookups = keys_read(request).filter_map(|(table, key)| state.lookup(table, key));
        Some(Self(lookups.collect())).filter(|prefetch| !prefetch.0.is_empty())
    }

    pub fn first(mut self, lookups: usize) -> Self {
        self.0.truncate(lookups);
        self
    }

    /// Gives the mean time of a lookup. That of a large value counts once for each of its pages.
    pub fn run(self) -> Result<Duration> {
        let (began, mut pages) = (Instant::now(), 0);
        for lookup in self.0 {
            pages += 1 + lookup.value_bytes()? / PAGE_BYTES;
            if pages >= PAGES {
                break;
            }
        }
        Ok(began.elapsed() / pages.max(1) as u32)
    }
}

/// Each with its table. Of a scan it gives the lowest key, which leads a btree to that page.
fn keys_read(request: &Request) -> impl Iterator<Item = (&str, &str)> {
    let plain = match request {
        Request::Get { table, key, .. } | Request::Delete { table, key } => {
            Some((&**table, &**key))
        }
        Request::Scan { table, scan, .. } => Some((&**table, lowest_key(scan))),
        _ => None,
    };
    let of_ops = request.ops().iter().take(PAGES).filter_map(|op| match &op.action {
        Action::Put { .. } => None,
        Action::Scan(scan) => Some((&*op.table, lowest_key(scan))),
        action => Some((&*op.table, action.key()?)),
    });
    plain.into_iter().chain(of_ops)
}

fn lowest_key(scan: &Scan) -> &str {
    scan.after.as_deref().max(scan.prefix.as_deref()).unwrap_or_default()
}
