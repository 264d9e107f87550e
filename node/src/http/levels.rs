//! The handlers of the requests that name or need a level, which no `Request` can.

use axum::response::Response;
use xashard_client::Error;
use xashard_client::wire::{Status, Upgrade};

use super::admitted::Admitted;
use super::response;
use crate::format::Level;

pub async fn init(mut admitted: Admitted) -> Response {
    let founding = async {
        let (init, _) = admitted.read(|_| 0).await?;
        let level = checked(admitted.parameters.number("level")?)?;
        let levels = &admitted.state.server.dispatcher.levels;
        let status = Status::try_from(levels.init(init, level).await?)?;
        Ok(response::json(&levels.add_to(status)))
    };
    let result = founding.await;
    admitted.conclude(result)
}

pub async fn upgrade(mut admitted: Admitted) -> Response {
    let raising = async {
        let (upgrade, _) = admitted.read(|_: &Upgrade| 0).await?;
        checked(upgrade.level)?;
        let levels = &admitted.state.server.dispatcher.levels;
        Ok(response::json(&levels.upgrade(&upgrade, &admitted.requester).await?))
    };
    let result = raising.await;
    admitted.conclude(result)
}

pub async fn reset_expiry(admitted: Admitted) -> Response {
    let levels = &admitted.state.server.dispatcher.levels;
    let result = levels.reset_expiry(&admitted.requester).await;
    admitted.conclude(result.map(|answer| response::json(&answer)))
}

fn checked(level: Option<u32>) -> Result<Option<Level>, Error> {
    match level {
        Some(0) => {
            Err(Error::invalid("`level` is 0, but levels start at 1: give one, or leave it out"))
        }
        level => Ok(level.map(Level)),
    }
}
