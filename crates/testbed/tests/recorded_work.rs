//! The recordings of real guests in the simulator: a week of storms, and what caches and placement save.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::sync::LazyLock;

use flate2::Compression;
use flate2::write::GzEncoder;
use model::{Bytes, Fingerprint};
use testbed::simulator::recorded::{BestReads, Recordings, Routine, Savings, Scenario, Week, Work};
use testbed::support::parallel::in_parallel;

static RECORDINGS: LazyLock<Recordings> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("recordings");
    Recordings::load(&folder).expect("the recordings")
});

/// Three classes of twelve on six hosts.
fn classroom() -> Scenario {
    Scenario::new(&RECORDINGS, Work::Boot, Routine::Stopped, 3, 12, 6).expect("boot recordings")
}

/// Simulates two weeks, with caches as large as the data of one VM.
fn assert_placed_overnight_and_once_within_5_percent_of_the_best(scenario: &Scenario) {
    let cache_size = scenario.data_per_vm(&RECORDINGS);
    let simulate = |seed| Week::simulate(&RECORDINGS, scenario, cache_size, seed);
    for week in in_parallel(1..=2, simulate).expect("simulated weeks") {
        let traffic = week.after_learning;
        assert!(traffic.kindred < traffic.first_placement, "{week:?}");
        assert!(traffic.kindred <= traffic.best.scaled(1.05), "{week:?}");
        assert_eq!((week.moved_twice, week.moves_for_burst), (0, 0), "{week:?}");
        assert_eq!((week.copied_memory, week.mixed_hosts), (Bytes::ZERO, 0), "{week:?}");
        assert!(week.whole.kindred <= week.within_reach.scaled(1.05), "{week:?}");
        assert!((week.whole.best..week.whole.first_placement).contains(&week.within_reach));
    }
}

#[test]
fn the_classes_of_the_thesis_are_placed_within_5_percent_of_the_best() {
    let scenario = Scenario::of_thesis(&RECORDINGS, Work::Boot, Routine::Stopped).unwrap();
    assert_placed_overnight_and_once_within_5_percent_of_the_best(&scenario);
}

#[test]
fn small_classes_are_placed_within_5_percent_of_the_best() {
    assert_placed_overnight_and_once_within_5_percent_of_the_best(&classroom());
}

#[test]
fn live_moves_that_would_barely_pay_do_not_make_a_week_worse() {
    for work in [Work::Blast, Work::Build] {
        let scenario = Scenario::of_thesis(&RECORDINGS, work, Routine::Rebooted).unwrap();
        let cache_size = scenario.data_per_vm(&RECORDINGS);
        let week = Week::simulate(&RECORDINGS, &scenario, cache_size, 1).unwrap();
        assert!(week.whole.kindred <= week.whole.first_placement, "{week:?}");
    }
}

#[test]
fn the_search_for_the_best_placement_comes_within_3_percent_of_trying_every_one() {
    for work in Work::ALL {
        let scenario = Scenario::new(&RECORDINGS, work, Routine::Rebooted, 2, 3, 3).unwrap();
        let cache_size = scenario.data_per_vm(&RECORDINGS).scaled(0.75);
        let best = BestReads::simulate(&RECORDINGS, &scenario, cache_size, 1).unwrap();
        println!("{}: {best:?}", scenario.name);
        assert!((best.exhaustive..=best.exhaustive.scaled(1.03)).contains(&best.searched));
    }
}

#[test]
fn guests_that_keep_their_data_in_memory_read_it_once_and_stay() {
    let scenario = Scenario::of_thesis(&RECORDINGS, Work::Blast, Routine::KeptRunning).unwrap();
    let week = Week::simulate(&RECORDINGS, &scenario, Bytes::mib(100), 1).unwrap();
    assert!(week.whole.kindred > scenario.data_per_vm(&RECORDINGS), "{week:?}");
    assert_eq!(week.after_learning.kindred, Bytes::ZERO);
    assert_eq!((week.moves, week.moves_for_burst), (0, 0));
}

#[test]
fn placement_adds_nothing_to_caches_that_hold_everything() {
    let savings = Savings::simulate(&RECORDINGS, &classroom(), Bytes::gib(1), 1).unwrap();
    assert!(savings.cache_alone > 98.0, "{savings:?}");
    assert_eq!(savings.with_placement, savings.cache_alone);
    assert_eq!(savings.linked_clones, savings.cache_alone);
}

fn write_recording(folder: &Path, name: &str, text: &str) {
    let mut file = GzEncoder::new(Vec::new(), Compression::fast());
    file.write_all(text.as_bytes()).expect("memory");
    fs::write(folder.join(name), file.finish().expect("memory")).expect("a file");
}

/// Reads the same 16 MiB of content, wherever they lie.
fn reads_from(first_sector: u64) -> String {
    let line = |block: u64| {
        let hash = Fingerprint::of(&block.to_le_bytes());
        format!("{}\tR\tvda\t{}\t4096\t-\t-\t{hash}\n", block * 1000, first_sector + 8 * block)
    };
    let header = "# kindred-trace 1\n# guest-memory 1 GiB\n".to_owned();
    header + &(0..4096).map(line).collect::<String>()
}

#[test]
fn linked_clones_share_only_what_lies_at_one_address() {
    let savings_with_second_at = |first_sector: u64| {
        let folder = tempfile::tempdir().unwrap();
        write_recording(folder.path(), "boot-a.trace.gz", &reads_from(0));
        write_recording(folder.path(), "boot-b.trace.gz", &reads_from(first_sector));
        let recordings = Recordings::load(folder.path()).unwrap();
        let scenario = Scenario::new(&recordings, Work::Boot, Routine::Stopped, 2, 1, 1).unwrap();
        Savings::simulate(&recordings, &scenario, Bytes::mib(20), 1).unwrap()
    };
    let one_image = savings_with_second_at(0);
    assert_eq!((one_image.cache_alone, one_image.linked_clones), (100.0, 100.0));
    let two_images = savings_with_second_at(1 << 20);
    assert_eq!(two_images.cache_alone, 100.0);
    // 22 MiB of page cache hold at most that much of 32.
    assert!(two_images.linked_clones < 75.0, "{two_images:?}");
}

#[test]
fn a_bad_recording_is_named_with_its_fault() {
    let whole = reads_from(0);
    for (name, text, fault) in [
        ("other-a.trace.gz", whole.clone(), "must begin with boot-"),
        ("boot-a.trace.gz", whole.replace("guest-memory", "memory"), "no line \"# guest-memory"),
        ("boot-a.trace.gz", whole.replace("1 GiB", "15 EiB"), "from 1 MiB to 1 TiB"),
        ("boot-a.trace.gz", whole.replace("\tR\t", "\tW\t"), "reads nothing"),
        ("boot-a.trace.gz", whole.replace("\n0\t", "\n99999999999999\t"), "limit of 6 hours"),
        ("boot-a.trace.gz", whole.replace("\n0\t", "\nx\t"), "line 3"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        write_recording(folder.path(), name, &text);
        let error = format!("{:#}", Recordings::load(folder.path()).err().unwrap());
        assert!(error.contains(name) && error.contains(fault), "{error}");
    }
}
