//! Gathers the XA requests that are made at the same moment, and sends them as one.
//!
//! A group commit answers many transactions at once, so their next steps fall due together.
//! Nothing waits for a timer, and each answer is passed on as it comes.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::Serialize;
use tokio::sync::oneshot;

use super::encoded::are_large;
use super::replicas::Replicas;
use crate::limits::{BATCH_CALLS, DEFAULT_LOCK_WAIT_MS};
use crate::wire::{Answer, CallAnswer, Verb};
use crate::{Error, Xid};

/// A larger call gains nothing from a batch, and would hold up the others.
const CALL_BYTES: usize = 16 << 10;

/// `None` if the call had no effect, and is to be sent alone.
type CallResult = Option<Result<Answer, Error>>;

/// Batches that are not yet sent, oldest first. For each, one task is about to run.
#[derive(Clone, Default)]
pub(super) struct Batcher(Arc<Mutex<VecDeque<Gathered>>>);

struct Gathered {
    /// The JSON of the batch, less its closing brackets.
    body: Vec<u8>,
    callers: Vec<Option<oneshot::Sender<CallResult>>>,
}

/// A [`Call`](crate::wire::Call) that borrows.
#[derive(Serialize)]
struct CallRef<'a> {
    xid: &'a Xid,
    verb: &'a Verb,
}

impl Batcher {
    pub async fn call(&self, replicas: &Arc<Replicas>, xid: &Xid, verb: &Verb) -> CallResult {
        if let Verb::Start(work) | Verb::Ops(work) = verb {
            // A batch has one time limit for all its calls.
            let goes_on = matches!(verb, Verb::Ops(_)) || work.join || work.resume;
            let may_wait_long = match work.lock_wait_ms {
                Some(wait_ms) => wait_ms > DEFAULT_LOCK_WAIT_MS,
                None => goes_on && !work.ops.is_empty(),
            };
            if may_wait_long || are_large(&work.ops) {
                return None;
            }
        }
        let mut call = Vec::with_capacity(512);
        serde_json::to_writer(&mut call, &CallRef { xid, verb }).expect("a wire type is JSON");
        if call.len() > CALL_BYTES {
            return None;
        }
        self.add(replicas, call).await.unwrap_or_else(|_| {
            let message = "the request was not answered: check whether it took effect";
            Some(Err(Error::outcome_unknown(message)))
        })
    }

    fn add(&self, replicas: &Arc<Replicas>, call: Vec<u8>) -> oneshot::Receiver<CallResult> {
        let (caller, answered) = oneshot::channel();
        let mut batches = self.lock();
        if let Some(open) = batches.back_mut().filter(|last| last.callers.len() < BATCH_CALLS) {
            open.body.push(b',');
            open.body.extend(call);
            open.callers.push(Some(caller));
        } else {
            let body = [br#"{"calls":["#, &call[..]].concat();
            batches.push_back(Gathered { body, callers: vec![Some(caller)] });
            // It runs after the tasks that are awake now, which may add their calls.
            tokio::spawn(self.clone().send_oldest(replicas.clone()));
        }
        answered
    }

    async fn send_oldest(self, replicas: Arc<Replicas>) {
        let Gathered { mut body, mut callers } =
            self.lock().pop_front().expect("each batch has one task");
        body.extend(b"]}");
        let pass_on = |answer: CallAnswer| {
            if let Some(caller) = callers.get_mut(answer.call).and_then(Option::take) {
                caller.send(Some(answer.into_result())).ok();
            }
        };
        if let Err(error) = replicas.ask_batch(body.into(), pass_on).await {
            // The refusal of a batch says nothing of a call: alone, it may well be taken.
            let answered = error.is_outcome_unknown().then_some(Err(error));
            for caller in callers.into_iter().flatten() {
                caller.send(answered.clone()).ok();
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Gathered>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
