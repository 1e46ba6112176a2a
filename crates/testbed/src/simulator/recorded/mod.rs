//! Replays recordings of real guests in many VMs, day after day.

mod best_placement;
mod control_plane;
mod exhaustive;
mod host_cache;
mod managed;
mod page_cache;
mod recordings;
mod savings;
mod scenario;
mod timeline;
mod week;

use std::path::PathBuf;

use anyhow::Result;

pub use self::exhaustive::BestReads;
pub use self::recordings::{Recordings, Work};
pub use self::savings::Savings;
pub use self::scenario::{Routine, Scenario};
pub use self::week::Week;

/// Kindred must see a storm twice before it moves VMs, and the caches settle in the third. Days count from 0.
const FIRST_SETTLED_DAY: usize = 3;

#[derive(clap::Args)]
pub struct RecordedOptions {
    /// Print the saving against cache size for each kind of recorded work
    #[arg(long, conflicts_with = "traces")]
    savings: bool,
    /// Compare a week of recorded work under Kindred with the best fixed placement
    #[arg(long, conflicts_with = "traces")]
    week: bool,
    /// Where the recordings are, for --savings and --week
    #[arg(long, value_name = "DIR", default_value = "crates/testbed/recordings")]
    recordings: PathBuf,
    /// How many weeks to simulate for each row of --savings and --week
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=64))]
    seeds: u64,
    /// Leave out the work whose name in the tables does not contain this, such as "BLAST"
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    only: String,
}

impl RecordedOptions {
    pub(super) fn is_chosen(&self) -> bool {
        self.savings || self.week
    }
}

pub(super) fn run(options: &RecordedOptions) -> Result<()> {
    let recordings = Recordings::load(&options.recordings)?;
    print_recordings(&recordings);
    if options.savings {
        savings::print(&recordings, options)?;
    }
    if options.week {
        week::print(&recordings, options)?;
    }
    Ok(())
}

fn print_recordings(recordings: &Recordings) {
    print_heading(&[
        "Recording",
        "Guest's memory",
        "Seconds",
        "Read",
        "Of that, from the overlay",
        "Distinct data in the image",
        "Most similar to",
    ]);
    for recording in &recordings.all {
        let others = recordings.all.iter().filter(|other| !std::ptr::eq(*other, recording));
        let most_similar = others
            .map(|other| (recordings.similarity(recording, other), &other.name))
            .max_by(|a, b| a.0.total_cmp(&b.0));
        let totals = &recording.totals;
        print_row(&[
            recording.name.clone(),
            recording.guest_memory.to_string(),
            totals.duration.as_secs().to_string(),
            totals.read.to_string(),
            totals.read_from_overlay.to_string(),
            totals.distinct_in_image.to_string(),
            most_similar.map(|(share, name)| format!("{name}, {share:.2}")).unwrap_or_default(),
        ]);
    }
}

fn print_heading(names: &[&str]) {
    println!("| {} |", names.join(" | "));
    println!("{}|", "|---".repeat(names.len()));
}

fn print_row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len();
    values.sum::<f64>() / count as f64
}
