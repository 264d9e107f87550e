//! Which slot a key of a sharded table is in, and how many slots a shard should own.

use std::collections::BTreeMap;

pub const SLOTS: u16 = 1_024;

/// The CRC-32 of the key's tag, or else of the whole key. Rows are stored by it, so it never changes.
pub fn slot_of(key: &[u8]) -> u16 {
    (crc32fast::hash(tag_of(key).unwrap_or(key)) % u32::from(SLOTS)) as u16
}

/// The one slot of all keys that start with `prefix`, if that holds a whole tag.
pub fn slot_of_prefix(prefix: &str) -> Option<u16> {
    tag_of(prefix.as_bytes()).map(|_| slot_of(prefix.as_bytes()))
}

/// What is between the first `{` and the next `}`, unless that is nothing.
fn tag_of(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]).filter(|tag| !tag.is_empty())
}

/// How many slots each shard gets for its weight. All get none if all weights are 0.
pub fn shares(weights: &BTreeMap<String, u32>) -> BTreeMap<String, usize> {
    let total = weights.values().copied().map(u64::from).sum::<u64>().max(1);
    let (mut weighed, mut given) = (0, 0);
    let share = |(shard, weight): (&String, &u32)| {
        weighed += u64::from(*weight);
        let up_to_here = (weighed * u64::from(SLOTS) / total) as usize;
        (shard.clone(), up_to_here - std::mem::replace(&mut given, up_to_here))
    };
    weights.iter().map(share).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_fixed_and_only_a_whole_first_tag_counts() {
        let slot = |key: &str| slot_of(key.as_bytes());
        // The check value of CRC-32 is 0xcbf43926.
        assert_eq!(["123456789", "a{123456789}b{c}", ""].map(slot), [0x126, 0x126, 0]);
        assert!(
            ["{}{123456789}", "{123456789", "}123456789{"].map(slot).iter().all(|it| *it != 0x126)
        );
        assert_eq!(
            ["{123456789}/", "{1234", "{}", "a"].map(slot_of_prefix),
            [Some(0x126), None, None, None]
        );
    }

    #[test]
    fn shares_follow_the_weights_and_add_up() {
        let of = |weights: &[u32]| {
            let named = weights.iter().enumerate().map(|(at, weight)| (at.to_string(), *weight));
            Vec::from_iter(shares(&named.collect()).into_values())
        };
        assert_eq!(of(&[1, 1, 1]), [341, 341, 342]);
        assert_eq!(of(&[3, 0, 1]), [768, 0, 256]);
        assert_eq!(of(&[u32::MAX, u32::MAX, 0]), [512, 512, 0]);
        assert_eq!(of(&[0, 0]), [0, 0]);
    }
}
