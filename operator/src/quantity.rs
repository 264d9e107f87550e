//! Kubernetes quantities, which the API server rewrites: 1024Mi comes back as 1Gi.

const SUFFIXES: [(&str, f64); 13] = [
    ("Ki", (1u64 << 10) as f64),
    ("Mi", (1u64 << 20) as f64),
    ("Gi", (1u64 << 30) as f64),
    ("Ti", (1u64 << 40) as f64),
    ("Pi", (1u64 << 50) as f64),
    ("Ei", (1u64 << 60) as f64),
    ("m", 1e-3),
    ("k", 1e3),
    ("M", 1e6),
    ("G", 1e9),
    ("T", 1e12),
    ("P", 1e15),
    ("E", 1e18),
];

/// Whether `size` is less than `other` by a byte or more. What cannot be read is not.
pub fn is_smaller(size: &str, other: &str) -> bool {
    amount(size).zip(amount(other)).is_some_and(|(size, other)| size + 1.0 <= other)
}

pub fn differs(size: &str, other: &str) -> bool {
    is_smaller(size, other) || is_smaller(other, size)
}

/// In bytes or in cores.
pub fn amount(quantity: &str) -> Option<f64> {
    let (number, unit) = SUFFIXES
        .iter()
        .find_map(|(suffix, unit)| Some((quantity.strip_suffix(suffix)?, *unit)))
        .unwrap_or((quantity, 1.0));
    Some(number.parse::<f64>().ok()? * unit)
}

#[cfg(test)]
mod tests {
    use super::is_smaller;

    #[test]
    fn sizes_compare_by_value() {
        for (small, large) in [("1G", "1Gi"), ("900Mi", "1Gi"), ("1e9", "2G"), ("999", "1k")] {
            assert!(is_smaller(small, large) && !is_smaller(large, small), "{small} < {large}");
        }
        for (one, same) in [("1024Mi", "1Gi"), ("1.1Gi", "1181116006400m"), ("1.5Gi", "1536Mi")] {
            assert!(!is_smaller(one, same) && !is_smaller(same, one), "{one} = {same}");
        }
    }
}
