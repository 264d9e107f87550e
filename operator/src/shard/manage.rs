//! Takes a shard one step toward its spec.

use std::time::Duration;

use kube::api::DeleteParams;

use super::act::act;
use super::branches::tend_branches;
use super::deletion::{finish_deletion, hold};
use super::observe::{observe, observe_afresh};
use super::origin;
use super::plan::{Action, plan};
use super::provision::provision;
use super::refusals::refusal;
use super::view::View;
use crate::cluster::{JobEnd, job_end};
use crate::context::Context;
use crate::crd::{Shard, Why};
use crate::names::{is_being_collected, is_owned_by, namespace};

const BUSY_PERIOD: Duration = Duration::from_millis(300);
const PERIOD: Duration = Duration::from_secs(1);

/// Returns when to run again.
pub async fn manage(context: &Context, shard: &Shard) -> anyhow::Result<Option<Duration>> {
    if shard.status.is_none() {
        return Ok(None);
    }
    let Advanced { has_acted, obstacle } = advance(context, shard).await;
    let memory = context.memory(shard);
    let mut notes = memory.notes();
    match obstacle {
        Ok(obstacle) => {
            (notes.failures, notes.obstacle) = (0, obstacle);
            Ok(Some(if has_acted { BUSY_PERIOD } else { PERIOD }))
        }
        Err(error) => {
            notes.failures += 1;
            // One failure is usual around an election.
            if notes.failures > 2 {
                notes.obstacle = Some(Why::new("Blocked", format!("{error:#}")));
            }
            // The growing pauses after a failure would slow a repair that is under way.
            if has_acted { Ok(Some(PERIOD)) } else { Err(error) }
        }
    }
}

struct Advanced {
    has_acted: bool,
    /// What holds the shard up, or the failure of a part.
    obstacle: anyhow::Result<Option<Why>>,
}

/// A part that fails does not hold up the others: a sick shard may need its volumes grown, and one
/// with a faulty spec still needs its branches resolved.
async fn advance(context: &Context, shard: &Shard) -> Advanced {
    let view = observe(context, shard).await;
    if shard.is_deleted() {
        return advance_deletion(context, &view).await;
    }
    if let Err(error) = hold(context, shard).await {
        return Advanced { has_acted: false, obstacle: Err(error) };
    }
    let provisioned = if shard.spec.paused { Ok(()) } else { provision(context, &view).await };
    let has_acted = step(context, &view).await;
    let tended = tend_branches(context, &view).await;
    let recorded = origin::record(context, shard).await;
    let others = provisioned.and(tended).and(recorded).and(end_restore_job(context, shard).await);
    let was_step_taken = matches!(has_acted, Ok(true));
    let obstacle = match others.and(has_acted) {
        Ok(_) => Ok(refusal(context, &view).await),
        Err(error) => Err(error),
    };
    Advanced { has_acted: was_step_taken, obstacle }
}

/// A drain may take days, and needs the shard kept in repair and told of new neighbours.
async fn advance_deletion(context: &Context, view: &View) -> Advanced {
    let (shard, obstacle) = (&view.shard, finish_deletion(context, view).await);
    if !matches!(obstacle, Ok(Some(_))) || shard.slots().is_none() || is_being_collected(shard) {
        return Advanced { has_acted: false, obstacle };
    }
    let has_acted = step(context, view).await;
    let tended = tend_branches(context, view).await;
    Advanced {
        has_acted: matches!(has_acted, Ok(true)),
        obstacle: has_acted.and(tended).and(obstacle),
    }
}

async fn end_restore_job(context: &Context, shard: &Shard) -> anyhow::Result<()> {
    let job = context.caches.jobs.get(namespace(shard), &shard.restore_job_name());
    let Some(job) = job.filter(|job| shard.data_uid().is_some() && is_owned_by(&**job, shard))
    else {
        return Ok(());
    };
    // One that has not ended is needless if the Shard no longer asks for a restore.
    let end = job_end(&context.caches, &job);
    // That of an Archive holds on to its scratch volume.
    let holds_something = |end: JobEnd| end.is_held_open || shard.source_archive().is_some();
    match end.map_or(shard.spec.restore.is_none(), holds_something) {
        true => context.writer.delete(&*job, DeleteParams::background()).await,
        false => Ok(()),
    }
}

async fn step(context: &Context, view: &View) -> anyhow::Result<bool> {
    let planned = plan(view);
    match &planned.action {
        None => return Ok(false),
        Some(action @ (Action::SendDirectory | Action::SendMembers)) => {
            act(context, view, action, planned.why.clone()).await?;
        }
        // The caches may not show the last step yet, and two restarts at once break a majority.
        Some(action) => {
            let view = observe_afresh(context, &view.shard).await?;
            if plan(&view) == planned {
                act(context, &view, action, planned.why.clone()).await?;
            }
        }
    }
    Ok(true)
}
