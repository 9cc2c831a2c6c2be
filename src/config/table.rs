//! Edits one table of a settings file, and leaves every other byte as its owner wrote it.
//!
//! `toml_edit` finds the table and its entries, and whole lines are then added or dropped. Its printer is
//! not used, because it turns CRLF into LF and drops the comments above a removed key.

use std::collections::BTreeSet;

use toml_edit::Document;

use super::load::normalize;

/// Drops the entries that are not kept, and puts `new_lines` right below the header.
/// Returns `None` unless the table has a header, which an inline table or dotted keys lack.
pub(super) fn with_entries(
    text: &str,
    table: &str,
    is_kept: impl Fn(&str) -> bool,
    new_lines: &str,
) -> Option<String> {
    let normalized = normalize(text);
    let line_at = |offset: usize| normalized.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let document = Document::parse(normalized.as_str()).ok()?;
    let (header, entries) = document.get_key_value(table)?;
    let entries = entries.as_table().filter(|table| !table.is_dotted())?;
    let header_line = line_at(header.span()?.start);

    let mut dropped_lines = BTreeSet::new();
    for (_, value) in entries.iter().filter(|(name, _)| !is_kept(name)) {
        let span = value.span()?;
        dropped_lines.extend(line_at(span.start)..=line_at(span.end));
    }
    let mut edited = String::new();
    for (number, line) in text.split_inclusive('\n').enumerate() {
        if !dropped_lines.contains(&number) {
            edited += line;
        }
        if number == header_line {
            edited += &new_lines.replace('\n', if line.ends_with("\r\n") { "\r\n" } else { "\n" });
        }
    }
    Some(edited)
}
