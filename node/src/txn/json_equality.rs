//! Whether two JSON texts mean the same, for the `check` op.

use std::collections::BTreeMap;

use serde_json::from_str;
use serde_json::value::RawValue;

/// Spacing, escapes, the order of fields and the spelling of numbers do not count. Numbers are compared exactly.
pub fn same_json(left: &str, right: &str) -> bool {
    fn both<'a, T: serde::Deserialize<'a>>(left: &'a str, right: &'a str) -> Option<(T, T)> {
        from_str(left).ok().zip(from_str(right).ok())
    }
    let same = |left: &RawValue, right: &RawValue| same_json(left.get(), right.get());
    left == right
        || match left.as_bytes().first() {
            Some(b'{') => {
                both::<BTreeMap<String, &RawValue>>(left, right).is_some_and(|(left, right)| {
                    left.keys().eq(right.keys())
                        && left.values().zip(right.values()).all(|(a, b)| same(a, b))
                })
            }
            Some(b'[') => both::<Vec<&RawValue>>(left, right).is_some_and(|(left, right)| {
                left.len() == right.len() && left.iter().zip(right).all(|(a, b)| same(a, b))
            }),
            Some(b'"') => both::<String>(left, right).is_some_and(|(left, right)| left == right),
            _ => decimal(left).is_some_and(|left| Some(left) == decimal(right)),
        }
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
            (r#"{"a":1}"#, r#"{"b":1}"#),
        ];
        for (left, right) in pairs {
            assert!(!same_json(left, right) && !same_json(right, left), "{left} {right}");
        }
    }
}
