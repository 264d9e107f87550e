//! The parameters in a request's path and query, decoded strictly: a key is never guessed at.

use std::str::FromStr;

use http::Uri;
use percent_encoding::percent_decode_str;
use xashard_client::Error;
use xashard_client::wire::{Consistency, Extras, Scan, ScanExtras};

use crate::txn::At;

#[derive(Clone)]
pub struct Parameters {
    uri: Uri,
    query: Vec<(&'static str, String)>,
}

impl Parameters {
    /// Refuses a query parameter that is not `known`.
    pub fn new(uri: Uri, known: &[&'static str]) -> Result<Self, Error> {
        let mut parameters = Self { uri: uri.clone(), query: Vec::new() };
        for pair in uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let Some(name) = known.iter().find(|known| **known == name) else {
                let takes = if known.is_empty() { "none".into() } else { known.join(", ") };
                return Err(Error::invalid(format!(
                    "unknown query parameter `{name}`: this route takes {takes}"
                )));
            };
            if parameters.text(name).is_some() {
                return Err(Error::invalid(format!(
                    "`{name}` is in the query twice: give it once"
                )));
            }
            parameters.query.push((name, decode(&value.replace('+', " "), name)?));
        }
        Ok(parameters)
    }

    /// The paths with parameters are `/v1/KIND/{name}/…`, and the fifth segment on is a key.
    fn segment(&self, place: usize) -> &str {
        self.uri.path().splitn(6, '/').nth(place).unwrap_or_default()
    }

    pub fn xid_text(&self) -> Option<&str> {
        self.uri.path().starts_with("/v1/xa/").then(|| self.segment(3))
    }

    /// An XID or a gtrid, which reads its own percent-encoding, or an id or a token, which has none.
    pub fn id<T: FromStr<Err = Error>>(&self) -> Result<T, Error> {
        self.segment(3).parse()
    }

    pub fn table(&self) -> Result<String, Error> {
        decode(self.segment(3), "table")
    }

    pub fn key(&self) -> Result<String, Error> {
        decode(self.segment(5), "key")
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

    /// What the query says of a scan beyond [`Self::scan`].
    pub fn scan_extras(&self) -> Result<Extras, Error> {
        let reverse = match self.text("reverse") {
            None | Some("false" | "False" | "0") => false,
            Some("true" | "True" | "1") => true,
            _ => return Err(Error::invalid("`reverse` in the query must be `true` or `false`")),
        };
        Ok(ScanExtras::new(self.text("before").map(str::to_owned), reverse).into())
    }

    /// `of_body` is the one that the body names.
    pub fn snapshot(&self, of_body: Option<String>) -> Result<Option<At>, Error> {
        match (self.text("snapshot"), of_body.as_deref()) {
            (Some(_), Some(_)) => Err(Error::invalid("`snapshot` is given twice: give it once")),
            (of_query, of_body) => of_query.or(of_body).map(At::parse).transpose(),
        }
    }

    pub fn shard(&self) -> Option<&str> {
        self.text("shard")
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

    pub fn text(&self, name: &str) -> Option<&str> {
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
