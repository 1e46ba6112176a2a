//! The planner against exhaustive search, at scale, and in the simulator.

use std::path::PathBuf;

use model::Bytes;
use testbed::bench::planning::{draining, golden, quality};
use testbed::simulator::{Comparison, replay, thesis_cases};
use testbed::support::parallel::in_parallel;

#[test]
fn the_search_comes_within_3_percent_of_the_best_and_never_falls_below_smio() {
    let quality = quality(200).unwrap();
    assert!(
        quality.search >= 0.97 * quality.best
            && quality.search <= quality.best + 1e-6
            && quality.cases_below_smio == 0,
        "{quality:?}"
    );
}

#[test]
fn large_clusters_are_planned_and_drained() {
    assert!(
        planner::plan(&golden(2000).unwrap()).unwrap().saved_bytes_per_epoch > Bytes::gib(1000)
    );
    let plan = planner::plan(&draining(5000).unwrap()).unwrap();
    assert!(plan.moves.len() > 4500 && plan.unmet.is_empty(), "{:?}", plan.unmet.first());
}

#[test]
fn on_the_four_workloads_traffic_is_within_3_percent_of_the_best_placement() {
    let check = |(workload, shapes): (_, Vec<usize>)| {
        shapes.into_iter().try_for_each(|per_host| {
            let case = Comparison::of(&workload, per_host)?;
            anyhow::ensure!(
                1.03 * case.ratio(&case.best) >= 1.0,
                "{} at {per_host}: {}",
                case.workload,
                1.0 / case.ratio(&case.best)
            );
            Ok(())
        })
    };
    in_parallel(thesis_cases(), check).unwrap();
}

#[test]
fn recorded_traces_of_both_formats_are_replayed() {
    let folder = tempfile::tempdir().unwrap();
    let trace = |vm: u64| {
        let line = |block: u64| {
            let time = block * 20_000_000;
            let hash = (vm % 2) << 32 | block;
            match vm % 2 {
                0 => format!(
                    "{time}\tR\tvda\t0\t4096\t-\t-\t{}\n",
                    model::Fingerprint::of(&hash.to_le_bytes())
                ),
                _ => format!("{time} 7 my prog 0 8 R 6 0 {hash:032x}\r\n"),
            }
        };
        let path = folder.path().join(vm.to_string());
        std::fs::write(
            &path,
            ["# kindred-trace 1\n", ""][vm as usize % 2].to_owned()
                + &(0..30_000).map(line).collect::<String>(),
        )
        .unwrap();
        path
    };
    let workload =
        replay(&[0, 1, 2, 3].map(trace), Bytes::mib(8)).unwrap().with_migration_weight(0.001);
    let case = Comparison::of(&workload, 2).unwrap();
    assert!(
        (case.ratio(&case.first_fit) - 2.0).abs() < 0.01
            && (case.ratio(&case.best) - 1.0).abs() < 0.01
    );

    std::fs::write(folder.path().join("bad"), format!("1 7 p 0 8 R 6 0 {:032}\n1 2 3\n", 1))
        .unwrap();
    assert!(
        format!("{:#}", replay(&[folder.path().join("bad")], Bytes::mib(1)).err().unwrap())
            .contains("bad: line 2: expected FIU's nine columns")
    );
}

#[test]
fn the_public_fiu_traces_give_their_totals() {
    let Some(data) = std::env::var_os("KINDRED_PUBLIC_DATA").map(PathBuf::from) else {
        return println!("skipped: KINDRED_PUBLIC_DATA is not set");
    };
    let events = |name: &str| -> Vec<workload::Event> {
        std::fs::read_to_string(data.join("traces").join(name))
            .unwrap()
            .lines()
            .filter_map(|line| workload::fiu::parse_line(line).unwrap())
            .collect()
    };
    let clean = events("mail-a.clean.txt");
    assert_eq!(
        (
            clean.len(),
            clean.iter().filter(|event| event.direction == model::Direction::Read).count()
        ),
        (10_000, 8905)
    );
    assert_eq!(
        (events("mail-a.raw.tsv"), events("homes-1000.lba-altered.txt").len()),
        (clean, 1000)
    );
}
