//! Idempotency keys: a request that has one takes effect once, however often it is sent.
//!
//! The request first takes its key's lock, and nothing else, and looks for a [`Receipt`]. With one,
//! it is a repeat, and gets the answer that the receipt holds. Without, it runs, and the receipt goes
//! into the very event that commits it. The lock is held until that event is applied, so a repeat
//! that comes meanwhile waits. Only commits leave a receipt: a request that failed may run again.

use anyhow::Result;
use ring::digest::{Context, SHA256};
use serde::Serialize;
use xashard_client::limits::KEPT_RESULT_BYTES;
use xashard_client::wire::{Action, Answer, Op, OpResult, Reply, Request, Row, Scan};
use xashard_client::{Code, Error, Gtrid, Json};

use super::ops::{Effort, LOOKUP_EFFORT};
use super::reads::json;
use super::{Conditions, Tags};
use crate::format::{KeptResult, Receipt, encode};
use crate::store::State;

/// Decoding a receipt takes far longer than copying it.
const DECODING_FACTOR: Effort = 16;

/// A request's idempotency key.
#[derive(Clone, Debug)]
pub struct Keyed {
    pub key: String,
    fingerprint: [u8; 16],
    pub part: KeyedPart,
}

/// How much of the work for the key one request to the core is. All but the first are the steps of
/// [`Once`](crate::routing::Once), for a transaction across shards.
#[derive(Clone, Debug)]
pub enum KeyedPart {
    Whole,
    /// Work in the home's branch, which holds the key. Its start fails if there is a receipt.
    Holding,
    /// The home's commit, with the results of all shards.
    Commit(Option<Vec<OpResult>>),
    /// It runs nothing. If there is no receipt, the answer has no GTID.
    LookUp,
}

impl Keyed {
    /// `shard` is where the ops that name none run.
    pub fn new(key: String, request: &Request, conditions: &Conditions, shard: &str) -> Self {
        Self { key, fingerprint: fingerprint(request, conditions, shard), part: KeyedPart::Whole }
    }

    pub fn for_part(&self, part: KeyedPart) -> Self {
        Self { key: self.key.clone(), fingerprint: self.fingerprint, part }
    }

    /// The answer, if the request is not to run. The outer error is the disk's.
    pub(super) fn look_up(
        &self,
        state: &State,
        effort_left: &mut Effort,
    ) -> Result<Option<Result<Reply, Error>>> {
        *effort_left -= LOOKUP_EFFORT;
        let Some(((event, receipt), bytes)) = state.receipt(&self.key)? else {
            let only_looks = matches!(self.part, KeyedPart::LookUp);
            return Ok(only_looks.then(|| Ok(Answer::default().into())));
        };
        *effort_left -= DECODING_FACTOR * bytes as Effort;
        let gtid = state.ledger.lineage.gtid(event);
        if receipt.fingerprint != self.fingerprint || matches!(self.part, KeyedPart::Holding) {
            let message = format!(
                "the Idempotency-Key {:?} belongs to another request, which committed at {gtid}: give each request its own",
                self.key
            );
            return Ok(Some(Err(Error::new(Code::Duplicate, message))));
        }
        let results = receipt.results.map(|all| all.into_iter().map(restore).collect());
        let (gtid, results, gtrid) = (Some(gtid), results.transpose()?, receipt.gtrid);
        Ok(Some(Ok(Answer { code: Code::Ok, gtid, results, gtrid }.into())))
    }

    /// `own` is what the committing request itself gave.
    pub(super) fn into_receipt(
        self,
        own: Option<&[OpResult]>,
        gtrid: Option<Gtrid>,
    ) -> Result<Box<(String, Receipt)>, Error> {
        let results = if let KeyedPart::Commit(all) = &self.part { all.as_deref() } else { own };
        if results.into_iter().flatten().map(kept_bytes).sum::<usize>() > KEPT_RESULT_BYTES {
            let message = format!(
                "the results pass the limit of {KEPT_RESULT_BYTES} bytes that are kept with an Idempotency-Key, so the work is rolled back: read less"
            );
            return Err(Error::new(Code::RolledBack, message));
        }
        let results = results.map(|all| all.iter().map(keep).collect());
        Ok(Box::new((self.key, Receipt { fingerprint: self.fingerprint, gtrid, results })))
    }
}

fn kept_bytes(OpResult { value, rows, .. }: &OpResult) -> usize {
    let rows = rows.iter().flatten().map(|row| 2 + row.key.len() + row.value.as_str().len());
    4 + value.as_ref().map_or(0, |value| value.as_str().len()) + rows.sum::<usize>()
}

fn keep(OpResult { found, value, rows, more }: &OpResult) -> KeptResult {
    let keep_row = |Row { key, value }: &Row| (key.clone(), value.as_str().to_owned());
    KeptResult {
        found: *found,
        value: value.as_ref().map(|value| value.as_str().to_owned()),
        rows: rows.as_ref().map(|rows| rows.iter().map(keep_row).collect()),
        more: *more,
    }
}

fn restore(KeptResult { found, value, rows, more }: KeptResult) -> Result<OpResult> {
    let row = |(key, value): (String, String)| Ok(Row { key, value: json(value.as_bytes())? });
    let rows = rows.map(|rows| rows.into_iter().map(row).collect::<Result<_>>()).transpose()?;
    let value = value.map(|value| json(value.as_bytes())).transpose()?;
    Ok(OpResult { found, value, rows, more })
}

/// Of what the request does, not of how it is spelled or how long it waits. Receipts outlast a
/// release, so the fingerprint of a request that can be sent today must never change.
fn fingerprint(request: &Request, conditions: &Conditions, shard: &str) -> [u8; 16] {
    let mut hash = Hash(Context::new(&SHA256));
    match request {
        Request::Put { table, key, value } => hash.add(&("PUT", shard, table, key, value.as_str())),
        Request::Delete { table, key } => hash.add(&("DELETE", shard, table, key)),
        _ => hash.add(&("POST", request.ops().len())),
    }
    for Op { shard: named, table, action } in request.ops() {
        hash.add(&(named.as_deref().unwrap_or(shard), table, action.key()));
        match action {
            Action::Get { for_update, .. } => hash.add(&("get", for_update)),
            Action::Put { value, .. } => hash.add(&("put", value.as_str())),
            Action::Insert { value, .. } => hash.add(&("insert", value.as_str())),
            Action::Delete { .. } => hash.add(&"delete"),
            Action::Add { by, min, max, .. } => hash.add(&("add", by, min, max)),
            Action::Check { equals, .. } => hash.add(&("check", equals.as_ref().map(Json::as_str))),
            Action::Scan(Scan { prefix, after, limit }) => {
                hash.add(&("scan", prefix, after, limit))
            }
        }
    }
    for (index, scan) in &conditions.scans {
        hash.add(&("more of a scan", index, &scan.before, scan.reverse));
    }
    if let Some(wanted) = &conditions.precondition {
        let [if_match, if_none_match] = [&wanted.if_match, &wanted.if_none_match];
        hash.add(&(
            "if",
            if_match.as_ref().map(Tags::header),
            if_none_match.as_ref().map(Tags::header),
        ));
    }
    *hash.0.finish().as_ref().first_chunk().expect("a digest has 32 bytes")
}

/// Cryptographic, or a token could forge another's request and get its results.
struct Hash(Context);

impl Hash {
    fn add(&mut self, value: &impl Serialize) {
        self.0.update(&encode(value));
    }
}

#[cfg(test)]
mod tests {
    use xashard_client::wire::FullTransact;

    use super::*;
    use crate::txn::Authority;

    fn of(ops: &str) -> u128 {
        let body = format!(r#"{{"ops": [{ops}]}}"#);
        let (transact, scans) = serde_json::from_str::<FullTransact>(&body).unwrap().split();
        let conditions = Conditions { scans, ..Authority::Application.into() };
        u128::from_le_bytes(fingerprint(&Request::Transact(transact), &conditions, "east"))
    }

    const OPS: [&str; 12] = [
        r#"{"op": "get", "table": "t", "key": "k"}"#,
        r#"{"op": "get", "table": "t", "key": "k", "shard": "west"}"#,
        r#"{"op": "get", "table": "tk", "key": ""}"#,
        r#"{"op": "put", "table": "t", "key": "k", "value": 1}"#,
        r#"{"op": "put", "table": "t", "key": "k", "value": 1.0}"#,
        r#"{"op": "insert", "table": "t", "key": "k", "value": 1}"#,
        r#"{"op": "delete", "table": "t", "key": "k"}"#,
        r#"{"op": "add", "table": "t", "key": "k", "by": 1, "min": 0}"#,
        r#"{"op": "add", "table": "t", "key": "k", "by": 1, "max": 0}"#,
        r#"{"op": "check", "table": "t", "key": "k", "absent": true}"#,
        r#"{"op": "scan", "table": "t"}"#,
        r#"{"op": "scan", "table": "t", "reverse": true}"#,
    ];

    #[test]
    fn requests_that_do_different_things_have_different_fingerprints() {
        assert_eq!(std::collections::BTreeSet::from(OPS.map(of)).len(), OPS.len());
    }

    #[test]
    fn the_spelling_of_a_request_does_not_change_its_fingerprint() {
        let spelled_out =
            r#"{"key":"\u006b","shard":"east","table":"t","op":"get","for_update":false}"#;
        assert_eq!(of(spelled_out), of(OPS[0]));
    }

    #[test]
    fn fingerprints_stay_as_they_were_stored() {
        assert_eq!(of(&OPS.join(",")), 214_488_559_280_549_294_984_649_372_371_257_246_162);
    }
}
