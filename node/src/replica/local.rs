//! What any replica answers from its own state: stale reads, checksums and its binlog.

use anyhow::Result;
use xashard_client::limits::{DEFAULT_LOCK_WAIT_MS, DEFAULT_SCAN_ROWS, SCAN_ROWS};
use xashard_client::wire::EventList;
use xashard_client::{Code, Error, Gtid};

use super::Replica;
use super::work::Work;
use crate::store::snapshot;
use crate::txn::{PlainRead, Refusal, Ticket};

const DEFERRED_REQUESTS: usize = 10_000;

/// A request that waits for an event to be applied.
pub struct Deferred {
    ticket: Ticket,
    event: u64,
    deadline_ms: u64,
    /// `None` for a checksum, which is of that very event.
    read: Option<PlainRead>,
}

impl Replica {
    pub(super) fn stale_read(
        &mut self,
        ticket: Ticket,
        read: PlainRead,
        min_gtid: Option<Gtid>,
    ) -> Result<()> {
        let lineage = &self.state.ledger.lineage;
        if let Some(gtid) = min_gtid
            .as_ref()
            .filter(|gtid| lineage.uid().is_some() && lineage.gtid(gtid.event) != **gtid)
        {
            self.refuse(
                ticket,
                Error::invalid(format!(
                    "{gtid} is no GTID of shard {}: give one from its answers",
                    self.shard
                )),
            );
            return Ok(());
        }
        self.defer(ticket, min_gtid.map_or(0, |gtid| gtid.event), Some(read))
    }

    pub(super) fn checksum(&mut self, ticket: Ticket, at: Option<u64>) -> Result<()> {
        self.defer(ticket, at.unwrap_or(self.state.ledger.applied), None)
    }

    fn defer(&mut self, ticket: Ticket, event: u64, read: Option<PlainRead>) -> Result<()> {
        if let Err(error) = self.refuse_if_blank() {
            self.refuse(ticket, error);
        } else if self.deferred.len() >= DEFERRED_REQUESTS {
            self.refuse(
                ticket,
                Error::overloaded(format!(
                    "{DEFERRED_REQUESTS} reads wait for a GTID already: try again later"
                )),
            );
        } else {
            self.deferred.push(Deferred {
                ticket,
                event,
                deadline_ms: self.now.steady_ms + DEFAULT_LOCK_WAIT_MS,
                read,
            });
        }
        self.run_deferred()
    }

    pub(super) fn run_deferred(&mut self) -> Result<()> {
        let applied = self.state.ledger.applied;
        for Deferred { ticket, event, read, .. } in
            self.deferred.extract_if(.., |deferred| deferred.event <= applied)
        {
            self.work.push(match read {
                Some(read) => Work::Answer(ticket, read.run(&self.state)?.map_err(Refusal::Error)),
                None if event < applied => {
                    let message = format!(
                        "this replica is at event {applied}, past {event}: ask for a later one"
                    );
                    Work::Answer(ticket, Err(Error::new(Code::Protocol, message).into()))
                }
                None => {
                    let state = self.state.clone();
                    Work::read(ticket, move |_| Ok(snapshot::checksum(&state)?.into()))
                }
            });
        }
        Ok(())
    }

    pub(super) fn expire_deferred(&mut self) {
        let (now_ms, applied) = (self.now.steady_ms, self.state.ledger.applied);
        for Deferred { ticket, event, .. } in
            self.deferred.extract_if(.., |deferred| now_ms >= deferred.deadline_ms)
        {
            let message = format!(
                "this replica is at event {applied} and has not reached {event} in time: ask again, or ask another"
            );
            self.work.push(Work::Answer(ticket, Err(Error::unavailable(message).into())));
        }
    }

    pub(super) fn list_events(&mut self, ticket: Ticket, from: Option<u64>, limit: Option<usize>) {
        let (history, lineage) =
            (self.raft.store().history.clone(), self.state.ledger.lineage.clone());
        let from = from.unwrap_or_default().max(history.first_retained());
        let limit = limit.unwrap_or(DEFAULT_SCAN_ROWS).min(SCAN_ROWS);
        let applied = self.state.ledger.applied;
        let to = applied.min(from.saturating_add(limit as u64 - 1));
        self.work.push(Work::read(ticket, move |disk| {
            let mut events = Vec::new();
            history.read(disk, from, to, |record| {
                events.push(record.summary(&lineage)?);
                Ok(true)
            })?;
            Ok(EventList { events, more: to < applied }.into())
        }));
    }
}
