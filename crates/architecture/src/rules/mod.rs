//! Each rule is a function from the workspace to what breaks it.

pub mod circles;
pub mod crate_groups;
pub mod manager_modules;
pub mod prose;
pub mod signposts;
