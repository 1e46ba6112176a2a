//! A message past its limit is refused on its length alone, and a length inside one allocates little.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::write::DeflateEncoder;
use protocol::codec::{self, Message};
use protocol::{cache, guest, store};

fn assert_bounded<M: Message + std::fmt::Debug>() {
    let length = (M::MAX_SIZE as u32 + 1).to_le_bytes();
    let mut endless = length.chain(std::io::repeat(0)).take(u64::MAX);
    let error = codec::receive::<M>(&mut endless).expect_err("it is too long");
    assert!(
        error.to_string().contains("past the limit") && u64::MAX - endless.limit() == 4,
        "{error}"
    );
    // Each variant, then a count of 2^60, which an allocation for would end the process.
    for (variant, skipped) in
        (0..20).flat_map(|variant| (0..6).map(move |skipped| (variant, skipped)))
    {
        let bytes = [
            &[M::VERSION][..],
            if M::IS_EXTENSIBLE { b"B" } else { b"" },
            &[variant],
            &vec![0; skipped],
            &[253],
            &(1_u64 << 60).to_le_bytes(),
            &[1; 40],
        ]
        .concat();
        assert!(codec::decode::<M>(&bytes).is_err());
    }
}

#[test]
fn a_small_message_cannot_inflate_past_the_limit() {
    let mut deflater = DeflateEncoder::new(b"\x02Z".to_vec(), Compression::fast());
    deflater.write_all(&vec![b' '; 65 << 20]).unwrap();
    let error = codec::decode::<cache::Request>(&deflater.finish().unwrap()).unwrap_err();
    assert!(error.to_string().contains("past the limit"), "{error}");

    let long = cache::Request::Remove { export: "a".repeat(100_000) };
    let bytes = codec::encode(&long).unwrap();
    assert!(bytes.len() < 10_000 && codec::decode(&bytes) == Ok(long));
}

#[test]
fn every_kind_of_message_is_bounded() {
    assert_bounded::<guest::Report>();
    assert_bounded::<cache::Request>();
    assert_bounded::<cache::Response>();
    assert_bounded::<cache::Version1<cache::Request>>();
    assert_bounded::<cache::Version1<cache::Response>>();
    assert_bounded::<store::ToStore>();
    assert_bounded::<store::ToCache>();
    #[cfg(feature = "p2p")]
    {
        assert_bounded::<protocol::peer::Request>();
        assert_bounded::<protocol::peer::Response>();
    }
}
