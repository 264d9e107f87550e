//! Whether this replica runs where its shard expects it, or may be a copy of one that does.
//!
//! A copied folder has the original's member id, and its peers cannot tell the two apart. So a
//! replica dials no peer until some connection to its member URL has reached this very process:
//! a peer's, or one that it makes itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::sleep;
use xashard_client::wire::MemberId;

use super::links::{Dial, connect};
use super::streams::random_id;
use crate::format::Greeting;
use crate::replica::RoutingState;

const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct OwnAddress {
    is_confirmed: Arc<AtomicBool>,
    /// Only this process answers to it. Any other refuses the greeting, and its core hears nothing.
    pub secret_id: MemberId,
}

impl OwnAddress {
    pub fn new(is_confirmed: bool) -> Self {
        Self { is_confirmed: Arc::new(is_confirmed.into()), secret_id: MemberId(random_id()) }
    }

    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed.load(Relaxed)
    }

    pub fn confirm(&self) {
        self.is_confirmed.store(true, Relaxed);
    }

    /// Dials the member URL of the moment until that reaches this process, or the replica has ended.
    pub async fn check(self, dial: Dial, own: Greeting, state: watch::Receiver<RoutingState>) {
        let (greeting, mut failures) = (Greeting { to: self.secret_id, ..own }, 0);
        while state.has_changed().is_ok() {
            let url = state.borrow().member_url.clone();
            if let Some(url) = url {
                let Err(cause) = connect(&dial, &url, &greeting).await else { return };
                // A name may take a moment to follow a pod. After that, once a minute.
                if failures % 120 == 2 {
                    let cause = format!("{cause:#}");
                    tracing::warn!(url, cause, "{}", self.warning());
                }
                failures += 1;
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    fn warning(&self) -> &'static str {
        if self.is_confirmed() {
            "this replica cannot reach its own member URL, though its peers can, so the shard may \
             elect no primary after all have restarted: start it with --skip-address-check"
        } else {
            "this replica's member URL does not lead to it, so it dials no peer: if it has moved, \
             run `xashard admin members`; if it is a copy, adopt it with `xashard admin recover`"
        }
    }
}
