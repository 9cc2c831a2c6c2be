//! Asks before a plan is carried out.

use std::io::{self, IsTerminal, Write};

use anyhow::ensure;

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
