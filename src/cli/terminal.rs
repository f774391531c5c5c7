//! Text for a terminal.

/// Rows with their columns aligned.
pub fn table<const COLUMNS: usize>(rows: &[[String; COLUMNS]]) -> String {
    let width = |column: usize| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(200)
    };
    let widths: [usize; COLUMNS] = std::array::from_fn(width);
    let line = |row: &[String; COLUMNS]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        printable(cells.trim_end()) + "\n"
    };
    rows.iter().map(line).collect()
}

/// Text from another process must not drive the terminal.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "?")
}

pub fn time(unix_ms: u64) -> String {
    /// The formatter fails beyond the year 9999.
    const LAST_MS: u64 = 253_402_300_799_999;
    let moment = std::time::UNIX_EPOCH + std::time::Duration::from_millis(unix_ms.min(LAST_MS));
    humantime::format_rfc3339_millis(moment).to_string()
}
