//! Real clusters on one machine, and the measurements behind the docs. Nothing depends on this crate.

pub mod accuracy;
pub mod bench;
pub mod cluster;
pub mod debian;
pub mod demo;
pub mod emulator;
pub mod endurance;
pub mod faults;
pub mod files;
pub mod fleet;
pub mod guest;
pub mod host;
pub mod ordinary;
pub mod planning;
pub mod programs;
pub mod quotas;
pub mod relay;
pub mod rig;
pub mod sandbox;
pub mod simulated;
pub mod simulator;
pub mod site;
pub mod soak;
pub mod storage;
pub mod web;
pub mod xen;
