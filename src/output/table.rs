//! Columns of text.

use super::printable;

/// Lays out rows in aligned columns. A cell that is `None` shows as a dash.
pub(crate) fn of<const COLUMNS: usize>(
    headings: [&str; COLUMNS],
    rows: impl Iterator<Item = [Option<String>; COLUMNS]>,
) -> String {
    let cells = rows.map(|row| row.map(|cell| cell.map_or("-".into(), |text| printable(&text))));
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(cells).collect();
    let widths: [usize; COLUMNS] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; COLUMNS]| {
        let padded: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:<width$}  ")).collect();
        padded.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
