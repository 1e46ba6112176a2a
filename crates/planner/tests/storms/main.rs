//! Days of epochs through the history and the planner, as the manager takes them.

mod forecasts;
mod laws;
mod payback;
mod recognition;
mod site;
