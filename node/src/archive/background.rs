//! Work that outlasts a round.

use futures::FutureExt;
use tokio::task::JoinHandle;
use xashard_client::Error;

/// Dropping it ends the work.
pub struct Background<T>(JoinHandle<Result<T, Error>>);

impl<T: Send + 'static> Background<T> {
    pub fn start(work: impl Future<Output = Result<T, Error>> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }

    /// Empties `slot` if its work has ended.
    pub fn collect(slot: &mut Option<Self>) -> Option<Result<T, Error>> {
        let result = (&mut slot.as_mut()?.0).now_or_never()?;
        *slot = None;
        Some(result.unwrap_or_else(|cause| Err(Error::unavailable(cause.to_string()))))
    }
}

impl<T> Drop for Background<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}
