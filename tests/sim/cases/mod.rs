//! The tests. `seeds` runs random executions, and most others steer one execution each.

mod bounds;
mod damage;
mod delegation;
mod file_checker;
mod full_disks;
mod healing;
mod large_messages;
mod layouts;
mod links;
mod partial_writes;
mod quotas;
mod regressions;
mod roll_forward;
mod safeguards;
mod seeds;
mod sharing;
mod shortcuts;
mod snapshots;
mod threads;
mod truncation;
mod upgrade;
