//! Gives all Shards that are restored from an Archive one instant.
//!
//! Only the Archive's controller chooses it, and writes it to the status with the Shards that may use
//! it. It names them by uid, so that a later restore never inherits the instant of an earlier one.

use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::report::{Report, Span};
use crate::crd::{
    Archive, READY, RESTORE_REFUSED, RestorePoint, RestoredShard, Shard, Why, find_condition,
};

/// The most that a refusal lists.
const SPANS_NAMED: usize = 4;

/// Any Shard of the Archive's namespace.
pub struct Neighbour<'a> {
    pub shard: &'a Shard,
    /// Whether its `spec.restore` names the Archive.
    pub asks: bool,
    /// Whether it, or a volume that it takes over, has data. It is then not restored.
    pub has_data: bool,
}

impl Neighbour<'_> {
    fn waits(&self) -> bool {
        self.asks && !self.has_data
    }

    fn may_be_alone(&self) -> bool {
        self.shard.spec.restore.as_ref().is_some_and(|it| it.beside_others == Some(true))
    }
}

/// The Shard for whose restore archiving pauses. It never pauses while Shards are in use, or they
/// would drop events that the archive lacks.
pub fn pausing<'a>(point: Option<&RestorePoint>, all: &[Neighbour<'a>]) -> Option<&'a Shard> {
    let is_fresh = |shard| point.is_some_and(|point| !point.complete && is_given(point, shard));
    let is_in_use = all.iter().any(|it| it.has_data && !is_fresh(it.shard));
    Some(all.iter().find(|it| it.waits() && !is_in_use)?.shard)
}

/// The point as it must now be, and why a Shard is refused it.
pub fn settle(
    old: Option<&RestorePoint>,
    all: &[Neighbour],
    report: Option<&Report>,
) -> (Option<RestorePoint>, Option<String>) {
    let kept =
        old.filter(|point| all.iter().any(|it| it.asks && is_given(point, it.shard))).cloned();
    if !all.iter().any(Neighbour::waits) {
        return (kept.map(|point| RestorePoint { complete: true, ..point }), None);
    }
    let Some(report) = report.filter(|it| it.problem.is_none() || !it.spans.is_empty()) else {
        return (kept, None);
    };
    match extend(kept.clone(), all, report) {
        Ok(point) => (Some(point), None),
        Err(refusal) => (kept, Some(refusal)),
    }
}

fn extend(
    point: Option<RestorePoint>,
    all: &[Neighbour],
    report: &Report,
) -> Result<RestorePoint, String> {
    let latest = report.spans.last().ok_or("the archive holds nothing to restore")?;
    let waiting: Vec<&Neighbour> = all.iter().filter(|it| it.waits()).collect();
    let mut point = point.map_or_else(|| choose(&waiting, report, latest), Ok)?;
    let left_out = all.iter().find(|it| {
        !it.waits() && !is_given(&point, it.shard) && latest.shards.contains(&it.shard.name_any())
    });
    for candidate @ Neighbour { shard, .. } in waiting {
        check_time(&point, shard)?;
        if is_given(&point, shard) {
            continue;
        }
        let name = shard.name_any();
        if let Some(other) = left_out.filter(|_| !candidate.may_be_alone()) {
            return Err(apart(&other.shard.name_any(), &name));
        }
        if point.shards.iter().any(|it| it.name == name) {
            check_second_restore(&point, candidate)?;
        }
        point.shards.retain(|it| it.name != name);
        point.shards.push(RestoredShard { name, uid: shard.uid().unwrap_or_default() });
    }
    Ok(point)
}

/// The others may have run for months since.
fn check_second_restore(point: &RestorePoint, candidate: &Neighbour) -> Result<(), String> {
    let name = candidate.shard.name_any();
    if asked_time(candidate.shard)?.is_none() {
        return Err(format!(
            "an earlier Shard {name} was to be restored to {}, and others still are: give that as \
             its spec.restore.time, or delete them too",
            point.time
        ));
    }
    match point.complete && !candidate.may_be_alone() {
        true => Err(apart("the other Shards", &name)),
        false => Ok(()),
    }
}

fn apart(others: &str, restored: &str) -> String {
    format!(
        "{restored} would not be at one instant with {others}: delete all Shards and their claims \
         and restore them together, or accept half transactions with spec.restore.besideOthers"
    )
}

/// The first time that is asked for, or else the latest.
fn choose(waiting: &[&Neighbour], report: &Report, latest: &Span) -> Result<RestorePoint, String> {
    let asked = waiting.iter().find_map(|it| asked_time(it.shard).transpose()).transpose()?;
    let time = asked.unwrap_or(latest.to);
    let spans = report.spans.iter().rev();
    let may_be_held = spans.clone().any(|span| (span.from..=span.to).contains(&time))
        || (report.lacks_earlier_spans && time < latest.from);
    if !may_be_held {
        let ranges = spans.take(SPANS_NAMED).map(|it| format!("from {} to {}", it.from, it.to));
        let ranges = ranges.collect::<Vec<String>>().join(", or ");
        return Err(format!("{time} cannot be restored: choose a time {ranges}"));
    }
    // Shards come and go within a span, so for an earlier time only the Job can tell.
    let mut names = waiting.iter().map(|it| it.shard.name_any());
    if let Some(name) = names.find(|name| time == latest.to && !latest.shards.contains(name)) {
        return Err(format!(
            "the latest instant holds {}, but not {name}: give a time at which that existed",
            latest.shards.join(", ")
        ));
    }
    Ok(RestorePoint { time: time.to_string(), shards: Vec::new(), complete: false })
}

/// The time to restore the Shard to, or why it must wait.
pub fn restore_time(shard: &Shard, archive: Option<&Archive>) -> Result<String, Why> {
    let name = shard.source_archive().unwrap_or_default();
    let missing = || Why::new(RESTORE_REFUSED, format!("there is no Archive {name}: create it"));
    let status = archive.ok_or_else(missing)?.status.clone().unwrap_or_default();
    if let Some(point) = status.restore.filter(|point| is_given(point, shard)) {
        check_time(&point, shard).map_err(|refusal| Why::new(RESTORE_REFUSED, refusal))?;
        return Ok(point.time);
    }
    let waiting = format!("waiting for Archive {name}");
    Err(match find_condition(&status.conditions, READY) {
        Some(ready) if ready.reason == RESTORE_REFUSED => Why::new(RESTORE_REFUSED, &ready.message),
        Some(ready) => Why::new("Restoring", format!("{waiting}: {}", ready.message)),
        None => Why::new("Restoring", waiting),
    })
}

fn is_given(point: &RestorePoint, shard: &Shard) -> bool {
    point.shards.iter().any(|it| Some(&it.uid) == shard.metadata.uid.as_ref())
}

fn check_time(point: &RestorePoint, shard: &Shard) -> Result<(), String> {
    match asked_time(shard)? {
        Some(asked) if asked.to_string() != point.time => Err(format!(
            "Shard {} asks for {asked}, but all Shards of this restore get {}: give them one time, \
             and delete any whose restore has begun",
            shard.name_any(),
            point.time
        )),
        _ => Ok(()),
    }
}

fn asked_time(shard: &Shard) -> Result<Option<Timestamp>, String> {
    let text = shard.spec.restore.as_ref().and_then(|restore| restore.time.as_deref());
    text.map(str::parse).transpose().map_err(|_| {
        format!("write spec.restore.time of Shard {} like 2030-01-31T09:30:00Z", shard.name_any())
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::crd::{ArchiveStatus, Restore};
    use crate::fixtures;

    fn hour(hour: u8) -> String {
        format!("2030-01-01T{hour:02}:00:00Z")
    }

    /// `uid` is the name and a number.
    fn shard(uid: &str, time: Option<String>) -> Shard {
        let mut shard = fixtures::shard(1);
        shard.metadata.name = Some(uid[..4].into());
        shard.metadata.uid = Some(uid.into());
        shard.spec.restore =
            Some(Restore { archive: Some("vault".into()), time, ..Restore::default() });
        shard
    }

    fn neighbours<'a>(with_data: &[&'a Shard], blank: &[&'a Shard]) -> Vec<Neighbour<'a>> {
        let each =
            with_data.iter().map(|it| (*it, true)).chain(blank.iter().map(|it| (*it, false)));
        let neighbour = |(shard, has_data): (&'a Shard, bool)| Neighbour {
            shard,
            asks: shard.spec.restore.is_some(),
            has_data,
        };
        each.map(neighbour).collect()
    }

    /// Settles the point of an archive that holds east at 00:00, and both from 01:00 to this hour.
    fn run(
        point: &mut Option<RestorePoint>,
        to: u8,
        with_data: &[&Shard],
        blank: &[&Shard],
    ) -> String {
        let span = |from: u8, to: u8, shards: &[&str]| Span {
            from: hour(from).parse().unwrap(),
            to: hour(to).parse().unwrap(),
            shards: shards.iter().map(|name| name.to_string()).collect(),
        };
        let spans = vec![span(0, 0, &["east"]), span(1, to, &["east", "west"])];
        let report = Report { spans, ..Report::default() };
        let refusal;
        (*point, refusal) = settle(point.as_ref(), &neighbours(with_data, blank), Some(&report));
        refusal.unwrap_or_default()
    }

    fn time_of(shard: &Shard, point: &Option<RestorePoint>) -> Option<String> {
        let mut archive = fixtures::archive(json!({}));
        archive.status = Some(ArchiveStatus { restore: point.clone(), ..Default::default() });
        restore_time(shard, Some(&archive)).ok()
    }

    #[test]
    fn a_shard_that_comes_later_gets_the_instant_of_the_first_though_the_archive_has_grown() {
        let (east, west, mut point) = (shard("east1", None), shard("west1", None), None);
        run(&mut point, 5, &[], &[&east]);
        assert_eq!(time_of(&west, &point), None);
        run(&mut point, 9, &[&east], &[&west]);
        assert_eq!(
            [time_of(&east, &point), time_of(&west, &point)],
            [Some(hour(5)), Some(hour(5))]
        );
    }

    #[test]
    fn a_second_restore_does_not_inherit_the_instant_of_the_first() {
        let (east, west, mut point) = (shard("east1", None), shard("west1", None), None);
        run(&mut point, 5, &[], &[&east, &west]);
        let (again, timed) = (shard("east2", None), shard("east3", Some(hour(5))));
        assert!(run(&mut point, 9, &[&west], &[&again]).contains("an earlier Shard east"));
        assert_eq!(time_of(&again, &point), None);
        run(&mut point, 9, &[&west], &[&timed]);
        assert_eq!(time_of(&timed, &point), Some(hour(5)));
        run(&mut point, 9, &[], &[&again]);
        assert_eq!(time_of(&again, &point), Some(hour(9)));
    }

    #[test]
    fn a_shard_that_the_latest_instant_lacks_is_restored_from_an_earlier_time_of_any_span() {
        let refusal = run(&mut None, 5, &[], &[&shard("east1", None), &shard("gone1", None)]);
        assert!(refusal.contains("holds east, west, but not gone"), "{refusal}");
        for time in [hour(0), hour(3)] {
            let (gone, mut point) = (shard("gone1", Some(time.clone())), None);
            run(&mut point, 5, &[], &[&gone]);
            assert_eq!(time_of(&gone, &point), Some(time));
        }
    }

    #[test]
    fn a_shard_is_restored_beside_one_that_runs_on_only_on_request_and_archiving_goes_on() {
        let (mut east, mut west, mut point) = (shard("east1", None), shard("west1", None), None);
        west.spec.restore = None;
        assert!(run(&mut point, 5, &[&west], &[&east]).contains("besideOthers"));
        assert_eq!(point, None);
        east.spec.restore.as_mut().unwrap().beside_others = Some(true);
        run(&mut point, 5, &[&west], &[&east]);
        assert_eq!(time_of(&east, &point), Some(hour(5)));
        assert!(pausing(point.as_ref(), &neighbours(&[&west], &[&east])).is_none());
    }

    #[test]
    fn once_a_restore_is_complete_no_shard_pauses_archiving_or_is_restored_again_unasked() {
        let ([east, west, more], mut point) =
            (["east1", "west1", "more1"].map(|it| shard(it, None)), None);
        run(&mut point, 5, &[], &[&east, &west]);
        assert!(pausing(point.as_ref(), &neighbours(&[&east], &[&west])).is_some());
        run(&mut point, 5, &[&east, &west], &[]);
        assert!(pausing(point.as_ref(), &neighbours(&[&east, &west], &[&more])).is_none());
        let again = shard("west2", Some(hour(5)));
        assert!(run(&mut point, 9, &[&east], &[&again]).contains("besideOthers"));
    }

    #[test]
    fn no_shard_begins_while_times_differ_or_lie_outside_the_span_or_one_has_kept_its_data() {
        let (east, mut point) = (shard("east1", Some(hour(2))), None);
        let refusal = run(&mut point, 5, &[], &[&east, &shard("west1", Some(hour(3)))]);
        assert!(refusal.contains("Shard west asks for"), "{refusal}");
        let refusal = run(&mut point, 5, &[], &[&shard("west1", Some(hour(6)))]);
        assert!(refusal.contains(&format!("from {} to {}", hour(1), hour(5))), "{refusal}");
        assert!(
            run(&mut point, 5, &[&shard("west1", None)], &[&east]).contains("instant with west")
        );
        assert_eq!(point, None);

        let west = shard("west1", Some("2030-01-01T03:00:00+01:00".into()));
        run(&mut point, 5, &[], &[&east, &west]);
        assert_eq!(time_of(&west, &point), Some(hour(2)));
        assert_eq!(time_of(&shard("west1", Some(hour(3))), &point), None);
    }
}
