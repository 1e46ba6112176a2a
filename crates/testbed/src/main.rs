//! kindred-testbed: the demo and the benchmarks.

use std::process::ExitCode;

use clap::Parser;
use testbed::bench::{self, accuracy, datastores, planning, quotas};
use testbed::demo;
use testbed::simulator::{self, recorder};
use testbed::stress::{endurance, move_faults, soak};

/// Runs Kindred against real libvirt hosts and guests on this machine.
#[derive(Parser)]
#[command(name = "kindred-testbed", version)]
enum Command {
    /// Start three hosts and six Debian guests, find the sharing, cache it, and migrate
    Demo(demo::Options),
    /// Break things during real migrations and copies, and check the guest after each
    Faults(move_faults::Options),
    /// Break cache, store and network under disks that are in use, and check every byte
    Soak(soak::Options),
    /// Check that node and manager do not grow over many epochs
    Endurance(endurance::Options),
    /// Measure how far sampled similarity is from the truth, on this machine's files
    Accuracy,
    /// Measure agent, hashing, node, cluster and cache beside their baselines, into docs/benchmarks.md
    Bench(bench::Options),
    /// Measure the planner beside exhaustive search and hbal, and at scale
    Planning,
    /// Measure the balancing of datastores on the papers' simulated set-ups
    Datastores,
    /// Measure the interference model's error on pairs of fio workloads
    Interference,
    /// Measure planned quotas beside an exhaustive grid, with fio on a slow device
    Quotas,
    /// Record real work in Debian guests, for the simulator to replay
    Record(recorder::Options),
    /// Replay workloads against simulated caches, and draw the thesis's figures
    Simulate(simulator::Options),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Faults(options) => move_faults::run(&options),
        Command::Soak(options) => soak::run(&options),
        Command::Endurance(options) => endurance::run(&options),
        Command::Bench(options) => bench::run(&options),
        Command::Planning => planning::run(),
        Command::Quotas => quotas::run(),
        Command::Datastores => datastores::run(),
        Command::Interference => datastores::interference::run(),
        Command::Record(options) => recorder::run(&options),
        Command::Simulate(options) => simulator::run(&options),
        Command::Demo(options) => demo::run(&options),
        Command::Accuracy => {
            accuracy::measure().map(|table| table.iter().for_each(|row| println!("{row}")))
        }
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}
