//! What Kubernetes says only in Events, such as why it makes no pod or no volume.

use k8s_openapi::api::core::v1::Event;
use kube::ResourceExt;
use kube::api::ListParams;

use super::{Object, Writer};
use crate::names::namespace;

/// The newest Warning about this very object that has this reason.
pub async fn last_warning(
    writer: &Writer,
    about: &impl Object,
    reason: &str,
) -> anyhow::Result<Option<String>> {
    let which = format!("involvedObject.uid={},reason={reason}", about.uid().unwrap_or_default());
    let which = ListParams::default().fields(&which).limit(100);
    let events = writer.api::<Event>(namespace(about)).list(&which).await?;
    let newest = events.into_iter().map(|event| event.0).max_by_key(|it| it.last_timestamp.clone());
    Ok(newest.and_then(|event| event.message))
}
