//! The text form of XIDs.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use xashard_client::{Gtrid, Secret, Xid};

/// Mostly the bytes that have a meaning in the text, and short, so that they meet.
fn part(shortest: usize) -> impl Strategy<Value = Vec<u8>> {
    let tricky = prop::sample::select(b"0x.,%/af-\0\xff".to_vec());
    prop_oneof![
        prop::collection::vec(tricky, shortest..4),
        prop::collection::vec(any::<u8>(), shortest..=64)
    ]
}

fn xid() -> impl Strategy<Value = Xid> {
    let format = prop_oneof![Just(1), any::<i32>().prop_filter("null XID", |&format| format != -1)];
    (part(1), part(0), format)
        .prop_map(|(gtrid, bqual, format)| Xid::new(&gtrid, &bqual, format).unwrap())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn what_is_printed_reads_back_and_is_safe_in_a_url(xid in xid()) {
        let text = xid.to_string();
        prop_assert!(text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._:-,".contains(&byte)));
        prop_assert!(text != "." && text != "..");
        prop_assert_eq!(xid.gtrid().to_string().parse(), Ok(xid.gtrid()));
        prop_assert_eq!(text.parse(), Ok(xid));
    }

    #[test]
    fn any_byte_may_be_percent_encoded(xid in xid()) {
        let encode = |part: &[u8]| part.iter().map(|byte| format!("%{byte:02X}")).collect::<String>();
        let text = format!("{},{},{}", encode(xid.gtrid_bytes()), encode(xid.bqual()), xid.format());
        prop_assert_eq!(text.parse(), Ok(xid));
    }

    #[test]
    fn any_text_is_refused_or_names_one_xid(text in "[0x.,%a1fé -]{0,10}") {
        if let Ok(xid) = text.parse::<Xid>() {
            prop_assert_eq!(xid.to_string().parse(), Ok(xid));
        }
    }

    #[test]
    fn gtrids_sort_by_time_and_prove_their_secret(times in any::<[u32; 2]>(), secrets in any::<[[u8; 16]; 2]>()) {
        let [first, second] = [0, 1].map(|which| Gtrid::begin(times[which].into(), &Secret(secrets[which])));
        prop_assert_eq!(first.begun_ms(), Some(times[0].into()));
        prop_assert_eq!(first < second, times[0] < times[1]);
        prop_assert!(first.was_begun_with(&Secret(secrets[0])) && !first.was_begun_with(&Secret(secrets[1])));
    }
}

#[test]
fn output_is_plain_and_short_where_it_can_be() {
    for (typed, printed) in [
        ("order-17,,1", "order-17"),
        ("0x6162,0x63", "ab,c"),
        ("a%2Cb", "0x612c62"),
        ("0x00FF,,131077", "0x00ff,,131077"),
        ("..", "0x2e2e"),
        ("%30x", "0x3078"),
    ] {
        assert_eq!(typed.parse::<Xid>().unwrap().to_string(), printed);
    }
}

#[test]
fn a_bad_xid_is_refused_with_its_cause() {
    let long = "a".repeat(65);
    for (text, cause) in [
        ("", "empty"),
        (&long, "65 bytes"),
        ("a,b,-1", "null XID"),
        ("a,b,c,d", "format id"),
        ("0x1", "pairs of hex"),
        ("a%4", "%25"),
        ("a/b", "percent-encode"),
    ] {
        let error = text.parse::<Xid>().unwrap_err();
        assert!(error.message.contains(cause), "{text}: {error}");
    }
}
