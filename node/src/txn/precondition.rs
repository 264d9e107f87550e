//! Entity tags, and the conditions on them that RFC 9110 defines.

use xashard_client::{Code, Error};
use xxhash_rust::xxh3::xxh3_128;

/// The tag of a stored value, less its quotes. It follows from the bytes alone, so every replica
/// gives the same.
pub fn entity_tag(value: &[u8]) -> String {
    format!("{:032x}", xxh3_128(value))
}

#[derive(Clone, Debug, PartialEq)]
pub enum Tags {
    /// `*`
    Any,
    /// Without their quotes.
    Listed(Vec<String>),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Precondition {
    pub if_match: Option<Tags>,
    pub if_none_match: Option<Tags>,
}

impl Tags {
    /// As a header has them. An empty list becomes the empty tag, which matches no value either.
    pub fn header(&self) -> String {
        match self {
            Self::Any => "*".into(),
            Self::Listed(tags) => format!("\"{}\"", tags.join("\",\"")),
        }
    }

    /// `tag` is `None` for a key that is absent.
    pub fn include(&self, tag: Option<&str>) -> bool {
        tag.is_some_and(|tag| match self {
            Self::Any => true,
            Self::Listed(tags) => tags.iter().any(|listed| listed == tag),
        })
    }
}

impl Precondition {
    /// `tag` is `None` for a key that is absent.
    pub fn check(&self, tag: Option<&str>) -> Result<(), Error> {
        let Some(header) = self.failed_header(tag) else { return Ok(()) };
        let found = tag.map_or("is absent".into(), |tag| format!("has the ETag \"{tag}\""));
        let message = format!("the key {found}, so {header} does not hold: read it again");
        Err(Error::new(Code::Integrity, message))
    }

    /// The name of the first header that does not hold for a key with this tag.
    pub fn failed_header(&self, tag: Option<&str>) -> Option<&'static str> {
        match (&self.if_match, &self.if_none_match) {
            (Some(wanted), _) if !wanted.include(tag) => Some("If-Match"),
            (_, Some(unwanted)) if unwanted.include(tag) => Some("If-None-Match"),
            _ => None,
        }
    }
}
