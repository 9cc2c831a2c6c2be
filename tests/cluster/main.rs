//! Real processes and real mounts. These need root, and the tools that `tests/run` installs.

mod algorithms;
mod churn;
mod command_line;
mod conformance;
mod faults;
mod guide;
mod harness;
mod healing;
mod keys;
mod lan;
mod ledger;
mod linearizable;
mod locks;
mod members;
mod model;
mod observing;
mod outages;
mod soak;
mod storage;
mod versions;
