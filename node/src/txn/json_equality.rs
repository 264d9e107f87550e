//! Whether two JSON texts mean the same, for the `check` op.

use std::collections::BTreeMap;

/// Spacing, escapes, the order of fields and the spelling of numbers do not count. Numbers are
/// compared exactly. Both must be valid JSON.
pub fn same_json(mut left: &str, mut right: &str) -> bool {
    left == right || take_canonical(&mut left) == take_canonical(&mut right)
}

/// Takes one value off the front, and gives the text that all its spellings share. serde would
/// round the numbers or, with raw values, parse each once for every level around it.
fn take_canonical(text: &mut &str) -> String {
    match take_token(text) {
        "[" => {
            let mut items = String::from("[");
            while !take_end(text) {
                items += &take_canonical(text);
            }
            items + "],"
        }
        "{" => {
            let mut fields = BTreeMap::new();
            while !take_end(text) {
                fields.insert(take_canonical(text), take_canonical(text));
            }
            fields.iter().fold(String::from("{"), |all, (name, value)| all + name + value) + "},"
        }
        token if token.starts_with('"') => serde_json::from_str::<String>(token)
            .map_or_else(|_| format!("={token},"), |string| format!("{string:?},")),
        token => match decimal(token) {
            Some((is_negative, digits, power)) => format!("{is_negative}{digits}e{power},"),
            None => format!("={token},"),
        },
    }
}

fn is_filler(character: char) -> bool {
    matches!(character, ',' | ':') || character.is_ascii_whitespace()
}

fn take_end(text: &mut &str) -> bool {
    let rest = text.trim_start_matches(is_filler);
    *text = rest.strip_prefix([']', '}']).unwrap_or(rest);
    text.len() < rest.len() || rest.is_empty()
}

fn take_token<'a>(text: &mut &'a str) -> &'a str {
    let rest = text.trim_start_matches(is_filler);
    let mut is_escaped = true;
    let closes_string = |byte: u8| {
        let closes = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        closes
    };
    let length = match rest.as_bytes().first() {
        Some(b'[' | b'{') => Some(1),
        Some(b'"') => rest.bytes().position(closes_string).map(|last| last + 1),
        _ => rest.find(|next: char| is_filler(next) || matches!(next, ']' | '}')),
    };
    let token;
    (token, *text) = rest.split_at(length.unwrap_or(rest.len()));
    token
}

/// A number's sign, its significant digits and the power of ten of the last.
fn decimal(text: &str) -> Option<(bool, String, i64)> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = mantissa.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = Some([whole, fraction].concat())
        .filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))?;
    let significant = digits.trim_end_matches('0');
    let shift = (digits.len() - significant.len()) as i64 - fraction.len() as i64;
    Some(match significant.trim_start_matches('0') {
        "" => (false, String::new(), 0),
        digits => (
            unsigned != mantissa,
            digits.to_owned(),
            exponent.parse::<i64>().ok()?.checked_add(shift)?,
        ),
    })
}

#[cfg(test)]
mod tests {
    use super::same_json;

    #[test]
    fn spelling_does_not_count() {
        let pairs = [
            ("100", "1e2"),
            ("1.50", "15E-1"),
            ("0", "-0.0"),
            (r#"["]\\",{"\"":[]}]"#, r#"[ "\u005d\\" , { "\u0022" : [ ] } ]"#),
            (r#""a""#, r#""\u0061""#),
            (r#"{"a":[1],"b":null}"#, r#"{ "b": null, "a": [1.0] }"#),
        ];
        for (left, right) in pairs {
            assert!(same_json(left, right) && same_json(right, left), "{left} {right}");
        }
    }

    #[test]
    fn meaning_does() {
        let pairs = [
            ("9007199254740993", "9007199254740992"),
            ("1", "-1"),
            ("1", r#""1""#),
            ("0", "null"),
            ("true", "false"),
            ("[1]", "[1,1]"),
            ("[[1],2]", "[[1,2]]"),
            ("[]", "{}"),
            (r#"["a","b"]"#, r#"["a\",\"b"]"#),
            (r#"{"a":1}"#, r#"{"b":1}"#),
        ];
        for (left, right) in pairs {
            assert!(!same_json(left, right) && !same_json(right, left), "{left} {right}");
        }
    }
}
