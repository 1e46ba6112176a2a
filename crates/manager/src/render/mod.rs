//! The one place where the manager's values become sentences and tables.
//!
//! `sentences` has the `Display` of each type of `reasons`, which is how the other modules get a sentence. The other
//! files have what each command prints.

pub(crate) mod cache;
pub(crate) mod datastores;
pub(crate) mod doctor;
mod figures;
pub(crate) mod history;
pub(crate) mod messages;
pub(crate) mod metrics;
pub(crate) mod openapi;
mod page;
pub(crate) mod plan;
mod sentences;
pub(crate) mod sharing;
pub(crate) mod status;
pub(crate) mod steps;
pub(crate) mod trace;
pub(crate) mod vm;

pub(crate) use self::page::Page;
