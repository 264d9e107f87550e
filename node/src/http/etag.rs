//! `ETag`, `If-Match` and `If-None-Match`, by RFC 9110. The core judges a write's condition under
//! the key's lock. A read's is judged here, on the value that was read.

use axum::response::{IntoResponse, Response};
use http::header::{ETAG, IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use xashard_client::{Code, Error, Json};

use super::response;
use super::route::Route;
use crate::txn::{Precondition, Tags, entity_tag};

/// The length of every [`entity_tag`].
const TAG_DIGITS: usize = 32;

pub fn precondition(
    route: &Route,
    headers: &HeaderMap,
) -> Result<Option<Box<Precondition>>, Error> {
    if !headers.contains_key(IF_MATCH) && !headers.contains_key(IF_NONE_MATCH) {
        return Ok(None);
    }
    match (route.is_of_a_key(), &route.method) {
        (true, _) => Ok(Some(Box::new(Precondition {
            if_match: tags(headers, IF_MATCH)?,
            if_none_match: tags(headers, IF_NONE_MATCH)?,
        }))),
        (false, &Method::GET) => Ok(None),
        (false, _) => Err(Error::invalid(
            "If-Match and If-None-Match work only on a key: in a transaction, use the op `check`",
        )),
    }
}

fn tags(headers: &HeaderMap, name: HeaderName) -> Result<Option<Tags>, Error> {
    let lines: Vec<&[u8]> = headers.get_all(&name).iter().map(HeaderValue::as_bytes).collect();
    let tags = match lines[..] {
        [] => return Ok(None),
        [b"*"] => Some(Tags::Any),
        _ => list(&lines.join(&b','), name == IF_NONE_MATCH).map(Tags::Listed),
    };
    tags.map(Some).ok_or_else(|| {
        Error::invalid(format!(
            "the header {name} is malformed: give `*`, or tags as ETag gave them, each in its double quotes, with commas between"
        ))
    })
}

/// The tags that could match. `None` if the list is malformed, or empty as from an unset variable.
fn list(mut rest: &[u8], weak_matches: bool) -> Option<Vec<String>> {
    let mut tags: Option<Vec<String>> = None;
    loop {
        while let [b',' | b' ' | b'\t', after @ ..] = rest {
            rest = after;
        }
        if rest.is_empty() {
            return tags;
        }
        let weak = rest.strip_prefix(b"W/");
        let opened = weak.unwrap_or(rest).strip_prefix(b"\"")?;
        let (tag, closed) = opened.split_at(opened.iter().position(|&byte| byte == b'"')?);
        rest = closed[1..].trim_ascii_start();
        if tag.iter().any(u8::is_ascii_whitespace) || !matches!(rest, [] | [b',', ..]) {
            return None;
        }
        // Thousands of short tags would take many times the memory of their header.
        let is_ours = tag.len() == TAG_DIGITS && tag.iter().all(u8::is_ascii_hexdigit);
        let tag = str::from_utf8(tag).ok().filter(|_| is_ours && (weak.is_none() || weak_matches));
        tags.get_or_insert_default().extend(tag.map(str::to_owned));
    }
}

/// The value's `ETag`, and the answer that takes the value's place if the condition fails.
pub fn judge_read(
    value: &Json,
    precondition: Option<&Precondition>,
) -> ([(HeaderName, String); 1], Option<Response>) {
    let tag = entity_tag(value.as_str().as_bytes());
    let instead = precondition.and_then(|it| it.failed_header(Some(&tag))).map(|header| {
        if IF_NONE_MATCH == header {
            return StatusCode::NOT_MODIFIED.into_response();
        }
        failed(&Error::new(Code::Integrity, "If-Match does not hold: the key has another value"))
    });
    ([(ETAG, format!("\"{tag}\""))], instead)
}

pub fn failed(error: &Error) -> Response {
    (StatusCode::PRECONDITION_FAILED, response::failure(error)).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_tags_that_could_match_are_kept() {
        let tag = entity_tag(b"1");
        let header = format!(r#"{}W/"{tag}", "{tag}""#, r#""a","#.repeat(2000));
        assert_eq!(list(header.as_bytes(), false), Some(vec![tag]));
    }
}
