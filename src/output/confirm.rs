//! Asks before a plan is carried out.

use std::io::{self, IsTerminal, Write};

use anyhow::ensure;

use super::{complain, say};
use crate::args::Manner;

/// Fails unless the user has given `--yes`, or agrees at a terminal.
pub(crate) fn confirm(yes: bool) -> anyhow::Result<()> {
    let mut answer = String::new();
    if !yes && io::stdin().is_terminal() {
        write!(io::stderr(), "Go ahead? [y/N] ")?;
        io::stdin().read_line(&mut answer)?;
    }
    let agrees = ["y", "yes"].contains(&&*answer.trim().to_lowercase());
    ensure!(yes || agrees, "nothing was changed; add --yes to go ahead without being asked");
    Ok(())
}

/// Shows a plan, and has it confirmed. The plan goes to standard error where standard output is for JSON.
pub(crate) fn propose(plan: String, Manner { yes, json }: Manner) -> anyhow::Result<()> {
    match (json, yes) {
        (true, true) => {}
        (true, false) => complain(plan),
        (false, _) => say(plan),
    }
    confirm(yes)
}
