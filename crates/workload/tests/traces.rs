//! Every trace format, from fixtures of our own and from the public traces.

use std::io::{Read, Write};
use std::path::Path;

use flate2::write::GzEncoder;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use workload::profile::Profile;
use workload::trace::Trace;

/// The format, then reads, their bytes, writes and their bytes, then the warnings.
type Summary = (&'static str, [u64; 4], Vec<String>);

fn profile(source: impl Read) -> Result<(Profile, Summary), String> {
    let (mut trace, mut profile) =
        (Trace::open(source).map_err(|error| error.to_string())?, Profile::default());
    for request in &mut trace {
        profile.add(&request.map_err(|error| error.to_string())?);
    }
    profile.figures();
    let [reads, writes] = [profile.totals.reads, profile.totals.writes];
    let totals = [reads.requests, reads.bytes.get(), writes.requests, writes.bytes.get()];
    Ok((profile, (trace.format().as_str(), totals, trace.warnings())))
}

fn summary(bytes: impl AsRef<[u8]>) -> Result<Summary, String> {
    profile(bytes.as_ref()).map(|(_, summary)| summary)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::none());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).expect("memory takes it")
}

const HASH: &str = "da39a3ee5e6b4b0d3255bfef95601890afd80709";

/// Each has a read of 8 KiB and then a write of 4 KiB.
fn fixtures() -> [(&'static str, String); 6] {
    let md5 = &HASH[..32];
    [
        ("msr", "10,db,0,Read,0,8192,30\n20,db,0,Write,512,4096,40\n".into()),
        ("systor", "Timestamp,Response,IOType,LUN,Offset,Size\n2.5,0.1,R,0,0,8192\n2.6,,,0,0,512\n1.5,,W,0,0,4096\n".into()),
        ("cloudphysics", "version,time,op,size,lbn\n1,7,28,8192,5\n1,7,35,0,0\n1,8,2a,4096,9\n".into()),
        ("fiu", format!("1 2 my task 8 16 R 6 0 {md5}\n2 2 nfsd 80 8 W 6 0 {md5}\n")),
        ("blkparse", "Input file sda.blktrace.0 added\n8,0 0 1 0.1 7 D RA 8 + 16 [a b]\n8,0 0 2 0.2 0 C RA 8 + 16 [0]\n8,0 0 3 0.3 0 C WS 0 [0]\n\
            8,0 0 4 0.3 0 C DS 8 + 64 [0]\n8,0 0 5 0.3 0 C R (12 01 00) [0]\n8,0 0 6 0.4 0 C FWS 64 + 8 [0]\n".into()),
        ("kindred", format!("# kindred-trace 1\n5\tR\tvda\t0\t4096\t-\t-\t{HASH}\n5\tR\tvda\t8\t4096\t-\t-\t{HASH}\n9\tW\tvda\t16\t4096\t/a\t0\t{HASH}\n")),
    ]
}

#[test]
fn every_text_format_gives_the_same_however_it_was_saved() {
    for (format, text) in fixtures() {
        let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        for saved in [
            text.clone().into_bytes(),
            text.trim_end().into(),
            text.replace('\n', "\r").into(),
            format!("\u{feff}{}", text.replace('\n', "\r\n \r\n")).into(),
            utf16(&format!("\u{feff}{text}")),
            gzip(&utf16(&text)),
        ] {
            assert_eq!(summary(saved), Ok((format, [1, 8192, 1, 4096], vec![])), "{text}");
        }
    }
    assert_eq!(summary(format!("0\n{}\n", u64::MAX)), Ok(("blocks", [2, 8192, 0, 0], vec![])));
    let reordered = "\"SIZE\";lbn;op;time;version;note\n512;1;2A;1,5;1;\n;;;;;\n";
    assert_eq!(summary(reordered), Ok(("cloudphysics", [0, 0, 1, 512], vec![])));
}

#[test]
fn a_cut_off_last_line_is_a_warning_and_a_bad_line_is_named() {
    for (format, text) in fixtures() {
        let (cut, lines) = (&text[..text.len() - 9], text.lines().count());
        let warning = format!("line {lines} is cut off, and left out");
        assert_eq!(summary(cut), Ok((format, [1, 8192, 0, 0], vec![warning])));
        assert!(summary(format!("{cut}\n")).unwrap_err().starts_with(&format!("line {lines}: ")));
        let packed = gzip(text.as_bytes());
        assert_eq!(
            summary(&packed[..packed.len() - 4]).unwrap().2,
            ["the compressed data is cut off"]
        );
    }
    assert_eq!(summary("\n1x\n2\n3\n").unwrap_err(), "line 2: \"1x\" is not a block number");
    assert!(summary("# blocks\n1\n#N/A\n").unwrap_err().starts_with("line 3: "));
    assert_eq!(
        summary("version,time,op,size,lbn\n1,7,28,1 024,5\n").unwrap_err(),
        "line 2: \"1 024\" is not a valid size"
    );
    assert!(
        summary("8,0 0 1 0.1 7 C R 8 + 8 [0]\n8,0 0 2 0.1 7 D R]\n")
            .unwrap_err()
            .starts_with("line 2: ")
    );
    assert!(summary("Dear diary\n").unwrap_err().starts_with("line 1 is in no format"));
    assert!(summary("# kindred-trace 2\n").unwrap_err().contains("newer Kindred"));
    assert!(profile(std::io::repeat(b'7')).unwrap_err().contains("limit of 1 MiB"));
}

fn record(nanoseconds: u64, action: u32, bytes: u32, big_endian: bool) -> Vec<u8> {
    let fields: [(u64, usize); 11] = [
        (0x6561_7407, 4),
        (1, 4),
        (nanoseconds, 8),
        (64, 8),
        (bytes.into(), 4),
        (action.into(), 4),
        (9, 4),
        (8 << 20, 4),
        (0, 4),
        (0, 2),
        (3, 2),
    ];
    let encode = |(value, size): (u64, usize)| match big_endian {
        true => value.to_be_bytes()[8 - size..].to_vec(),
        false => value.to_le_bytes()[..size].to_vec(),
    };
    fields.into_iter().flat_map(encode).chain(*b"pdu").collect()
}

#[test]
fn binary_blktrace_is_read_in_both_byte_orders() {
    for big_endian in [false, true] {
        let events = [
            (0, 0x1_0007, 512),
            (3_000_000, 0x1_0008, 512),
            (4, 0x2002_0008, 4096),
            (5, 0x2_0008, 1024),
        ];
        let bytes: Vec<u8> = events
            .iter()
            .flat_map(|&(time, action, size)| record(time, action, size, big_endian))
            .collect();
        let (profile, whole) = profile(&bytes[..]).unwrap();
        assert_eq!(whole, ("blktrace", [1, 512, 1, 1024], vec![]));
        assert_eq!(profile.totals.reads.latency_ms(), Some(3.0));
        let (_, totals, warnings) = summary(&bytes[..bytes.len() - 1]).unwrap();
        assert_eq!((totals, warnings.len()), ([1, 512, 0, 0], 1));
    }
}

#[test]
fn figures_are_those_of_the_workload() {
    // For a minute, 200 requests a second that take 20 ms each. Three in four read, and every other one jumps.
    let line = |n: u64| {
        let offset = if n.is_multiple_of(2) { n * 4096 } else { n << 30 };
        format!(
            "{},h,0,{},{offset},8192,200000\n",
            n * 50_000,
            if n.is_multiple_of(4) { "Write" } else { "Read" }
        )
    };
    let figures =
        profile((0..12_000).map(line).collect::<String>().as_bytes()).unwrap().0.figures();
    assert_eq!((figures.outstanding_ios, figures.read_percent), (Some(4.0), Some(75.0)));
    assert_eq!(
        (figures.io_size.unwrap().get(), figures.bandwidth.unwrap().get()),
        (8192, 200 * 8192)
    );
    assert_eq!(figures.random_percent, Some(50.0));
}

#[test]
fn the_public_traces_give_their_published_totals() {
    let Some(data) = std::env::var_os("KINDRED_PUBLIC_DATA") else {
        return eprintln!("skipped: KINDRED_PUBLIC_DATA is not set");
    };
    for (file, format, totals) in [
        ("cloudPhysicsIO.csv", "cloudphysics", [46_974, 1_797_412_352, 66_898, 2_408_565_760]),
        ("msr-cambridge1-sample.csv", "msr", [508, 6_108_672, 492, 3_580_928]),
        ("systor17-traces-sample.csv.gz", "systor", [826, 36_355_584, 173, 2_766_848]),
        ("mail-a.clean.txt", "fiu", [8_905, 36_474_880, 1_095, 4_485_120]),
        ("mail-a.raw.tsv", "fiu", [8_905, 36_474_880, 1_095, 4_485_120]),
        ("homes-1000.lba-altered.txt", "fiu", [0, 0, 1_000, 4_096_000]),
        ("ycsb_ext4.txt", "blkparse", [9_039, 1_047_625_728, 848, 251_944_960]),
        ("nvme_java_sample.txt", "blkparse", [1_694, 198_029_312, 0, 0]),
        ("sample.blktrace.0", "blktrace", [963, 3_944_448, 0, 0]),
        ("cloudPhysicsIO.txt", "blocks", [113_872, 113_872 * 4096, 0, 0]),
    ] {
        let bytes = std::fs::read(Path::new(&data).join("traces").join(file)).unwrap();
        assert_eq!(summary(bytes), Ok((format, totals, vec![])), "{file}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damage_costs_at_most_an_error(which in 0..6usize, place: usize, damage in "[-0-9e.,+ \t\n]{0,24}") {
        let mut text = fixtures()[which].1.clone();
        text.insert_str(place % text.len(), &damage);
        match summary(&text) {
            Ok((_, [reads, _, writes, _], _)) => prop_assert!(reads + writes <= text.lines().count() as u64),
            Err(error) => prop_assert!(error.starts_with("line "), "{}", error),
        }
    }
}
