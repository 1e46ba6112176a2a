//! No modules import each other in a circle, a parent and its own descendants aside.
//!
//! A folder counts as a whole: if `a/x.rs` uses `b`, nothing in `b` may use `a`.

use std::collections::{BTreeMap, VecDeque};

use crate::imports::{self, Import};
use crate::{Finding, Workspace};

const ADVICE: &str = "Move what they share into a module that uses neither";

/// For each module, the siblings that it or its descendants use, with the first such import.
type Graph<'a> = BTreeMap<&'a [String], BTreeMap<&'a [String], &'a Import<'a>>>;

pub fn check(workspace: &Workspace) -> Vec<Finding> {
    let mut findings = Vec::new();
    for krate in &workspace.crates {
        for tree in &krate.trees {
            let imports = imports::all(tree);
            let graph = sibling_graph(&imports);
            for (from, uses) in &graph {
                for (to, import) in uses {
                    let Some(way_back) = shortest_path(&graph, to, from) else { continue };
                    let message = format!(
                        "circle {} -> {}. {ADVICE}",
                        from.join("::"),
                        way_back.join(" -> ")
                    );
                    findings.push(Finding::new(&import.module.file, import.line, message));
                }
            }
        }
    }
    findings
}

fn sibling_graph<'a>(imports: &'a [Import<'a>]) -> Graph<'a> {
    let mut graph = Graph::new();
    for import in imports {
        let Some(to) = import.target.module() else { continue };
        // The paths of a parent and its descendant differ nowhere.
        let Some(fork) = import.from.iter().zip(to).position(|(a, b)| a != b) else { continue };
        graph.entry(&import.from[..=fork]).or_default().entry(&to[..=fork]).or_insert(import);
    }
    graph
}

fn shortest_path<'a>(
    graph: &Graph<'a>,
    start: &'a [String],
    end: &[String],
) -> Option<Vec<String>> {
    let mut visited = vec![start];
    let mut queue = VecDeque::from([(start, Vec::new())]);
    while let Some((module, mut path)) = queue.pop_front() {
        path.push(module.join("::"));
        if module == end {
            return Some(path);
        }
        for (&next, _) in graph.get(module).into_iter().flatten() {
            if !visited.contains(&next) {
                visited.push(next);
                queue.push_back((next, path.clone()));
            }
        }
    }
    None
}
