//! Every sentence of the planner. Each file has the words for the file of the same name in `reasons`.
//!
//! The checker's sentences are apart from these, on its error types.

mod disks;
mod notes;
mod quotas;
mod resources;
mod unmet;
mod vms;

use std::fmt::Display;

use model::text::list;

pub(crate) use self::disks::{advised_disk_move, disk_stays};
pub(crate) use self::unmet::{unmet_of_disk, unmet_of_vm};

/// "a, b, c and 7 more".
fn names(names: &[impl Display]) -> String {
    list(names, 3)
}

/// What is said of one or several hosts or datastores, such as "lacks memory" and "lack memory".
struct Predicate {
    singular_verb: &'static str,
    plural_verb: &'static str,
    rest: String,
}

impl Predicate {
    fn new([singular_verb, plural_verb]: [&'static str; 2], rest: impl Display) -> Self {
        Self { singular_verb, plural_verb, rest: rest.to_string() }
    }

    fn singular(&self) -> String {
        format!("{} {}", self.singular_verb, self.rest)
    }

    /// "1 host lacks memory" or "3 hosts lack memory".
    fn counted(&self, number: usize, noun: &str) -> String {
        let verb = if number == 1 { self.singular_verb } else { self.plural_verb };
        format!("{} {verb} {}", model::text::count(number, noun), self.rest)
    }
}

const IS: [&str; 2] = ["is", "are"];
const HAS: [&str; 2] = ["has", "have"];
const LACKS: [&str; 2] = ["lacks", "lack"];
