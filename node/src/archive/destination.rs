//! The folder or bucket that holds an archive.
//!
//! Its errors are `XAER_INVAL` for an object that is missing or damaged, and otherwise unavailability.

use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{env, fmt, fs};

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, ObjectStore, ObjectStoreExt, PutMode, RetryConfig};
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;
use xashard_client::{Error, crypto_provider};

use crate::format::archive::{seal, unseal};
use crate::format::decode;

/// Servers quote these in their refusals.
const CREDENTIALS: [&str; 3] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
const RETRIES: usize = 5;
const RETRY_LIMIT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Destination {
    store: Arc<dyn ObjectStore>,
    shown: Arc<str>,
    uploaded_bytes: Arc<AtomicU64>,
}

pub struct Listed {
    pub name: String,
    pub bytes: u64,
}

impl Destination {
    /// `place` is a folder, which must be there, or `s3://BUCKET/PREFIX`.
    pub fn open(place: &str) -> Result<Self, Error> {
        let store: Arc<dyn ObjectStore> = match place.split_once("://") {
            Some(("s3", rest)) if !rest.contains('@') => Arc::new(open_bucket(rest)?),
            // It is not repeated, since it may hold a password.
            Some(_) => {
                return Err(Error::invalid(
                    "an archive is a folder or s3://BUCKET/PREFIX: give the server in AWS_ENDPOINT_URL, and credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
                ));
            }
            None => {
                let folder =
                    fs::read_dir(place).map_err(|cause| cause.to_string()).and_then(|_| {
                        LocalFileSystem::new_with_prefix(place).map_err(|cause| cause.to_string())
                    });
                let folder = folder.map_err(|cause| {
                    Error::invalid(format!(
                        "cannot open the archive {place} ({cause}): check the path"
                    ))
                })?;
                Arc::new(folder.with_fsync(true).with_automatic_cleanup(true))
            }
        };
        Ok(Self {
            store,
            shown: place.trim_end_matches('/').into(),
            uploaded_bytes: Arc::default(),
        })
    }

    /// As [`open`](Self::open), and makes the folder, which only its owner may read.
    pub fn create(place: &str) -> Result<Self, Error> {
        if !place.contains("://") {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(place).map_err(|cause| {
                Error::invalid(format!("cannot make the folder {place} ({cause}): check the path"))
            })?;
        }
        Self::open(place)
    }

    pub fn uploaded_bytes(&self) -> u64 {
        self.uploaded_bytes.load(Ordering::Relaxed)
    }

    /// Gives the bytes stored, and whether the name was free. If not, nothing was changed.
    pub(super) async fn put(&self, name: &str, contents: Vec<u8>) -> Result<(u64, bool), Error> {
        let owned = name.to_owned();
        let object = blocking(move || seal(&owned, &contents)).await;
        let object = object.map_err(|cause| self.failed("compress", name, &*cause))?;
        let bytes = object.len() as u64;
        match self.store.put_opts(&name.into(), object.into(), PutMode::Create.into()).await {
            Ok(_) => {
                self.uploaded_bytes.fetch_add(bytes, Ordering::Relaxed);
                Ok((bytes, true))
            }
            Err(object_store::Error::AlreadyExists { .. }) if self.has(name).await? => {
                Ok((bytes, false))
            }
            Err(cause) => Err(self.failed("write", name, &cause)),
        }
    }

    /// Also gives the bytes stored.
    pub(super) async fn get(&self, name: &str) -> Result<(Vec<u8>, u64), Error> {
        let object = self.fetch(name).await?;
        let bytes = object.len() as u64;
        Ok((self.unpack(name, object).await?, bytes))
    }

    /// As it is stored.
    pub(super) async fn fetch(&self, name: &str) -> Result<Bytes, Error> {
        let object = async { self.store.get(&name.into()).await?.bytes().await };
        object.await.map_err(|cause| match cause {
            object_store::Error::NotFound { .. } => {
                Error::invalid(format!("{self}/{name} is missing"))
            }
            cause => self.failed("read", name, &cause),
        })
    }

    pub(super) async fn unpack(&self, name: &str, object: Bytes) -> Result<Vec<u8>, Error> {
        let owned = name.to_owned();
        let contents = blocking(move || unseal(&owned, &object)).await;
        contents.map_err(|cause| self.damaged(name, &cause))
    }

    pub(super) async fn get_value<T: DeserializeOwned>(&self, name: &str) -> Result<T, Error> {
        decode(&self.get(name).await?.0).map_err(|cause| self.damaged(name, &cause))
    }

    pub(super) async fn has(&self, name: &str) -> Result<bool, Error> {
        match self.store.head(&name.into()).await {
            Ok(_) => Ok(true),
            Err(object_store::Error::NotFound { .. }) => Ok(false),
            Err(cause) => Err(self.failed("read", name, &cause)),
        }
    }

    /// The objects at any depth of `folder` whose names sort `after` that, in any order.
    pub(super) fn list(
        &self,
        folder: &str,
        after: Option<&str>,
    ) -> BoxStream<'static, Result<Listed, Error>> {
        let (this, folder) = (self.clone(), Path::from(folder));
        let objects = match after {
            Some(after) => self.store.list_with_offset(Some(&folder), &after.into()),
            None => self.store.list(Some(&folder)),
        };
        let listed = objects.map(move |object| match object {
            Ok(object) => Ok(Listed { name: object.location.into(), bytes: object.size }),
            Err(cause) => Err(this.failed("list", folder.as_ref(), &cause)),
        });
        listed.boxed()
    }

    pub(super) async fn folders(&self, folder: &str) -> Result<Vec<String>, Error> {
        let listed = self.store.list_with_delimiter(Some(&folder.into())).await;
        let listed = listed.map_err(|cause| self.failed("list", folder, &cause))?;
        Ok(listed.common_prefixes.into_iter().map(String::from).collect())
    }

    /// In any order.
    pub(super) async fn remove(
        &self,
        names: impl Stream<Item = Result<String, Error>>,
    ) -> Result<(), Error> {
        let mut removals = std::pin::pin!(names.map(|name| self.remove_one(name)).buffered(8));
        while let Some(removed) = removals.next().await {
            removed?;
        }
        Ok(())
    }

    async fn remove_one(&self, name: Result<String, Error>) -> Result<(), Error> {
        let name = name?;
        match self.store.delete(&name.as_str().into()).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(cause) => Err(self.failed("remove", &name, &cause)),
        }
    }

    pub(super) fn damaged(&self, name: &str, cause: &anyhow::Error) -> Error {
        Error::invalid(format!("{self}/{name} is damaged or unreadable: {cause:#}"))
    }

    fn failed(&self, verb: &str, name: &str, cause: &(dyn std::error::Error + 'static)) -> Error {
        Error::unavailable(format!("cannot {verb} {self}/{name}: {}", explain(cause)))
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.shown)
    }
}

fn open_bucket(bucket_and_prefix: &str) -> Result<PrefixStore<AmazonS3>, Error> {
    let (bucket, prefix) = bucket_and_prefix.split_once('/').unwrap_or((bucket_and_prefix, ""));
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    if bucket.is_empty() || !bucket.bytes().all(is_allowed) {
        return Err(Error::invalid(
            "a bucket's name is letters, digits, dots and hyphens: write s3://BUCKET/PREFIX",
        ));
    }
    let prefix = Path::parse(prefix)
        .map_err(|cause| Error::invalid(format!("the archive's prefix is not valid: {cause}")))?;
    let retry = RetryConfig { max_retries: RETRIES, retry_timeout: RETRY_LIMIT, ..<_>::default() };
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry);
    let setting = |key: AmazonS3ConfigKey| builder.get_config_value(&key);
    let endpoint = setting(AmazonS3ConfigKey::S3Endpoint).or(setting(AmazonS3ConfigKey::Endpoint));
    if let Some(endpoint) = endpoint {
        let is_plain = check_endpoint(&endpoint)?;
        let allowance = setting(AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp));
        if is_plain && allowance.is_none_or(|allowed| allowed == "false") {
            return Err(Error::invalid(
                "AWS_ENDPOINT_URL is plain http: use https, or set AWS_ALLOW_HTTP=true",
            ));
        }
        // Otherwise a machine without any CA could not even use http.
        if is_plain && setting(AmazonS3ConfigKey::AccessKeyId).is_some() {
            let key = AmazonS3ConfigKey::Client(ClientConfigKey::NoSystemCertificates);
            builder = builder.with_config(key, "true");
        }
    }
    // The library would panic on making a header of it.
    let is_unusable = |name: &&str| {
        env::var(name).is_ok_and(|value| !value.bytes().all(|byte| byte.is_ascii_graphic()))
    };
    if let Some(name) = CREDENTIALS.into_iter().chain(["AWS_REGION"]).find(is_unusable) {
        return Err(Error::invalid(format!(
            "{name} holds a space, a line end or other than ASCII: remove that"
        )));
    }
    // Without a default, reqwest panics.
    let _ = Arc::unwrap_or_clone(crypto_provider()).install_default();
    let store = builder.build().map_err(|cause| {
        Error::invalid(format!("cannot use the AWS_ variables: {}", explain(&cause)))
    })?;
    Ok(PrefixStore::new(store, prefix))
}

/// True for plain http.
fn check_endpoint(endpoint: &str) -> Result<bool, Error> {
    match reqwest::Url::parse(endpoint).as_ref().map(reqwest::Url::scheme) {
        Ok(scheme @ ("http" | "https"))
            if !endpoint.contains('@') && endpoint.parse::<http::Uri>().is_ok() =>
        {
            Ok(scheme == "http")
        }
        _ => Err(Error::invalid(
            "AWS_ENDPOINT_URL is not valid: write https://HOST:PORT, without credentials",
        )),
    }
}

/// With its root cause, on one line, and without credentials.
fn explain(cause: &(dyn std::error::Error + 'static)) -> String {
    let root = std::iter::successors(Some(cause), |cause| cause.source()).last();
    let (mut text, root) = (cause.to_string(), root.unwrap_or(cause).to_string());
    if !text.contains(&root) {
        text = format!("{text}: {root}");
    }
    // After its code and message, a refusal repeats the request, in hex too.
    if let Some((head, _)) = text.split_once("</Message>") {
        text = format!("{head}</Message>");
    }
    for name in CREDENTIALS {
        if let Some(value) = env::var(name).ok().filter(|value| !value.is_empty()) {
            text = text.replace(&value, &format!("${name}"));
        }
    }
    text.replace('\n', " ")
}

pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<T> {
    spawn_blocking(work).await?
}
