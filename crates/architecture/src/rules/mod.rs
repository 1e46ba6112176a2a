//! Each rule is a function from the workspace to what breaks it.

pub mod circles;
pub mod crate_groups;
pub mod manager_modules;
pub mod prose;

use crate::{Finding, Workspace};

pub fn all(workspace: &Workspace) -> Vec<Finding> {
    let rules = [circles::check, crate_groups::check, manager_modules::check, prose::check];
    rules.iter().flat_map(|rule| rule(workspace)).collect()
}
