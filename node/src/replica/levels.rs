//! Whether the shard's level may be raised, and keeping the folder's level ahead of its binlog.

use std::collections::BTreeMap;

use xashard_client::wire::MemberId;
use xashard_client::{Code, Error};

use super::effect::{Completed, Effect};
use crate::format::{Level, Member};
use crate::store;

pub struct Raise {
    /// `None` for the highest that all members support.
    pub to: Option<Level>,
    /// What the other members have just said that they support. A silent one is left out.
    pub supported: BTreeMap<MemberId, Level>,
}

impl Raise {
    /// The level to log, or `None` if the shard is there already.
    pub fn decide(&self, present: Level, members: &[Member]) -> Result<Option<Level>, Error> {
        let refuse = |why: String| {
            Err(Error::new(Code::Protocol, format!("the shard stays at level {present}: {why}")))
        };
        let supported = || self.supported.values().copied();
        let common = supported().min().filter(|&common| common > present);
        let level = self.to.or(common).unwrap_or_else(|| supported().fold(present, Level::max));
        if level < present {
            return refuse(format!("a level cannot be lowered, so {level} cannot be had"));
        }
        let objection = |Member { id, name, url, .. }: &Member| match self.supported.get(id) {
            None => Some(format!("{name} at {url} does not answer")),
            Some(&highest) if highest < level => {
                Some(format!("{name} supports only level {highest}"))
            }
            Some(_) => None,
        };
        let objections = Vec::from_iter(members.iter().filter_map(objection)).join(", and ");
        match objections.is_empty() {
            _ if level == present => Ok(None),
            true => Ok(Some(level)),
            false => refuse(format!(
                "{objections}. Every member must be up, with a release that supports level {level}: see to that, then try again"
            )),
        }
    }
}

/// The level that the checkpoint file names. An older program reads that first, and goes no further.
pub struct FolderLevel {
    /// What a crash now would leave, at least.
    written: Level,
    is_changing: bool,
}

impl FolderLevel {
    pub fn new(written: Level) -> Self {
        Self { written, is_changing: false }
    }

    pub fn written(&self) -> Level {
        self.written
    }

    pub fn is_changing(&self) -> bool {
        self.is_changing
    }

    /// The job that makes it `needed`. That is lower again after a raise that never committed.
    pub fn change_to(&mut self, needed: Level) -> Option<Effect> {
        (needed != self.written).then(|| {
            *self = Self { written: self.written.min(needed), is_changing: true };
            Effect::job(move |disk| {
                store::set_folder_level(disk, needed).map(|()| Completed::FolderLevel(needed))
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The members `a`, `b` and the learner `c` support these levels; 0 is silence.
    fn decide(present: u32, to: Option<u32>, supported: [u32; 3]) -> Result<Option<u32>, String> {
        let members = [(1, "a"), (2, "b"), (3, "c")].map(|(id, name)| Member {
            id: MemberId(id),
            name: name.into(),
            url: "URL".into(),
            voter: id < 3,
        });
        let answers = members.iter().zip(supported).filter(|(_, level)| *level > 0);
        let raise = Raise {
            to: to.map(Level),
            supported: answers.map(|(member, level)| (member.id, Level(level))).collect(),
        };
        let decided = raise.decide(Level(present), &members);
        decided.map(|level| level.map(|level| level.0)).map_err(|error| error.message.clone())
    }

    #[test]
    fn the_level_rises_to_what_all_support_or_to_what_is_asked() {
        assert_eq!(decide(1, None, [2, 2, 2]), Ok(Some(2)));
        assert_eq!(decide(1, None, [3, 2, 3]), Ok(Some(2)));
        assert_eq!(decide(1, Some(2), [3, 3, 3]), Ok(Some(2)));
        assert_eq!(decide(2, None, [2, 2, 0]), Ok(None));
        assert_eq!(decide(1, Some(1), [2, 1, 0]), Ok(None));
    }

    #[test]
    fn an_older_or_silent_member_is_named_even_if_it_does_not_vote() {
        for (present, to, supported, words) in [
            (1, None, [2, 2, 1], ": c supports only level 1."),
            (1, None, [2, 2, 0], ": c at URL does not answer."),
            (1, None, [2, 1, 0], ": b supports only level 1, and c at URL does not answer."),
            (2, None, [2, 3, 3], ": a supports only level 2."),
            (1, Some(3), [3, 2, 3], ": b supports only level 2."),
            (2, Some(1), [2, 2, 2], "cannot be lowered"),
        ] {
            let refusal = decide(present, to, supported).unwrap_err();
            assert!(refusal.contains(words), "{refusal}");
        }
    }
}
