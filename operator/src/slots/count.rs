//! Asks a shard who owns the slots.

use std::collections::BTreeMap;
use std::time::Duration;

use kube::ResourceExt;
use xashard_client::{Code, Endpoint};

use crate::context::Context;
use crate::crd::Shard;

const TIMEOUT: Duration = Duration::from_secs(3);
pub const LOWEST_LEVEL: u32 = 2;

#[derive(Clone, Debug)]
pub struct Count {
    /// For every shard that is in the directory or owns any.
    pub owned: BTreeMap<String, usize>,
    /// The two shards of a move that has not ended.
    pub moving: Option<[String; 2]>,
}

impl Count {
    pub fn of(&self, shard: &Shard) -> usize {
        self.owned.get(&shard.name_any()).copied().unwrap_or_default()
    }

    pub fn is_moving(&self, shard: &Shard) -> bool {
        self.moving.as_ref().is_some_and(|pair| pair.contains(&shard.name_any()))
    }
}

pub fn may_own_slots(shard: &Shard) -> bool {
    shard.level() >= Some(LOWEST_LEVEL)
}

/// Nothing, if there is no sharded table.
pub async fn count(context: &Context, asked: &Shard) -> Result<Option<Count>, String> {
    let primary = asked.status.as_ref().and_then(|status| status.primary.as_ref());
    let primary = primary.ok_or_else(|| format!("shard {} has no primary", asked.name_any()))?;
    let access = context.memory(asked).notes().probes.access();
    let answer = async {
        Endpoint::new(&asked.pod_url(primary), &access)?.with_timeout(TIMEOUT).slots().await
    };
    match answer.await {
        Ok(slots) if slots.tables.is_empty() => Ok(None),
        Ok(slots) => {
            let moving = slots.moving.map(|moving| [moving.from, moving.to]);
            Ok(Some(Count { owned: slots.shards, moving }))
        }
        Err(error) if error.code == Code::NotFound => Ok(None),
        Err(error) => Err(error.message.clone()),
    }
}
