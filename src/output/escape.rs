//! Makes text from users and peers safe to print.

use std::path::Path;

/// `text` with its control characters escaped.
pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// `path` as one word of a shell command.
pub(crate) fn quoted(path: &Path) -> String {
    let text = printable(&path.to_string_lossy());
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-+".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
