//! Writes to Kubernetes, each made only if it changes something.

use std::collections::HashMap;

use anyhow::{Context, anyhow, ensure};
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::runtime::events::{Event, EventType, Recorder};
use kube::{Api, Client, ResourceExt};
use serde_json::{Value, json};

use super::{Cache, Lenient, Object};
use crate::crd::Why;
use crate::digest::short_digest;
use crate::names::{OPERATOR, annotation, is_managed, namespace, owner};

/// The API server refuses an Event with a longer note.
const NOTE_BYTES: usize = 1024;

/// For each object: the digest of what was last applied, and the version that this gave. Comparing
/// with the object itself would not do, since the API server adds defaults and rewrites values.
#[derive(Default)]
pub struct Applied(HashMap<String, (String, String)>);

impl Applied {
    fn key<K: Object>(name: &str) -> String {
        format!("{} {name}", K::kind(&()))
    }

    /// Drops the objects that are gone from the cache.
    pub fn prune<K: Object>(&mut self, cache: &Cache<K>, namespace: &str) {
        let prefix = Self::key::<K>("");
        self.0.retain(|key, _| {
            key.strip_prefix(&prefix).is_none_or(|name| cache.get(namespace, name).is_some())
        });
    }
}

pub struct Writer(pub Client);

impl Writer {
    pub fn api<K: Object>(&self, namespace: &str) -> Api<Lenient<K>> {
        Api::namespaced(self.0.clone(), namespace)
    }

    /// The object from the cache, or else from the API server, since the cache holds only those
    /// with the operator's label.
    pub async fn find<K: Object>(
        &self,
        cache: &Cache<K>,
        namespace: &str,
        name: &str,
    ) -> anyhow::Result<Option<K>> {
        match cache.get(namespace, name) {
            Some(object) => Ok(Some(K::clone(&object))),
            None => self.read(namespace, name).await,
        }
    }

    pub async fn read<K: Object>(&self, namespace: &str, name: &str) -> anyhow::Result<Option<K>> {
        let found = self.api(namespace).get_opt(name).await.map_err(failed::<K>("read", name))?;
        Ok(found.map(|object| object.0))
    }

    /// Applies `wanted` unless neither it nor the object has changed since the last time.
    pub async fn apply<K: Object>(
        &self,
        cache: &Cache<K>,
        applied: &mut Applied,
        wanted: Value,
    ) -> anyhow::Result<()> {
        let field = |name: &str| wanted["metadata"][name].as_str().context("incomplete metadata");
        let (namespace, name) = (field("namespace")?, field("name")?);
        let key = Applied::key::<K>(name);
        let digest = short_digest(wanted.clone());
        if let Some(live) = self.find(cache, namespace, name).await? {
            ensure!(is_managed(&live), "{key} was not made by the operator: delete or rename it");
            let wanted_owner = wanted["metadata"]["ownerReferences"][0]["uid"].as_str();
            let is_leaving = live.meta().deletion_timestamp.is_some()
                || owner(&live).is_some_and(|uid| Some(uid) != wanted_owner);
            if is_leaving || applied.0.get(&key) == Some(&(digest.clone(), version(&live))) {
                return Ok(());
            }
        }
        let params = PatchParams::apply(OPERATOR).force();
        let result = self.api::<K>(namespace).patch(name, &params, &Patch::Apply(&wanted)).await;
        applied.0.insert(key, (digest, version(&result.map_err(failed::<K>("apply", name))?)));
        Ok(())
    }

    /// Returns false if an object of that name exists.
    pub async fn create<K: Object>(&self, object: &K) -> anyhow::Result<bool> {
        let api = self.api(namespace(object));
        match api.create(&PostParams::default(), &Lenient(object.clone())).await {
            Err(kube::Error::Api(status)) if status.is_already_exists() => Ok(false),
            result => result.map(|_| true).map_err(failed::<K>("create", &object.name_any())),
        }
    }

    /// Merges `patch` into the object, if that still exists.
    pub async fn patch<K: Object>(&self, object: &K, patch: Value) -> anyhow::Result<()> {
        self.try_patch(object, patch).await.map(drop)
    }

    /// Sets an annotation, unless the object has it or is a successor of the same name.
    pub async fn annotate<K: Object>(
        &self,
        object: &K,
        key: &str,
        value: &str,
    ) -> anyhow::Result<()> {
        if annotation(object, key) == Some(value) {
            return Ok(());
        }
        let metadata = json!({"uid": object.uid(), "annotations": {key: value}});
        self.patch(object, json!({"metadata": metadata})).await
    }

    /// Returns false, and does nothing, if the object has changed since it was read.
    pub async fn patch_unchanged<K: Object>(
        &self,
        object: &K,
        mut patch: Value,
    ) -> anyhow::Result<bool> {
        patch["metadata"]["resourceVersion"] = json!(object.resource_version());
        self.try_patch(object, patch).await
    }

    /// Returns false, and does nothing, if the object has changed since it was read.
    pub async fn replace_status<K: Object>(&self, object: &K) -> anyhow::Result<bool> {
        let (api, name) = (self.api(namespace(object)), object.name_any());
        let result =
            api.replace_status(&name, &PostParams::default(), &Lenient(object.clone())).await;
        unless_outdated(result).map_err(failed::<K>("update the status of", &name))
    }

    /// Deletes this very object, and never a successor of the same name.
    pub async fn delete<K: Object>(&self, object: &K, how: DeleteParams) -> anyhow::Result<()> {
        let resource_version =
            how.preconditions.as_ref().and_then(|it| it.resource_version.clone());
        let how = how.preconditions(Preconditions { uid: object.uid(), resource_version });
        let result = self.api::<K>(namespace(object)).delete(&object.name_any(), &how).await;
        unless_outdated(result).map(drop).map_err(failed::<K>("delete", &object.name_any()))
    }

    /// Logs, and records an Event. Losing one is no reason to fail.
    pub async fn event<K: Object>(&self, about: &K, kind: EventType, why: Why) {
        let Why { reason, mut message } = why;
        tracing::info!(namespace = namespace(about), name = about.name_any(), reason, "{message}");
        message.truncate(message.floor_char_boundary(NOTE_BYTES));
        let event = Event {
            type_: kind,
            reason: reason.into(),
            note: Some(message),
            action: reason.into(),
            secondary: None,
        };
        // A shared recorder would fold Events of one reason together, and keep only the first note.
        let recorder = Recorder::new(self.0.clone(), OPERATOR.into());
        if let Err(error) = recorder.publish(&event, &about.object_ref(&())).await {
            tracing::warn!(%error, "cannot record an Event");
        }
    }

    async fn try_patch<K: Object>(&self, object: &K, patch: Value) -> anyhow::Result<bool> {
        let (api, name) = (self.api::<K>(namespace(object)), object.name_any());
        let result = api.patch(&name, &PatchParams::default(), &Patch::Merge(patch)).await;
        unless_outdated(result).map_err(failed::<K>("patch", &name))
    }
}

/// Changes with the object's spec, but not with its status.
fn version(object: &impl Object) -> String {
    let meta = object.meta();
    match meta.generation {
        Some(generation) => format!("{:?} {generation}", meta.uid),
        None => format!("{:?}", meta.resource_version),
    }
}

fn unless_outdated<T>(result: kube::Result<T>) -> kube::Result<bool> {
    match result {
        Err(kube::Error::Api(status)) if status.is_conflict() || status.is_not_found() => Ok(false),
        result => result.map(|_| true),
    }
}

fn failed<K: Object>(verb: &str, name: &str) -> impl FnOnce(kube::Error) -> anyhow::Error + use<K> {
    let what = format!("cannot {verb} {} {name}", K::kind(&()));
    move |error| match error {
        kube::Error::Api(status) => anyhow!("{what}: {}", status.message),
        error => anyhow!("{what}: {error}"),
    }
}
