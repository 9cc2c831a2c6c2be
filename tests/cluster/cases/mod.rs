//! The tests, by subject.

mod algorithms;
mod clones;
mod command_line;
mod conformance;
mod damage;
mod faults;
mod guide;
mod healing;
mod kernel_caches;
mod keys;
mod linearizable;
mod links;
mod locks;
mod losses;
mod members;
mod model;
mod mounting;
mod observing;
mod outages;
mod quotas;
mod scale;
mod snapshots;
mod soak;
mod storage;
mod versions;
