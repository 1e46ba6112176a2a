//! Long runs that inject faults or look for leaks. The tests run a short selection of them.

pub mod attach_faults;
pub mod endurance;
pub mod move_faults;
pub mod soak;
