//! The tests, by subject.

mod algorithms;
mod command_line;
mod conformance;
mod damage;
mod faults;
mod guide;
mod healing;
mod keys;
mod linearizable;
mod links;
mod locks;
mod members;
mod model;
mod observing;
mod outages;
mod scale;
mod soak;
mod storage;
mod versions;
