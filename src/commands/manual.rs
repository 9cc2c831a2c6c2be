//! `casfs manual`: man pages and shell completions, made from the definition of the command line.

use std::fs;
use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use super::mount::fstab;
use super::umount_helper;
use crate::args;

pub(crate) fn write(dir: &Path) -> anyhow::Result<()> {
    let write = || {
        let [commands, helpers, completions] = ["man1", "man8", "completions"].map(|name| dir.join(name));
        [&commands, &helpers, &completions].into_iter().try_for_each(fs::create_dir_all)?;
        clap_mangen::generate_to(args::Arguments::command(), commands)?;
        for helper in [fstab::Arguments::command(), umount_helper::Arguments::command()] {
            clap_mangen::Man::new(helper).section("8").generate_to(&helpers)?;
        }
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            clap_complete::generate_to(shell, &mut args::Arguments::command(), "casfs", &completions)?;
        }
        std::io::Result::Ok(())
    };
    write().with_context(|| format!("cannot write the manual to {}", dir.display()))
}
