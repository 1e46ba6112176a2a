//! `kindred-testbed bench`: what each part costs, beside its baseline in the same run.
//!
//! The public modules are measurements with a command of their own.

pub mod accuracy;
pub mod datastores;
pub mod planning;
pub mod quotas;

mod agent;
mod attached;
mod cache;
mod hashing;
mod intake;
mod neighbours;
mod scale;
mod table;

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use self::table::Table;
use crate::support::wait::catch_interrupts;

#[derive(clap::Args)]
pub struct Options {
    /// [default: all]
    parts: Vec<Part>,
    /// The page whose tables are replaced
    #[arg(long, value_name = "FILE", default_value = "docs/benchmarks.md")]
    page: PathBuf,
    /// Only print the tables
    #[arg(long, conflicts_with = "page")]
    print: bool,
    /// For `intake` itself, which weighs an index in a process that has freed nothing yet
    #[arg(long, hide = true, num_args = 2)]
    weigh_index: Vec<u32>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    Agent,
    Hashing,
    Intake,
    Cluster,
    CacheHits,
    CacheMisses,
    CacheMemory,
    CacheNeighbours,
    AttachedStorms,
    AttachedWrites,
    AttachedPauses,
}

impl Part {
    fn measure(self) -> Result<Vec<Table>> {
        Ok(match self {
            Self::Agent => agent::run()?,
            Self::Hashing => vec![hashing::run()?],
            Self::Intake => vec![intake::run()?],
            Self::Cluster => vec![scale::run()?],
            Self::CacheHits => vec![cache::hits()?],
            Self::CacheMisses => vec![cache::cold()?],
            Self::CacheMemory => vec![cache::memory()?],
            Self::CacheNeighbours => vec![neighbours::run()?],
            Self::AttachedStorms => attached::storms::run()?,
            Self::AttachedWrites => vec![attached::writes::run()?],
            Self::AttachedPauses => vec![attached::pauses::run()?],
        })
    }
}

pub fn run(options: &Options) -> Result<()> {
    if let [vms, keys] = options.weigh_index[..] {
        return intake::print_index_memory(vms, keys);
    }
    catch_interrupts()?;
    let page = || {
        let advice = || {
            format!(
                "cannot read {}; run this in the checkout, or with --print",
                options.page.display()
            )
        };
        fs::read_to_string(&options.page).with_context(advice)
    };
    let mut missed = Vec::new();
    for part in if options.parts.is_empty() { Part::value_variants() } else { &options.parts } {
        let name = part.to_possible_value().context("no name")?.get_name().to_owned();
        if !options.print {
            with_tables(&page()?, &name, "")?;
        }
        eprintln!("Measuring {name}.");
        let tables = part.measure()?;
        let text = tables.iter().map(Table::to_string).collect::<Vec<_>>().join("\n");
        println!("{text}");
        if !options.print {
            fs::write(&options.page, with_tables(&page()?, &name, &text)?)?;
        }
        missed.extend(tables.iter().any(Table::has_miss).then_some(name));
    }
    ensure!(missed.is_empty(), "a target was missed in {}", missed.join(", "));
    Ok(())
}

fn with_tables(page: &str, part: &str, tables: &str) -> Result<String> {
    let start = format!("<!-- bench {part} -->\n");
    let end = "<!-- end -->";
    let split =
        page.split_once(&start).and_then(|(before, rest)| Some((before, rest.split_once(end)?.1)));
    let (before, after) =
        split.with_context(|| format!("the page lacks {} and {end}", start.trim()))?;
    Ok(format!("{before}{start}\n{tables}\n{end}{after}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_has_a_place_for_every_part_and_only_that_changes() {
        let page = include_str!("../../../../docs/benchmarks.md");
        for part in Part::value_variants() {
            with_tables(page, part.to_possible_value().unwrap().get_name(), "").unwrap();
        }
        let page = "a\n<!-- bench x -->\nold\n<!-- end -->\nb\n<!-- end -->";
        let expected = page.replace("old\n", "\nnew\n\n");
        assert_eq!(with_tables(page, "x", "new\n").unwrap(), expected);
    }
}
