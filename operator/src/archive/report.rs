//! Asks an archiver what can be restored.

use std::net::SocketAddr;
use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::Timestamp;
use serde::Deserialize;
use xashard_client::{Access, Endpoint};

use crate::crd::Why;
use crate::names::ARCHIVER_PORT;

const TIMEOUT: Duration = Duration::from_secs(3);
/// The one problem that is no failure.
const STARTING: &str = "it is starting";

/// Its answer to `GET /status`.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Report {
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
    pub problem: Option<String>,
    /// Oldest first. `from` and `to` are of the last.
    #[serde(default)]
    pub spans: Vec<Span>,
    /// An archiver that writes gives only the last.
    #[serde(skip)]
    pub lacks_earlier_spans: bool,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Span {
    pub from: Timestamp,
    pub to: Timestamp,
    /// Those at its end.
    pub shards: Vec<String>,
}

pub async fn ask(pod: &Pod) -> Result<Report, Why> {
    let silent = |error| Why::new("Starting", format!("the archiver does not answer: {error}"));
    match fetch(pod).await.map_err(silent)? {
        Report { problem: Some(problem), .. } if problem == STARTING => {
            Err(Why::new("Starting", "waiting for the archiver's first round"))
        }
        report => Ok(report),
    }
}

async fn fetch(pod: &Pod) -> anyhow::Result<Report> {
    let ip = pod.status.as_ref().and_then(|status| status.pod_ip.as_deref()).unwrap_or_default();
    let url = format!("http://{}", SocketAddr::new(ip.parse()?, ARCHIVER_PORT));
    let endpoint = Endpoint::new(&url, &Access::default())?.with_timeout(TIMEOUT);
    let response = endpoint.send(http::Request::get("/status").body(Default::default())?).await?;
    anyhow::ensure!(response.status().is_success(), "{}", response.status());
    Ok(serde_json::from_slice(response.body())?)
}
