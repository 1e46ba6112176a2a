//! Helpers that know nothing of clusters.

pub mod files;
pub mod parallel;
pub mod percent;
pub mod programs;
pub mod random_data;
pub mod wait;
