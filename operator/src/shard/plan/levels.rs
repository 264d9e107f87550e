//! A shard's level: when to raise it, and which images can no longer run the shard.

use super::step::{Action, Plan, waiting_for};
use crate::crd::Why;
use crate::objects::replica_image;
use crate::shard::view::{Replica, View};

/// Only for a shard whose replicas are all healthy and run the present spec.
pub fn raise(view: &View) -> Option<Plan> {
    let (asked, level) = (view.shard.wanted_level()?, view.level()?);
    if asked < level {
        let message = format!(
            "spec.level is {asked}, but the shard is at level {level}, which cannot be lowered: \
             set spec.level to {level}"
        );
        return Some(Plan::wait("LevelTooLow", message));
    }
    let (Replica { name, .. }, supported) = oldest(view).filter(|_| asked > level)?;
    Some(if supported < asked {
        let message = format!(
            "spec.level is {asked}, but {name} supports only level {supported}: \
             set spec.image to a newer release, or lower spec.level"
        );
        Plan::wait("LevelTooHigh", message)
    } else {
        let message = format!("raising the shard from level {level} to {asked}");
        Plan::act(Action::Raise { level: asked }, "RaisingLevel", message)
    })
}

/// Where a new shard starts: as high as the spec and all its replicas allow.
pub fn founding_level(view: &View) -> u32 {
    let supported = oldest(view).map_or(1, |(_, supported)| supported);
    supported.min(view.shard.wanted_level().unwrap_or(supported))
}

/// Whether the level could be raised now, and why.
pub fn upgradable(view: &View) -> (bool, Why) {
    let no = |reason, message: String| (false, Why::new(reason, message));
    if let Some(silent) = view.wanted().iter().find(|replica| replica.status().is_none()) {
        return no("Waiting", waiting_for(silent));
    }
    let (Some(level), Some((Replica { name, .. }, supported))) = (view.level(), oldest(view))
    else {
        return no("Waiting", "the shard has no data yet".into());
    };
    if supported > level {
        let message = format!(
            "every replica supports level {supported}: set spec.level to {supported} to raise \
             the shard, which cannot be undone"
        );
        (true, Why::new("LevelAvailable", message))
    } else if view.wanted().iter().any(|replica| replica.supported_level() > Some(level)) {
        no("OlderReplica", format!("{name} supports only level {supported}"))
    } else {
        no("HighestLevel", format!("the replicas support no level above {level}"))
    }
}

/// Why the spec's image must not be given to any more pods, if it must not.
pub fn image_too_old(view: &View) -> Option<Why> {
    let (image, level) = (replica_image(&view.shard)?, view.level()?);
    let seen = view.supported_levels().into_iter().find(|seen| seen.image == image);
    // One that answers has been mended since it last ended.
    let refuses =
        |it: &&Replica| it.is_current && it.status().is_none() && it.refused_level == Some(level);
    let fault = match (seen, view.replicas.iter().find(refuses)) {
        (Some(seen), _) if seen.level.unsigned_abs() < level => {
            format!("supports only level {}", seen.level)
        }
        (_, Some(replica)) => format!("cannot open the data of {}", replica.name),
        _ => return None,
    };
    let message = format!(
        "the shard is at level {level}, and image {image} {fault}: set spec.image to a release \
         that supports level {level}. The data is intact"
    );
    Some(Why::new("ImageTooOld", message))
}

/// Of the wanted replicas that answer, the first that supports least.
fn oldest(view: &View) -> Option<(&Replica, u32)> {
    let answering = view.wanted().iter().filter_map(|it| Some((it, it.supported_level()?)));
    answering.min_by_key(|(_, supported)| *supported)
}
