//! Both ends of the upgrade that turns an HTTP connection into one between replicas.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::Extension;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONNECTION, HOST, UPGRADE};
use http::{HeaderMap, StatusCode};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use xashard_client::{Address, Code, Error, SHARD_HEADER, Stream};

use super::admitted::Admitted;
use crate::runtime::Dial;
use crate::security::{Credentials, LiveCredentials, names_shard};

const PROTOCOL: &str = "xashard-peer";
const UPGRADE_TIMEOUT: Duration = Duration::from_secs(3);
const REFUSAL_BYTES: usize = 4 << 10;

/// Takes over the connection of a caller that has shown the admin token.
pub(super) async fn accept(
    headers: HeaderMap,
    upgrade: Option<Extension<OnUpgrade>>,
    admitted: Admitted,
) -> Response {
    let asked = headers.get(UPGRADE).is_some_and(|protocol| protocol == PROTOCOL);
    admitted.conclude(take_over(&admitted, upgrade.filter(|_| asked)))
}

fn take_over(
    Admitted { state, connection, .. }: &Admitted,
    upgrade: Option<Extension<OnUpgrade>>,
) -> Result<Response, Error> {
    if connection.certified.get() == Some(&false) {
        let message = "a peer must show a client certificate that is valid for this shard's name";
        return Err(Error::new(Code::Forbidden, message));
    }
    let Some(Extension(upgrade)) = upgrade else {
        return Err(Error::invalid(format!(
            "this route is for replicas, which upgrade to {PROTOCOL}"
        )));
    };
    connection.upgraded.store(true, Relaxed);
    let handle = state.server.dispatcher.handle().clone();
    tokio::spawn(async move {
        if let Ok(upgraded) = upgrade.await {
            handle.accept_peer(Box::new(TokioIo::new(upgraded))).await;
        }
    });
    let headers = [(CONNECTION, "upgrade"), (UPGRADE, PROTOCOL)];
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers).into_response())
}

/// How the replica reaches the other members of `shard`, with the credentials of the moment.
pub fn dialer(shard: String, credentials: LiveCredentials) -> Dial {
    Arc::new(move |url: String| {
        let (shard, credentials) = (shard.clone(), credentials.borrow().clone());
        Box::pin(async move {
            let dialed = dial(&url, &shard, &credentials).await;
            dialed.map_err(|cause| cause.downcast().unwrap_or_else(io::Error::other))
        })
    })
}

async fn dial(
    url: &str,
    shard: &str,
    credentials: &Credentials,
) -> anyhow::Result<Box<dyn Stream>> {
    let address: Address = url.parse()?;
    let stream = match &credentials.tls {
        None => address.connect(None).await?,
        Some(tls) => {
            ensure!(address.is_secure(), "{url} is not https: correct the member's URL");
            let stream = address.connect_tls(&tls.peer).await?;
            // Its votes and acknowledgements will come on this connection.
            ensure!(
                names_shard(stream.get_ref().1.peer_certificates().unwrap_or_default(), shard),
                "its certificate is not valid for this shard's name: add that to it"
            );
            Box::new(stream)
        }
    };
    let upgraded = upgrade(stream, &address, shard, credentials);
    tokio::time::timeout(UPGRADE_TIMEOUT, upgraded).await.context("no answer")?
}

async fn upgrade(
    stream: Box<dyn Stream>,
    address: &Address,
    shard: &str,
    credentials: &Credentials,
) -> anyhow::Result<Box<dyn Stream>> {
    let mut request = http::Request::get("/v1/peer")
        .header(HOST, address.authority())
        .header(SHARD_HEADER, shard)
        .header(CONNECTION, "upgrade")
        .header(UPGRADE, PROTOCOL);
    if let Some(authorization) = credentials.as_admin.authorization() {
        request = request.header(AUTHORIZATION, authorization);
    }
    let request = request.body(Empty::<Bytes>::new())?;
    let (mut sender, driver) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(driver.with_upgrades());
    let response = sender.send_request(request).await?;
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        let refusal = Limited::new(response.into_body(), REFUSAL_BYTES).collect().await;
        let refusal = refusal.map(|body| body.to_bytes()).unwrap_or_default();
        anyhow::bail!(
            "{address} refused this replica: {}",
            String::from_utf8_lossy(&refusal).trim()
        );
    }
    Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await?)))
}
