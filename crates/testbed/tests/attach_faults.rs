//! Kindred's processes are killed in the middle of attach, refresh and detach.

use testbed::stress::attach_faults::run;

#[test]
fn eleven_kills_lose_no_write_and_leave_no_file_needs_root() {
    let tally = run(1, 11).unwrap();
    assert!(tally.in_mid_change >= 5, "{tally:?}");
}

#[test]
#[ignore = "slow"]
fn a_hundred_kills_lose_no_write_and_leave_no_file_needs_root() {
    let tallies = std::thread::scope(|threads| {
        [2, 3]
            .map(|seed| threads.spawn(move || run(seed, 66)))
            .map(|it| it.join().unwrap().unwrap())
    });
    println!("{tallies:?}");
    assert!(tallies.iter().map(|tally| tally.in_mid_change).sum::<u32>() >= 100);
}
