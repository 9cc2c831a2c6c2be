//! The register algorithms under a seeded network, and in executions steered by hand.

mod additions;
mod atomicity;
mod rolling;
mod sim;
mod steered;
mod theorems;

use crate::{Algorithm, Layout, LayoutChoices};

fn layout(algorithm: Algorithm, n: u16, f: u16, k: Option<u16>, delta: Option<u16>) -> Layout {
    let choices = LayoutChoices {
        algorithm: Some(algorithm),
        width: Some(n),
        tolerate: Some(f),
        k,
        delta,
        block_bytes: Some(4096),
    };
    choices.resolve(n.into()).unwrap()
}
