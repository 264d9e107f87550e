//! The parameters in a request's path and query, decoded strictly: a key is never guessed at.

use std::str::FromStr;

use percent_encoding::percent_decode_str;
use xashard_client::Error;
use xashard_client::wire::{Consistency, Scan};

/// The parameters of one request. Those of the path stay as they were written until asked for.
#[derive(Default)]
pub struct Target<'a> {
    path: [&'a str; 2],
    query: Vec<(&'static str, String)>,
}

impl<'a> Target<'a> {
    /// Matches `path` against a template. `{key}` takes the whole rest, slashes included.
    pub fn matching(mut template: &str, mut path: &'a str) -> Option<Self> {
        let mut target = Self::default();
        for parameter in &mut target.path {
            let Some((literal, rest)) = template.split_once('{') else { break };
            path = path.strip_prefix(literal)?;
            let (name, rest) = rest.split_once('}')?;
            let end = path.find('/').filter(|_| name != "key").unwrap_or(path.len());
            (*parameter, path) = path.split_at(end);
            template = rest;
        }
        (template == path).then_some(target)
    }

    pub fn read_query(&mut self, query: &str, known: &[&'static str]) -> Result<(), Error> {
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let Some(name) = known.iter().find(|known| **known == name) else {
                let takes = if known.is_empty() { "none".into() } else { known.join(", ") };
                return Err(Error::invalid(format!(
                    "unknown query parameter `{name}`: this route takes {takes}"
                )));
            };
            if self.text(name).is_some() {
                return Err(Error::invalid(format!(
                    "`{name}` is in the query twice: give it once"
                )));
            }
            self.query.push((name, decode(&value.replace('+', " "), name)?));
        }
        Ok(())
    }

    /// An XID or a gtrid, which reads its own percent-encoding.
    pub fn id<T: FromStr<Err = Error>>(&self) -> Result<T, Error> {
        self.path[0].parse()
    }

    pub fn table(&self) -> Result<String, Error> {
        decode(self.path[0], "table")
    }

    pub fn key(&self) -> Result<String, Error> {
        decode(self.path[1], "key")
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Error> {
        self.text(name).map(str::parse).transpose().map_err(|_| {
            Error::invalid(format!("`{name}` in the query must be a whole number, 0 or more"))
        })
    }

    pub fn scan(&self) -> Result<Scan, Error> {
        let owned = |name: &str| self.text(name).map(str::to_owned);
        Ok(Scan { prefix: owned("prefix"), after: owned("after"), limit: self.number("limit")? })
    }

    pub fn consistency(&self) -> Result<Consistency, Error> {
        match (self.text("consistency"), self.text("min_gtid")) {
            (Some("stale"), gtid) => {
                Ok(Consistency::Stale { min_gtid: gtid.map(str::parse).transpose()? })
            }
            (None | Some("linearizable"), None) => Ok(Consistency::Linearizable),
            (None | Some("linearizable"), Some(_)) => {
                Err(Error::invalid("`min_gtid` is for stale reads: add consistency=stale"))
            }
            _ => Err(Error::invalid("`consistency` must be `linearizable` or `stale`")),
        }
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.query.iter().find(|(given, _)| *given == name).map(|(_, value)| value.as_str())
    }
}

fn decode(text: &str, name: &str) -> Result<String, Error> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(is_escape) {
        return Err(Error::invalid(format!(
            "`{name}` has a % without two hex digits after it: write a percent sign as %25"
        )));
    }
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(String::from).map_err(|_| {
        Error::invalid(format!("`{name}` is not UTF-8: percent-encode its UTF-8 bytes"))
    })
}
