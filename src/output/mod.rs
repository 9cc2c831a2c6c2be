//! What the user reads: printing, escaping, tables, sizes and counts, descriptions of a layout, and
//! "did you mean" hints.

mod confirm;
mod escape;
pub(crate) mod layout;
mod path;
mod print;
pub(crate) use self::path::VolumePath;
pub(crate) mod spelling;
pub(crate) mod table;
pub(crate) mod units;

pub(crate) use self::confirm::{confirm, propose};
pub(crate) use self::escape::{printable, quoted};
pub(crate) use self::print::{complain, progress_bar, report_error, say, say_report, while_waiting};
