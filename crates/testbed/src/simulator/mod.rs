//! Replays block traces through the real sampler, sharing index and planner, against simulated caches.

mod engine;
mod figures;
pub mod recorded;
pub mod recorder;
pub(crate) mod traces;
pub(crate) mod workloads;

use std::path::PathBuf;

use anyhow::Result;
use model::sampling::{Level, Method};
use model::{Algorithm, Bytes};

pub use self::engine::{Comparison, Settings};
use self::engine::{Outcome, PlacementMethod};
pub use self::traces::replay;
pub use self::workloads::{Workload, thesis_cases};
use crate::support::parallel::in_parallel;

#[derive(clap::Args)]
pub struct Options {
    /// Replay these traces, one for each VM, from `kindred-guest record` or FIU [default: the thesis's workloads]
    traces: Vec<PathBuf>,
    /// How many VMs a host takes, for traces
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..))]
    per_host: u16,
    /// The cache that each VM adds to its host, for traces
    #[arg(long, value_name = "SIZE", default_value = "1 GiB")]
    cache: Bytes,
    /// The policy's migration_weight, for traces. Each VM is taken to have 1 GiB of memory
    #[arg(long, value_name = "A", default_value_t = 0.05)]
    migration_weight: f64,
    /// Where to draw the thesis's figures 4.3 to 4.8
    #[arg(long, value_name = "DIR", default_value = "docs/figures")]
    figures: PathBuf,
    #[command(flatten)]
    recorded: recorded::RecordedOptions,
}

pub fn run(options: &Options) -> Result<()> {
    if options.recorded.is_chosen() {
        return recorded::run(&options.recorded);
    }
    println!("Simulated storage traffic after the first plan, as a multiple of Kindred's.\n");
    println!(
        "| Workload | VMs per host | Kindred | Of that, from disk | Best | SMIO | First fit | Worst |\n|---|---|---|---|---|---|---|---|"
    );
    if !options.traces.is_empty() {
        let workload =
            replay(&options.traces, options.cache)?.with_migration_weight(options.migration_weight);
        println!("{}", row(&Comparison::of(&workload, options.per_host.into())?));
        return Ok(());
    }
    let cases = thesis_cases();
    let compare = |(workload, shapes): &(Workload, Vec<usize>)| {
        shapes
            .iter()
            .map(|&per_host| Comparison::of(workload, per_host))
            .collect::<Result<Vec<_>>>()
    };
    let results = in_parallel(&cases, compare)?;
    results.iter().flatten().for_each(|comparison| println!("{}", row(comparison)));
    std::fs::create_dir_all(&options.figures)?;
    let path = |number: usize| options.figures.join(format!("4.{number}.svg"));
    results
        .iter()
        .zip(3..)
        .try_for_each(|(comparisons, number)| figures::traffic(&path(number), comparisons))?;
    figures::over_time(&path(7), &results[3][0])?;
    figures::sampling(&path(8), &sampling_curves(&cases[3].0))?;
    sweeps(&cases)
}

fn row(comparison: &Comparison) -> String {
    let Comparison { workload, per_host, kindred, .. } = comparison;
    let ratios: String = comparison
        .others()
        .iter()
        .map(|(_, other)| format!(" {:.3} |", comparison.ratio(other)))
        .collect();
    let from_disk = 100.0 * kindred.from_disk.get() as f64 / kindred.since(0).get().max(1) as f64;
    format!(
        "| {workload} | {per_host} | {} | {from_disk:.0}% |{ratios}",
        comparison.traffic(kindred)
    )
}

/// The similarity of the first two VMs of one group, as each way of sampling sees it at each rate.
fn sampling_curves(workload: &Workload) -> [(&'static str, Vec<(f64, f64)>); 2] {
    [("By content", Method::Content), ("Uniform", Method::Uniform)].map(|(name, method)| {
        let rates = (0..=6).map(|steps| Level::EVERY_BLOCK.thinner(steps));
        (
            name,
            rates
                .map(|rate| (f64::from(rate.get()), engine::similarity(workload, method, rate)))
                .collect(),
        )
    })
}

/// The thesis's section 4.4.3. Traffic is of the whole run, so that a late first plan counts against its setting.
fn sweeps(cases: &[(Workload, Vec<usize>)]) -> Result<()> {
    let usual = Settings::default();
    let thresholds = [0.05, 0.1, 0.2, 0.4, 0.6, 0.8].map(|threshold| {
        (format!("Threshold {threshold}, SMIO"), Algorithm::Smio, Settings { threshold, ..usual })
    });
    let epochs = [30, 60, 90, 180, 360]
        .map(|epoch| (format!("Epoch {epoch} s"), Algorithm::Search, Settings { epoch, ..usual }));
    let intervals = [1, 5, 10, 30, 60].map(|interval| {
        (format!("Report every {interval} s"), Algorithm::Search, Settings { interval, ..usual })
    });
    println!(
        "\nSimulated traffic of the whole run, as a multiple of the best placement's, and moves made.\n"
    );
    println!(
        "| Setting | {} | Reports per VM and hour |\n|---|---|---|---|---|---|",
        cases.iter().map(|(workload, _)| workload.name.as_str()).collect::<Vec<_>>().join(" | ")
    );
    let simulate = |method: &(dyn Fn(&Workload, usize) -> PlacementMethod + Sync)| {
        in_parallel(cases, |(workload, shapes)| {
            engine::simulate(
                workload,
                shapes[shapes.len() - 1],
                method(workload, shapes[shapes.len() - 1]),
            )
        })
    };
    let best: Vec<Outcome> = simulate(&|workload, per_host| {
        PlacementMethod::Fixed(engine::by_groups(workload, per_host, 0))
    })?;
    for (name, algorithm, settings) in thresholds.into_iter().chain(epochs).chain(intervals) {
        let outcomes = simulate(&|_, _| PlacementMethod::Planner(algorithm, settings))?;
        let cell = |(ours, best): (&Outcome, &Outcome)| {
            format!(
                " {:.2} ({}) |",
                ours.since(0).get() as f64 / best.since(0).get() as f64,
                ours.moves
            )
        };
        println!(
            "| {name} |{} {} |",
            outcomes.iter().zip(&best).map(cell).collect::<String>(),
            3600 / settings.interval
        );
    }
    Ok(())
}
