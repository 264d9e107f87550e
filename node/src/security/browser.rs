//! Keeps web pages away from a node that has no tokens.
//!
//! Any page can make a browser send a request to localhost, and the node takes bodies of any
//! content type, so the browser's own preflight protects nothing.

use std::net::IpAddr;

use http::header::{HOST, ORIGIN};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue};
use xashard_client::{Code, Error};

pub struct BrowserGuard {
    /// The host and port of the advertised URL.
    pub own_host: String,
    /// With `--insecure`, programs reach the node under names that it cannot know.
    pub any_host: bool,
}

impl BrowserGuard {
    pub fn check(&self, headers: &HeaderMap) -> Result<(), Error> {
        let (host, origin) = (headers.get(HOST), headers.get(ORIGIN));
        let other_origin = origin.is_some_and(|origin| !is_origin_of(origin, host));
        let other_site = headers
            .get("sec-fetch-site")
            .is_some_and(|site| site != "same-origin" && site != "none");
        if other_origin || other_site {
            let message = "a node with no tokens refuses requests from other sites' pages: start it with --admin-token-file";
            return Err(Error::new(Code::Forbidden, message));
        }
        // A page whose own DNS name has been pointed at this node counts as the same origin.
        match host.filter(|host| (origin.is_some() || !self.any_host) && !self.is_own(host)) {
            None => Ok(()),
            Some(host) => Err(Error::new(
                Code::Forbidden,
                format!(
                    "a node with no tokens does not answer to the name {host:?}: use its address or localhost"
                ),
            )),
        }
    }

    fn is_own(&self, host: &HeaderValue) -> bool {
        Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let name = authority.host();
            name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || name.eq_ignore_ascii_case("localhost")
                || authority == *self.own_host
        })
    }
}

fn is_origin_of(origin: &HeaderValue, host: Option<&HeaderValue>) -> bool {
    let origin = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
    origin.zip(host).is_some_and(|((_, origin), host)| host == origin)
}
