//! A program that reads a snapshot and then follows the feed. It starts over if that ends.

use std::rc::Rc;

use xashard_client::Code;

use super::audits::read_everything;
use super::world::World;
use crate::check::Followed;
use crate::client::Client;
use crate::clock::{chance, pick, sleep};
use crate::feed::Follower;

/// All its tries, and the last with its snapshot's entry if that one still goes on.
pub struct Following {
    ended: Vec<Followed>,
    live: Option<(usize, Follower)>,
}

pub async fn run(world: Rc<World>) -> Following {
    let shards = Vec::from_iter(world.shards.iter().map(|shard| shard.name));
    let mut following = Following { ended: Vec::new(), live: None };
    let (client, pause_ms) =
        (Client { lag_ms: pick(&[0, 0, 40]), ..Client::ADMIN }, pick(&[10, 60, 400]));
    while !world.healed.get() {
        sleep(fastrand::u64(..pause_ms)).await;
        let Some((_, follower)) = &mut following.live else {
            let read = read_everything(&world, &shards, 0).await;
            following.live = read.map(|(entry, cursor)| (entry, Follower::new(&shards, cursor)));
            continue;
        };
        if chance(0.1) {
            follower.resume(pick(&[0, 0, 1, 3]));
        }
        let result = follower.round(client).await;
        result.as_ref().err().inspect(|error| assert_eq!(error.code, Code::Timeout, "{error}"));
        if result.is_err() || chance(0.02) {
            following.end(false);
        }
    }
    following
}

impl Following {
    /// Call it when nothing more is written.
    pub async fn finish(mut self) -> Vec<Followed> {
        let is_complete = match &mut self.live {
            Some((_, follower)) => follower.catch_up().await.is_ok(),
            None => false,
        };
        self.end(is_complete);
        self.ended
    }

    fn end(&mut self, is_complete: bool) {
        let followed = |(snapshot, follower): (usize, Follower)| Followed {
            snapshot,
            lines: follower.lines,
            is_complete,
        };
        self.ended.extend(self.live.take().map(followed));
    }
}
