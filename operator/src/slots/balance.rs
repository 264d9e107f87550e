//! What a Shard's status says of its slots.

use k8s_openapi::jiff::Timestamp;

use crate::crd::{BALANCED, ShardStatus, Why, set_condition};

#[derive(Clone, Debug, PartialEq)]
pub enum Balance {
    NoShardedTable,
    /// The last count stands.
    Unknown(Why),
    Counted {
        slots: usize,
        is_balanced: bool,
        why: Why,
        generation: Option<i64>,
    },
}

impl Balance {
    pub fn record(self, status: &mut ShardStatus, now: Timestamp) {
        match self {
            Self::NoShardedTable => {
                status.slots = None;
                status.conditions.retain(|condition| condition.type_ != BALANCED);
            }
            Self::Unknown(_) if status.slots.is_none() => {}
            Self::Unknown(why) => {
                let generation = status.observed_generation;
                set_condition(&mut status.conditions, BALANCED, (false, why), generation, now);
            }
            Self::Counted { slots, is_balanced, why, generation } => {
                status.slots = Some(slots as i32);
                set_condition(
                    &mut status.conditions,
                    BALANCED,
                    (is_balanced, why),
                    generation,
                    now,
                );
            }
        }
    }
}
