//! The handlers of the requests that name or need a level, which no `Request` can.

use axum::response::Response;
use serde::de::DeserializeOwned;
use xashard_client::Error;
use xashard_client::wire::{Status, Upgrade};

use super::admitted::{Admitted, REQUEST_LIMIT};
use super::json::read_fields;
use super::response;
use crate::format::Level;

pub async fn init(mut admitted: Admitted) -> Response {
    let founding = async {
        let init = read(&mut admitted).await?;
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
        let upgrade: Upgrade = read(&mut admitted).await?;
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

async fn read<B: DeserializeOwned + Send + 'static>(admitted: &mut Admitted) -> Result<B, Error> {
    let Admitted { state, connection, body, .. } = admitted;
    let parse = |body: &[u8]| Ok((read_fields(body)?, 0));
    let (fields, share) = state.server.bodies.read(body, REQUEST_LIMIT, connection, parse).await?;
    admitted.check_room(share.is_some()).map(|()| fields)
}

fn checked(level: Option<u32>) -> Result<Option<Level>, Error> {
    match level {
        Some(0) => {
            Err(Error::invalid("`level` is 0, but levels start at 1: give one, or leave it out"))
        }
        level => Ok(level.map(Level)),
    }
}
