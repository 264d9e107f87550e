//! What an Archive's status says.

use k8s_openapi::jiff::{SignedDuration, Timestamp};

use super::report::Report;
use crate::cluster::shortened;
use crate::crd::{ArchiveStatus, READY, RESTORABLE, RESTORE_REFUSED, Why, set_condition};

/// The span moves all the time, and every write of the status starts another reconcile.
const SPAN_STEP: SignedDuration = SignedDuration::from_secs(10);
const MOST_LAG: SignedDuration = SignedDuration::from_mins(5);

pub const READ_ONLY: &str = "ReadOnly";

pub struct Findings {
    /// Why nothing is being archived, if the archiver is only to read.
    pub pause: Option<Why>,
    /// Why a Shard is not restored.
    pub refusal: Option<String>,
    pub report: Result<Report, Why>,
}

pub fn update(
    status: &mut ArchiveStatus,
    found: &Findings,
    generation: Option<i64>,
    now: Timestamp,
) {
    let is_same_spec = status.observed_generation == generation;
    status.observed_generation = generation;
    let (from, to) = match &found.report {
        Ok(report) if report.to.is_some() || report.problem.is_none() => (report.from, report.to),
        _ if is_same_spec => (parsed(&status.from), parsed(&status.to)),
        _ => (None, None),
    };
    let step = parsed(&status.to).zip(to).map(|(old, new)| new.duration_since(old).abs());
    if found.pause.is_some() || step.is_none_or(|step| step >= SPAN_STEP) {
        (status.from, status.to) = (from.map(|it| it.to_string()), to.map(|it| it.to_string()));
    }
    let restorable = match to {
        Some(_) => Why::new("HasSpan", "status.from and status.to give the span"),
        None => Why::new("NoSpan", "the archive is empty, or has not been read yet"),
    };
    set_condition(&mut status.conditions, READY, readiness(found, now), generation, now);
    set_condition(&mut status.conditions, RESTORABLE, (to.is_some(), restorable), generation, now);
}

fn readiness(found: &Findings, now: Timestamp) -> (bool, Why) {
    let no = |reason, message: &str| (false, Why::new(reason, message));
    if let Some(refusal) = &found.refusal {
        return no(RESTORE_REFUSED, refusal);
    }
    match (&found.report, &found.pause) {
        (Err(why), _) => (false, why.clone()),
        (Ok(Report { problem: Some(problem), .. }), _) => no("Failing", shortened(problem)),
        (_, Some(why)) => (why.reason == READ_ONLY, why.clone()),
        (Ok(Report { to: None, .. }), _) => no("Starting", "waiting for the first base backups"),
        (Ok(Report { to: Some(to), .. }), _) if now.duration_since(*to) > MOST_LAG => {
            no("Behind", "the latest time that can be restored is over five minutes ago")
        }
        _ => (true, Why::new("Archiving", "the archive keeps up with the Shards")),
    }
}

fn parsed(time: &Option<String>) -> Option<Timestamp> {
    time.as_ref()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crd::find_condition;

    fn second(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    fn span(to: i64) -> Findings {
        let report = Report { from: Some(second(0)), to: Some(second(to)), ..Report::default() };
        Findings { pause: None, refusal: None, report: Ok(report) }
    }

    #[test]
    fn the_span_moves_in_steps_and_outlasts_a_silent_archiver_but_not_a_new_spec() {
        let mut status = ArchiveStatus::default();
        let mut to = |found: &Findings, generation: i64| {
            update(&mut status, found, Some(generation), second(100));
            parsed(&status.to).map(Timestamp::as_second)
        };
        assert_eq!([50, 59, 60].map(|time| to(&span(time), 1)), [50, 50, 60].map(Some));
        let silent = Findings { pause: None, refusal: None, report: Err(Why::new("Starting", "")) };
        assert_eq!([to(&silent, 1), to(&silent, 2)], [Some(60), None]);
    }

    #[test]
    fn an_archive_that_has_fallen_behind_is_not_ready_though_its_archiver_sees_no_problem() {
        let mut status = ArchiveStatus::default();
        for (now, reason) in [(300, "Archiving"), (301, "Behind")] {
            update(&mut status, &span(0), None, second(now));
            assert_eq!(find_condition(&status.conditions, READY).unwrap().reason, reason);
        }
    }
}
