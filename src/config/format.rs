//! Raises `format` in a node's settings file, and leaves every other byte as its owner wrote it.
//!
//! An older program reads that key before it touches the node's folder, and stops there.

use std::fs;
use std::path::Path;

use anyhow::{Context, ensure};
use casfs_protocol::level::Level;
use toml_edit::Document;

use super::load::{Config, normalize};
use super::replace::replace_file;

const NOT_PLAIN: &str = "`format` is not a plain number on a line of its own";

pub(crate) fn raise_format(path: &Path, level: Level) -> anyhow::Result<()> {
    if Config::load(path)?.format >= level {
        return Ok(());
    }
    let path = path.canonicalize()?;
    let edited = edit(&fs::read_to_string(&path)?, level).context(NOT_PLAIN)?;
    ensure!(Config::parse(edited.as_bytes())?.format == level, NOT_PLAIN);
    replace_file(&path, &edited)
}

fn edit(text: &str, level: Level) -> Option<String> {
    // The parser sees the text without the white space around its lines, so its offsets have to be mapped back.
    let normalized = normalize(text);
    let span = Document::parse(normalized.as_str()).ok()?.get("format")?.span()?;
    let before = normalized.get(..span.start)?;
    let (line, start_of_line) = (before.matches('\n').count(), before.rsplit('\n').next()?);
    let line_offset: usize = text.split_inclusive('\n').take(line).map(str::len).sum();
    let start = line_offset + text[line_offset..].find(start_of_line)? + start_of_line.len();
    Some(format!("{}{level}{}", &text[..start], text.get(start + span.len()..)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_number_changes() {
        for text in [
            "# format = 1\nformat = @\n[node]\nformat = 1\n",
            "\u{feff}format=@ # was 1\r\n[nodes]\r\n",
            "\r\n\u{a0}\t'format'\t=  @\u{a0}",
        ] {
            for number in ["1", "+1", "0x01"] {
                assert_eq!(edit(&text.replace('@', number), Level::TWO), Some(text.replace('@', "2")));
            }
        }
    }
}
