//! A replica's URL, and how to connect to it.

use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use http::Uri;
use http::uri::Authority;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::Error;

/// Long enough for one lost SYN, and short enough to try another replica in time.
const CONNECT_LIMIT: Duration = Duration::from_secs(2);
/// A resolver asks again after 5 seconds, and may have several servers and suffixes to try.
const LOOKUP_LIMIT: Duration = Duration::from_secs(30);

/// A connection, with TLS or without.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// `http://host:port` or `https://host:port`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    secure: bool,
    authority: Authority,
}

impl Address {
    /// The value of the `Host` header.
    pub fn authority(&self) -> &str {
        self.authority.as_str()
    }

    pub fn is_secure(&self) -> bool {
        self.secure
    }

    /// `tls` is needed for `https`, and ignored for `http`.
    pub async fn connect(&self, tls: Option<&Arc<ClientConfig>>) -> io::Result<Box<dyn Stream>> {
        if !self.secure {
            return Ok(Box::new(in_time(dial(&self.look_up().await?)).await?));
        }
        let config = tls.ok_or_else(|| io::Error::other("https needs a CA"))?;
        Ok(Box::new(self.connect_tls(config).await?))
    }

    /// For a caller that wants to see the replica's certificate.
    pub async fn connect_tls(
        &self,
        config: &Arc<ClientConfig>,
    ) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(self.host().to_owned()).map_err(io::Error::other)?;
        let connector = TlsConnector::from(config.clone());
        let addresses = self.look_up().await?;
        in_time(async { connector.connect(name, dial(&addresses).await?).await }).await
    }

    async fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
        let port = self.authority.port_u16().unwrap_or(if self.secure { 443 } else { 80 });
        let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "the name server did not answer");
        let found = timeout(LOOKUP_LIMIT, lookup_host((self.host(), port))).await;
        Ok(found.map_err(silent)??.collect())
    }

    fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }
}

async fn dial(addresses: &[SocketAddr]) -> io::Result<TcpStream> {
    let tcp = TcpStream::connect(addresses).await?;
    tcp.set_nodelay(true).map(|()| tcp)
}

async fn in_time<T>(connecting: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(CONNECT_LIMIT, connecting)
        .await
        .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "the connection timed out"))?
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self, Error> {
        let has_usable_port = |authority: &&Authority| {
            authority.port_u16().is_some() || authority.host() == authority.as_str()
        };
        let read = |uri: Uri| {
            let secure = match uri.scheme_str()? {
                "http" => false,
                "https" => true,
                _ => return None,
            };
            let authority = uri.authority().filter(has_usable_port)?.clone();
            let is_bare = uri.path() == "/" && uri.query().is_none() && !url.contains('@');
            (is_bare && !authority.host().is_empty()).then_some(Self { secure, authority })
        };
        url.parse().ok().and_then(read).ok_or_else(|| {
            Error::invalid(format!("{url:?} is not a replica's URL: write http(s)://HOST:PORT"))
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}://{}", if self.secure { "https" } else { "http" }, self.authority)
    }
}

#[cfg(test)]
mod tests {
    use super::Address;

    #[test]
    fn a_url_is_a_scheme_a_host_and_a_port() {
        for url in ["http://localhost:7400", "https://east-rw", "http://[::1]:7400"] {
            assert_eq!(url.parse::<Address>().unwrap().to_string(), url);
            assert_eq!(format!("{url}/").parse::<Address>(), url.parse());
        }
        for url in [
            "",
            "east:7400",
            "ftp://a",
            "http://a/v1",
            "http://u@a:1",
            "http://a:99999",
            "http://:1",
        ] {
            assert!(url.parse::<Address>().unwrap_err().message.contains("HOST:PORT"), "{url}");
        }
    }
}
