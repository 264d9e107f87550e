//! The name of a branch, and its text form `GTRID[,BQUAL[,FORMAT]]`.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::percent_decode_str;

use crate::text::{Hex, as_text, from_hex};
use crate::{Error, Gtrid};

const PART_BYTES: usize = 64;
const DEFAULT_FORMAT: i32 = 1;

/// An XA branch identifier. Gtrid, bqual and format id together make its identity.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Xid {
    parts: Arc<[u8]>,
    gtrid_len: u8,
    format: i32,
}

impl Xid {
    pub fn new(gtrid: &[u8], bqual: &[u8], format: i32) -> Result<Self, Error> {
        if gtrid.is_empty() {
            return Err(Error::invalid("the gtrid is empty: give it 1 to 64 bytes"));
        }
        for (name, part) in [("gtrid", gtrid), ("bqual", bqual)] {
            if part.len() > PART_BYTES {
                let bytes = part.len();
                return Err(Error::invalid(format!(
                    "the {name} has {bytes} bytes: the limit is {PART_BYTES}"
                )));
            }
        }
        if format == -1 {
            return Err(Error::invalid("format id -1 means the null XID: use another"));
        }
        let parts = gtrid.iter().chain(bqual).copied().collect();
        Ok(Self { parts, gtrid_len: gtrid.len() as u8, format })
    }

    /// The branch of transaction `gtrid` on `shard`.
    pub fn on_shard(gtrid: &Gtrid, shard: &str) -> Result<Self, Error> {
        Self::new(gtrid.as_bytes(), shard.as_bytes(), DEFAULT_FORMAT)
    }

    pub fn gtrid(&self) -> Gtrid {
        Gtrid(self.gtrid_bytes().into())
    }

    pub fn gtrid_bytes(&self) -> &[u8] {
        &self.parts[..self.gtrid_len.into()]
    }

    pub fn bqual(&self) -> &[u8] {
        &self.parts[self.gtrid_len.into()..]
    }

    pub fn format(&self) -> i32 {
        self.format
    }
}

impl fmt::Display for Xid {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_part(self.gtrid_bytes(), formatter)?;
        if !self.bqual().is_empty() || self.format != DEFAULT_FORMAT {
            formatter.write_str(",")?;
            write_part(self.bqual(), formatter)?;
        }
        if self.format != DEFAULT_FORMAT {
            write!(formatter, ",{}", self.format)?;
        }
        Ok(())
    }
}

/// Takes the text as it stands in a URL: an encoded comma is a byte of a part, not a separator.
impl FromStr for Xid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut parts = text.splitn(3, ',');
        let gtrid = read_part(parts.next().unwrap_or_default())?;
        let bqual = read_part(parts.next().unwrap_or_default())?;
        let format = parts.next().map_or(Ok(DEFAULT_FORMAT), |format| {
            percent_decode_str(format).decode_utf8_lossy().parse().map_err(|_| {
                Error::invalid("the format id is not a signed 32-bit integer: write an XID as GTRID[,BQUAL[,FORMAT]]")
            })
        })?;
        Self::new(&gtrid, &bqual, format)
    }
}

as_text!(Xid, "order-17,east");

fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() | matches!(byte, b'.' | b'_' | b':' | b'-')
}

/// With no early exit, the compiler checks many bytes at a time.
fn all_plain(part: &[u8]) -> bool {
    part.iter().fold(true, |all, &byte| all & is_plain(byte))
}

pub(crate) fn write_part(part: &[u8], formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
    // URLs drop the segments "." and "..", and a leading "0x" would read back as hex.
    let reads_back = all_plain(part) && !matches!(part, b"." | b".." | [b'0', b'x', ..]);
    match str::from_utf8(part) {
        Ok(plain) if reads_back => formatter.write_str(plain),
        _ => write!(formatter, "0x{}", Hex(part)),
    }
}

pub(crate) fn read_part(text: &str) -> Result<Cow<'_, [u8]>, Error> {
    if let Some(digits) = text.strip_prefix("0x") {
        return from_hex(digits.as_bytes()).map(Cow::Owned).ok_or_else(|| {
            Error::invalid("an XID part that starts with 0x must go on with pairs of hex digits")
        });
    }
    if all_plain(text.as_bytes()) {
        return Ok(text.as_bytes().into());
    }
    if let Some(other) = text.chars().find(|&c| c != '%' && !u8::try_from(c).is_ok_and(is_plain)) {
        return Err(Error::invalid(format!(
            "an XID cannot hold {other:?} as it is: percent-encode it, or use hex (0x…)"
        )));
    }
    let escapes_a_byte =
        |rest: &str| rest.get(..2).is_some_and(|pair| from_hex(pair.as_bytes()).is_some());
    if !text.split('%').skip(1).all(escapes_a_byte) {
        return Err(Error::invalid(
            "a % in an XID must be followed by two hex digits: write a percent sign as %25",
        ));
    }
    Ok(percent_decode_str(text).collect())
}
