//! Keeps a Shard that is being deleted while it owns slots, or could still get some.

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::count::{Count, count, may_own_slots};
use crate::cluster::{is_running, job_end};
use crate::context::Context;
use crate::crd::Shard;
use crate::names::{MOVER_JOB, MOVES_LABEL, label, namespace};

pub async fn why_needed(context: &Context, shard: &Shard) -> anyhow::Result<Option<String>> {
    if !may_own_slots(shard) {
        return Ok(None);
    }
    // Before the count, which would otherwise miss the last moves of a mover that has just ended.
    let has_mover = has_mover(context, namespace(shard)).await?;
    let counted = count(context, shard).await;
    let shards = context.namespace_shards(namespace(shard));
    let is_sharded = shards.all.iter().any(|it| it.slots().is_some());
    Ok(verdict(shard, counted, is_sharded, has_mover))
}

/// `is_sharded` says whether the namespace had a sharded table when that was last known.
fn verdict(
    shard: &Shard,
    counted: Result<Option<Count>, String>,
    is_sharded: bool,
    has_mover: bool,
) -> Option<String> {
    let name = shard.name_any();
    let advice = match shard.spec.weight {
        0 => "it goes once they have moved: see its condition Balanced".into(),
        _ => format!(
            r#"to drain it: kubectl patch shard {name} --type=merge -p '{{"spec": {{"weight": 0}}}}'"#
        ),
    };
    let moving = format!("slots are moving: waiting for Job {MOVER_JOB} to end");
    match counted {
        // A new shard learns of the tables from its first move, at the latest.
        Ok(None) => has_mover.then_some(moving),
        Ok(Some(count)) if count.of(shard) > 0 => {
            Some(format!("it still owns slots, and with them keys of the sharded tables; {advice}"))
        }
        Ok(Some(count)) => (has_mover || count.is_moving(shard)).then_some(moving),
        Err(_) if !is_sharded => None,
        // With any weight it may have got some since they were counted.
        Err(_) if shard.slots() == Some(0) && shard.spec.weight == 0 => has_mover.then_some(moving),
        Err(error) => Some(format!(
            "it may own slots, and they cannot be counted: {error}. Mend that, or remove the \
             finalizer and do without their keys"
        )),
    }
}

async fn has_mover(context: &Context, namespace: &str) -> anyhow::Result<bool> {
    let _starting = context.movers.lock().await;
    let job = context.writer.read::<Job>(namespace, MOVER_JOB).await?;
    let job = job.filter(|job| label(job, MOVES_LABEL).is_some());
    // A pod outlives its Job for a moment.
    let moves = |pod: &Pod| label(pod, MOVES_LABEL).is_some() && is_running(pod);
    Ok(job.is_some_and(|job| job_end(&context.caches, &job).is_none())
        || !context.caches.pods.filter(namespace, moves).is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::shard;

    #[test]
    fn a_shard_stays_while_it_owns_slots_or_any_could_reach_it() {
        let stays = |slots: usize, moving: Option<[&str; 2]>, has_mover: bool| {
            let moving = moving.map(|pair| pair.map(String::from));
            let count = Count { owned: [("east".into(), slots)].into(), moving };
            verdict(&shard(1), Ok(Some(count)), false, has_mover).is_some()
        };
        assert!(stays(1, None, false) && stays(0, None, true));
        assert!(stays(0, Some(["west", "east"]), false));
        assert!(!stays(0, Some(["west", "north"]), false));
    }

    #[test]
    fn a_dead_shard_goes_only_if_it_was_drained_or_no_table_is_sharded() {
        let stays = |slots: Option<i32>, weight: i32, is_sharded: bool| {
            let mut shard = shard(1);
            (shard.status.as_mut().unwrap().slots, shard.spec.weight) = (slots, weight);
            verdict(&shard, Err("no primary".into()), is_sharded, false).is_some()
        };
        assert!(stays(Some(9), 0, true) && stays(Some(0), 1, true) && stays(None, 1, true));
        assert!(!stays(Some(0), 0, true) && !stays(None, 1, false));
    }
}
