//! Turns a body, as shells and editors send it, into a typed value.

use std::borrow::Cow;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::error::Category;
use xashard_client::limits::JSON_DEPTH;
use xashard_client::wire::Batch;
use xashard_client::{Error, Json};

/// The object, its `ops` and the op that stand around a value.
const ENVELOPE_DEPTH: usize = 3;
/// The batch, its `calls`, the call and its `verb` that stand around such an object.
const BATCH_DEPTH: usize = 4;

/// The body of a route that takes none.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoFields {}

/// A body that is a stored value.
pub fn read_value(body: &[u8]) -> Result<Json, Error> {
    parse(&decode(body)?, JSON_DEPTH)
}

/// A body that is an object of known fields.
pub fn read_fields<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    read_object(body, JSON_DEPTH + ENVELOPE_DEPTH)
}

pub fn read_batch(body: &[u8]) -> Result<Batch, Error> {
    read_object(body, JSON_DEPTH + ENVELOPE_DEPTH + BATCH_DEPTH)
}

fn read_object<T: DeserializeOwned>(body: &[u8], max_depth: usize) -> Result<T, Error> {
    let text = decode(body)?;
    // serde would take an array as the fields in their order.
    if text.trim_start().starts_with('[') {
        return Err(Error::invalid(
            "the body is an array: send a JSON object, such as {\"ops\": […]}",
        ));
    }
    parse(&text, max_depth)
}

/// JSON starts with an ASCII character, so zero bytes tell UTF-16 even with no byte-order mark.
fn decode(body: &[u8]) -> Result<Cow<'_, str>, Error> {
    match body {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            Err(Error::invalid("the body is UTF-32 or binary: send JSON in UTF-8 or UTF-16"))
        }
        [0xef, 0xbb, 0xbf, rest @ ..] => from_utf8(rest),
        [0xff, 0xfe, rest @ ..] | rest @ [_, 0, ..] => from_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] | rest @ [0, _, ..] => from_utf16(rest, u16::from_be_bytes),
        _ => from_utf8(body),
    }
}

fn from_utf8(bytes: &[u8]) -> Result<Cow<'_, str>, Error> {
    str::from_utf8(bytes).map(Cow::Borrowed).map_err(|cause| {
        let offset = cause.valid_up_to();
        Error::invalid(format!(
            "the body is not UTF-8 at byte {offset}: convert it to UTF-8, or write the character as \\uXXXX"
        ))
    })
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>, Error> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok().filter(|_| odd_byte.is_empty()).map(Cow::Owned).ok_or_else(|| {
        Error::invalid("the body starts as UTF-16 but does not go on so: send it as UTF-8")
    })
}

fn parse<T: DeserializeOwned>(text: &str, max_depth: usize) -> Result<T, Error> {
    let text = if text.trim_ascii().is_empty() { "{}" } else { text };
    if nests_deeper(text, max_depth) {
        return Err(Error::too_large(format!(
            "a value is nested too deeply: the limit on JSON depth is {JSON_DEPTH}"
        )));
    }
    serde_json::from_str(text).map_err(|cause| explain::<T>(text, &cause))
}

fn nests_deeper(text: &str, max_depth: usize) -> bool {
    let (mut depth, mut in_string) = (0_usize, false);
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'[' | b'{', false) if depth == max_depth => return true,
            (b'[' | b'{', false) => depth += 1,
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}

/// Parses again to find the field at fault, so that good requests do not pay for tracking it.
fn explain<T: DeserializeOwned>(text: &str, cause: &serde_json::Error) -> Error {
    if cause.classify() != Category::Data {
        let advice = match text.trim_start().chars().next() {
            Some('\'') => "the shell passed the single quotes on: send a file with -d @FILE",
            _ => "check the commas, and that names and strings are in double quotes",
        };
        return Error::invalid(format!("the body is not JSON: {cause}; {advice}"));
    }
    let tracked: Result<T, _> =
        serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text));
    match tracked.err().filter(|tracked| tracked.path().iter().next().is_some()) {
        Some(tracked) => Error::invalid(format!("`{}` is wrong: {cause}", tracked.path())),
        None => Error::invalid(format!("the body is wrong: {cause}")),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn every_encoding_gives_the_same_value(string: String, marked: bool) {
            let json = serde_json::to_string(&string).unwrap();
            let text = format!("{}{json}\r\n", if marked { "\u{feff}" } else { "" });
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for body in [text.as_bytes(), &little, &big] {
                prop_assert_eq!(read_value(body).unwrap().to_string(), json.as_str());
            }
        }

        #[test]
        fn only_brackets_outside_strings_are_depth(depth in 95_usize..105, string in r#"[\[\]{}"\\]*"#) {
            let string = serde_json::to_string(&string).unwrap();
            let text = format!("{}{string}{}", "[".repeat(depth), "]".repeat(depth));
            prop_assert_eq!(read_value(text.as_bytes()).is_ok(), depth <= JSON_DEPTH);
        }
    }
}
