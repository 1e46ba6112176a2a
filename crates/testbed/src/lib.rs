//! Real clusters on one machine, and the measurements behind the docs. Nothing depends on this crate.
//!
//! [`support`], [`machines`], [`data_path`] and [`cluster`] are the fixtures of the tests, and each builds on those
//! before it. [`demo`], [`stress`], [`bench`](mod@bench) and [`simulator`] are the commands of `kindred-testbed`.

pub mod bench;
pub mod cluster;
pub mod data_path;
pub mod demo;
pub mod machines;
pub mod simulator;
pub mod stress;
pub mod support;
