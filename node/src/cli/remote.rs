//! The replica that a command talks to.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use xashard_client::wire::{Extras, Reply, Request};
use xashard_client::{Access, Client, Endpoint, Error, saved_text};

use super::output::Output;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct RemoteFlags {
    /// Any replica of the shard
    #[arg(long, global = true, env = "XASHARD_URL", default_value = "http://127.0.0.1:7400")]
    url: String,
    /// A PEM file with the CA of an https URL
    #[arg(long, global = true, env = "XASHARD_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The bearer token
    #[arg(long, global = true, env = "XASHARD_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A file whose first line is the token, unless --token is given
    #[arg(long, global = true, env = "XASHARD_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
pub struct OnShard {
    /// The shard to work on, if that is not the one at --url
    #[arg(long, value_name = "NAME")]
    pub shard: Option<String>,
}

impl OnShard {
    pub fn extras(&self) -> Extras {
        self.add_to(Extras::default())
    }

    pub fn add_to(&self, extras: Extras) -> Extras {
        self.shard.iter().fold(extras, Extras::on)
    }
}

pub struct Remote {
    pub endpoint: Endpoint,
    pub access: Access,
    pub output: Output,
}

impl RemoteFlags {
    pub fn open(self) -> Result<Remote, Error> {
        let ca = self.ca.as_deref().map(read).transpose()?;
        let tokens = match (self.token, &self.token_file) {
            (None, Some(file)) => {
                saved_text(&read(file)?).map_err(|cause| unusable(file, &cause))?
            }
            (token, _) => token.unwrap_or_default(),
        };
        let token = tokens.trim_start_matches('\u{feff}').trim_start().lines().next();
        if let (None, Some(file)) = (token, &self.token_file) {
            return Err(unusable(
                file,
                &Error::invalid("it holds no token: write one on its first line"),
            ));
        }
        let access = Access::new(ca.as_deref(), token)?;
        Ok(Remote { endpoint: Endpoint::new(&self.url, &access)?, access, output: self.output })
    }
}

impl Remote {
    pub async fn call<R: TryFrom<Reply, Error = Error>>(
        &self,
        request: Request,
    ) -> Result<R, Error> {
        self.call_with(request, Extras::default()).await
    }

    pub async fn call_with<R: TryFrom<Reply, Error = Error>>(
        &self,
        request: Request,
        extras: Extras,
    ) -> Result<R, Error> {
        self.endpoint.call_with(request, extras).await?.try_into()
    }

    /// Another replica, with the same CA and token.
    pub fn other(&self, url: &str) -> Result<Endpoint, Error> {
        Endpoint::new(url, &self.access)
    }

    /// A client of every shard in the directory. The URL given is tried first for `own_shard`,
    /// since it may be the only way in.
    pub async fn client(&self, own_shard: &str) -> Result<Client, Error> {
        let mut directory = self.endpoint.directory().await?;
        let urls = directory.shards.entry(own_shard.into()).or_default();
        urls.insert(0, self.endpoint.address().to_string());
        Ok(Client::new(&directory, &self.access)?.with_patience(Duration::from_secs(3)))
    }
}

fn read(file: &Path) -> Result<Vec<u8>, Error> {
    fs::read(file).map_err(|cause| unreadable(file, &cause))
}

fn unusable(file: &Path, cause: &Error) -> Error {
    Error::invalid(format!("cannot use {}: {}", file.display(), cause.message))
}

pub fn unreadable(file: &Path, cause: &std::io::Error) -> Error {
    Error::invalid(format!("cannot read {} ({cause}): check the path", file.display()))
}
