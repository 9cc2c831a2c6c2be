//! `casfs bench`. `volume` times everyday work on a mounted volume, and `costs` counts the bytes that each
//! algorithm sends and stores.

pub(crate) mod costs;
pub(crate) mod volume;
