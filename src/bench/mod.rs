//! `casfs bench`.

pub(crate) mod costs;
pub(crate) mod volume;
