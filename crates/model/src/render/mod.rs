//! The one place where this crate's needs, obstacles and reasons become sentences.

mod inventory;
mod needs;
mod plan;
mod sampling;
