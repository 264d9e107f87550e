//! Turns any encoding into UTF-8. Damage is never replaced by U+FFFD, which would pass for data.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use xashard_client::Error;

use super::{BUFFER_BYTES, broken};

/// It stands where the input is damaged, so that the reader can name the line.
const NOT_UTF_8: u8 = 0xff;

/// A byte-order mark is dropped, and counts for more than the encoding `named`.
pub fn to_utf8(
    mut bytes: impl Read + 'static,
    named: Option<&'static Encoding>,
) -> Result<Box<dyn Read>, Error> {
    let mut start = Vec::new();
    bytes.by_ref().take(4).read_to_end(&mut start).map_err(broken)?;
    let refuse = |why: &str| Err(Error::invalid(why));
    let likely = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, ..] | [_, 0, 0, 0] => {
            return refuse("it is UTF-32 or binary: save it as UTF-8");
        }
        [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0] => {
            return refuse("it is a workbook or a ZIP file: save the sheet as CSV, or unpack it");
        }
        [0x1f, 0x8b, ..] => return refuse("it is compressed: pipe it through zcat"),
        [_, 0, ..] => UTF_16LE,
        [0, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let (encoding, mark_bytes) = Encoding::for_bom(&start).unwrap_or((named.unwrap_or(likely), 0));
    let bytes = Cursor::new(start.split_off(mark_bytes)).chain(bytes);
    if encoding == UTF_8 {
        return Ok(Box::new(bytes));
    }
    let source = BufReader::with_capacity(BUFFER_BYTES, bytes);
    Ok(Box::new(Decoding { source, decoder: Some(encoding.new_decoder_without_bom_handling()) }))
}

struct Decoding<R> {
    source: BufReader<R>,
    /// `None` after the end.
    decoder: Option<Decoder>,
}

impl<R: Read> Read for Decoding<R> {
    /// `buffer` is that of a `BufReader`, so a character always fits.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(decoder) = &mut self.decoder {
            let bytes = self.source.fill_buf()?;
            let (is_last, room) = (bytes.is_empty(), buffer.len() - 1);
            let (result, read, mut written) =
                decoder.decode_to_utf8_without_replacement(bytes, &mut buffer[..room], is_last);
            self.source.consume(read);
            match result {
                DecoderResult::Malformed(..) => {
                    buffer[written] = NOT_UTF_8;
                    written += 1;
                }
                DecoderResult::InputEmpty if is_last => self.decoder = None,
                _ => {}
            }
            if written > 0 {
                return Ok(written);
            }
        }
        Ok(0)
    }
}
