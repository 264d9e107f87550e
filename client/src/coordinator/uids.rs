//! The uids of home shards, which participants must record before the home is first asked.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::wire::{Home, Request, Status};
use crate::{Error, Transport};

/// A stale entry is safe: the home refuses a decision under another uid than its own.
#[derive(Clone, Default)]
pub(super) struct Uids(Arc<Mutex<BTreeMap<String, String>>>);

impl Uids {
    pub fn of(Home { shard, uid }: Home) -> Self {
        Self(Arc::new(Mutex::new([(shard, uid)].into())))
    }

    pub async fn home(&self, transport: &impl Transport, shard: &str) -> Result<Home, Error> {
        let known = self.lock().get(shard).cloned();
        let uid = match known {
            Some(uid) => uid,
            None => {
                let status: Status = transport.call(shard, Request::Status).await?.try_into()?;
                let uid = status.uid.ok_or_else(|| {
                    Error::unavailable(format!("shard {shard} is not formed yet: try again"))
                })?;
                self.lock().insert(shard.into(), uid.clone());
                uid
            }
        };
        Ok(Home { shard: shard.into(), uid })
    }

    pub fn forget(&self, shard: &str) {
        self.lock().remove(shard);
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
