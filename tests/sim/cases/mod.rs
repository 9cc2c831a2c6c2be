//! The tests. `seeds` runs random executions, and the others steer one execution each.

mod delegation;
mod healing;
mod regressions;
mod roll_forward;
mod safeguards;
mod seeds;
mod shortcuts;
