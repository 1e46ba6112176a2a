//! Checks the source against the rules of `docs/architecture.md`. It reads the code and builds none of it.

pub mod codes;
pub mod rules;

mod finding;
mod imports;
mod source;
mod tables;

pub use finding::Finding;
pub use source::Workspace;
