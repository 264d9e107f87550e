//! A namespace's keys, and the stages by which new ones replace them with no downtime: first all
//! replicas accept both, then all use the new, and only then do they refuse the old.

use serde::{Deserialize, Serialize};

use super::issue::Keys;

#[derive(Clone, Serialize, Deserialize)]
pub struct KeyRing {
    pub in_use: Keys,
    pub rotation: Option<Rotation>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Rotation {
    pub stage: Stage,
    /// Accepted and not used: the new keys in the first stage, the old in the second.
    pub other: Keys,
    /// How long clients get to read their Secret again, in each stage.
    pub grace_seconds: u64,
    /// Set once every replica is seen to be in this stage.
    pub ends_at: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Stage {
    Trusting,
    Retiring,
}

/// What replicas accept. The first token of each kind is the one to use.
#[derive(Clone, Debug, PartialEq)]
pub struct Trust {
    pub ca: String,
    pub tokens: Vec<String>,
    pub admin_tokens: Vec<String>,
    /// The text of the replicas' file of limited tokens.
    pub limited_tokens: String,
}

impl KeyRing {
    pub fn trust(&self) -> Trust {
        let all = || [&self.in_use].into_iter().chain(self.rotation.as_ref().map(|it| &it.other));
        Trust {
            ca: all().map(|keys| &*keys.ca.pem).collect(),
            tokens: all().map(|keys| keys.token.clone()).collect(),
            admin_tokens: all().map(|keys| keys.admin_token.clone()).collect(),
            limited_tokens: String::new(),
        }
    }

    pub fn begin_rotation(&mut self, other: Keys, grace_seconds: u64) {
        self.rotation =
            Some(Rotation { stage: Stage::Trusting, other, grace_seconds, ends_at: None });
    }

    /// The CA and the admin token that work on a replica only once it is in the present stage.
    pub fn proof(&self) -> (&str, &str) {
        let trusting = self.rotation.as_ref().filter(|rotation| rotation.stage == Stage::Trusting);
        (
            &self.in_use.ca.pem,
            &trusting.map_or(&self.in_use, |rotation| &rotation.other).admin_token,
        )
    }

    pub fn next_stage(&mut self) {
        if let Some(mut rotation) = self.rotation.take().filter(|it| it.stage == Stage::Trusting) {
            std::mem::swap(&mut self.in_use, &mut rotation.other);
            self.rotation = Some(Rotation { stage: Stage::Retiring, ends_at: None, ..rotation });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accepts(server: &KeyRing, caller: &KeyRing) -> bool {
        let (trust, keys) = (server.trust(), &caller.in_use);
        trust.ca.contains(&keys.ca.pem)
            && trust.tokens.contains(&keys.token)
            && trust.admin_tokens.contains(&keys.admin_token)
    }

    fn passes(server: &KeyRing, (ca, token): (&str, &str)) -> bool {
        server.in_use.ca.pem == ca && server.trust().admin_tokens.iter().any(|it| it == token)
    }

    #[test]
    fn replicas_one_stage_apart_accept_each_other_and_can_be_told_apart() {
        let mut ring = KeyRing { in_use: Keys::generate(0).unwrap(), rotation: None };
        let mut stages = vec![ring.clone()];
        ring.begin_rotation(Keys::generate(0).unwrap(), 5);
        for _ in 0..3 {
            stages.push(ring.clone());
            ring.next_stage();
        }
        for [behind, ahead] in stages.array_windows() {
            assert!(accepts(behind, ahead) && accepts(ahead, behind));
            assert!(passes(ahead, ahead.proof()));
            assert!(ahead.rotation.is_none() || !passes(behind, ahead.proof()));
        }
        assert!(stages[3].rotation.is_none() && !accepts(&stages[3], &stages[0]));
    }
}
