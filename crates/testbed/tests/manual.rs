//! The manual names only commands, options and pages that there are. `offline` and `packages` run its examples.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use testbed::support::programs::{built, output};

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(Path::new(CHECKOUT).join("docs")).expect("docs").flatten();
    let paths = docs.map(|entry| entry.path()).chain([Path::new(CHECKOUT).join("README.md")]);
    let pages = paths.filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    pages.map(|path| (path.clone(), fs::read_to_string(path).expect("a page"))).collect()
}

#[test]
fn every_command_and_option_in_the_text_exists() {
    let mut helps = HashMap::new();
    let mut checked = 0;
    for (page, text) in pages() {
        let prose = text.split("```").step_by(2).collect::<String>();
        for line in prose.split('`').skip(1).step_by(2) {
            let words: Vec<&str> = line.split_whitespace().collect();
            let program =
                words.first().filter(|word| word.starts_with("kindred") && words.len() > 1);
            let Some(program) = program else { continue };
            let program = built(program).unwrap_or_else(|_| panic!("{}: {line}", page.display()));
            let is_subcommand = |at: &usize| {
                words[*at].starts_with(char::is_lowercase) && !words[at - 1].starts_with("--")
            };
            let nests = matches!(words[1], "user" | "cache");
            let path: Vec<_> = (1..words.len())
                .filter(is_subcommand)
                .take(1 + usize::from(nests))
                .map(|at| words[at].to_owned())
                .collect();
            let help = helps.entry((program.clone(), path.clone())).or_insert_with(|| {
                output(Command::new(program).args(path).arg("--help"))
                    .unwrap_or_else(|error| panic!("{}: {error}", page.display()))
            });
            for option in words.iter().filter(|word| word.starts_with("--")) {
                assert!(
                    help.split_whitespace().any(|word| word == *option),
                    "{}: {line}",
                    page.display()
                );
            }
            checked += 1;
        }
    }
    assert!(checked > 50, "{checked}");
}

#[test]
fn every_link_leads_to_a_page_and_a_heading() {
    for (page, text) in pages() {
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let content =
                fs::read(&target).unwrap_or_else(|_| panic!("{}: {link}", page.display()));
            let anchor = |line: &str| {
                let title = line.strip_prefix('#')?.trim_start_matches('#').trim().to_lowercase();
                Some(
                    title.replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && c != '-', ""),
                )
            };
            let is_there = String::from_utf8_lossy(&content)
                .lines()
                .filter_map(anchor)
                .any(|own| own == heading);
            assert!(heading.is_empty() || is_there, "{}: {link}", page.display());
        }
    }
}

#[test]
fn every_example_of_settings_starts_a_manager() {
    let blocks: Vec<String> = pages()
        .iter()
        .flat_map(|(_, text)| text.split("```toml\n").skip(1))
        .filter_map(|rest| Some(rest.split("```").next()?.to_owned()))
        .collect();
    assert!(blocks.len() >= 4);
    // With no host there is no plan, so the example's webhook is never called.
    blocks
        .iter()
        .for_each(|block| drop(testbed::cluster::loopback::LoopbackCluster::start(block).unwrap()));
}
