//! Reads the certificate and token files, and again whenever they change.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::Context;
use tokio::sync::watch;
use xashard_client::Access;

use super::limited::LimitedTokens;
use super::tls::{Tls, names_shard, read_certificates, read_key, read_roots};
use super::tokens::{Tokens, read_tokens};

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

pub type LiveCredentials = watch::Receiver<Arc<Credentials>>;

pub struct Credentials {
    pub tls: Option<Tls>,
    pub tokens: Option<Tokens>,
    /// For forwarding an application's request, with no more authority than it came with.
    pub as_application: Access,
    pub as_admin: Access,
}

#[derive(clap::Args, Clone)]
pub struct CredentialFiles {
    /// The shard's certificate chain (PEM), valid for its name and its hosts
    #[arg(long, env = "XASHARD_TLS_CERT", value_name = "FILE", requires_all = ["tls_key", "tls_ca"])]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key (PEM)
    #[arg(long, env = "XASHARD_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// The authorities (PEM) that sign the certificates of peers and other shards
    #[arg(long, env = "XASHARD_TLS_CA", value_name = "FILE", requires = "tls_cert")]
    pub tls_ca: Option<PathBuf>,
    /// Applications' tokens, one on each line
    #[arg(long, env = "XASHARD_TOKEN_FILE", value_name = "FILE", requires = "admin_token_file")]
    pub token_file: Option<PathBuf>,
    /// Administrators' and replicas' tokens, one on each line; the first is sent to other replicas
    #[arg(long, env = "XASHARD_ADMIN_TOKEN_FILE", value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,
    /// Tokens that are read-only, or limited to some tables and shards (YAML); none if it is missing
    #[arg(
        long,
        env = "XASHARD_LIMITED_TOKENS_FILE",
        value_name = "FILE",
        requires = "admin_token_file"
    )]
    pub limited_tokens_file: Option<PathBuf>,
}

#[derive(PartialEq)]
struct File {
    path: PathBuf,
    content: Result<Vec<u8>, String>,
}

/// The files in the order of their flags.
type Files = [Option<File>; 6];

impl CredentialFiles {
    /// Fails if the files are bad now. If they turn bad later, the last good ones stay in use.
    pub fn watch(self, shard: String) -> anyhow::Result<LiveCredentials> {
        let mut last = self.read();
        let (sender, receiver) = watch::channel(Arc::new(parse(&last, &shard)?));
        if last.iter().all(Option::is_none) {
            return Ok(receiver);
        }
        // A thread of its own, since a read from a mounted volume can block.
        thread::Builder::new().name("credentials".into()).spawn(move || {
            while !sender.is_closed() {
                thread::sleep(RELOAD_INTERVAL);
                let files = self.read();
                if files == last {
                    continue;
                }
                match parse(&files, &shard) {
                    Ok(credentials) => {
                        sender.send_replace(Arc::new(credentials));
                        tracing::info!("reloaded the credentials");
                    }
                    Err(cause) => {
                        tracing::warn!(cause = format!("{cause:#}"), "kept the old credentials")
                    }
                }
                last = files;
            }
        })?;
        Ok(receiver)
    }

    fn read(&self) -> Files {
        let Self { tls_cert, tls_key, tls_ca, token_file, admin_token_file, limited_tokens_file } =
            self;
        // Removing that file takes its tokens' rights away, and must not keep the old ones in use.
        let limited =
            limited_tokens_file.clone().filter(|path| !matches!(path.try_exists(), Ok(false)));
        [tls_cert, tls_key, tls_ca, token_file, admin_token_file, &limited].map(|path| {
            let path = path.clone()?;
            Some(File { content: fs::read(&path).map_err(|cause| cause.to_string()), path })
        })
    }
}

impl File {
    fn parse<T>(&self, parse: fn(&[u8]) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let content = self.content.as_deref().map_err(|cause| anyhow::anyhow!("{cause}"));
        content.and_then(parse).with_context(|| format!("cannot use {}", self.path.display()))
    }
}

/// The message alone: a file has no XA code.
pub fn cause_of(error: xashard_client::Error) -> anyhow::Error {
    anyhow::anyhow!("{}", error.message)
}

fn parse(
    [cert, key, ca, application, admin, limited]: &Files,
    shard: &str,
) -> anyhow::Result<Credentials> {
    let tls = match (cert, key, ca) {
        (Some(cert), Some(key), Some(ca)) => {
            let chain = cert.parse(read_certificates)?;
            if !names_shard(&chain, shard) {
                tracing::warn!(
                    "peers will refuse the certificate: add the shard's name to it as a DNS name"
                );
            }
            Some(Tls::new(chain, key.parse(read_key)?, ca.parse(read_roots)?)?)
        }
        _ => None,
    };
    let read = |file: &Option<File>| file.as_ref().map(|file| file.parse(read_tokens)).transpose();
    let application = read(application)?.unwrap_or_default();
    let limited = limited
        .as_ref()
        .map(|file| file.parse(LimitedTokens::read))
        .transpose()?
        .unwrap_or_default();
    let tokens = read(admin)?.map(|admin| Tokens::new(application, admin, limited)).transpose()?;

    let ca_pem = ca.as_ref().and_then(|ca| ca.content.as_deref().ok());
    let access = |token: Option<&String>| Access::new(ca_pem, token.map(String::as_str));
    Ok(Credentials {
        as_application: access(tokens.as_ref().and_then(|tokens| tokens.application.first()))?,
        as_admin: access(tokens.as_ref().and_then(|tokens| tokens.admin.first()))?,
        tls,
        tokens,
    })
}
