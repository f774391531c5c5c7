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

/// The same, without its last column if that would make the terminal wrap the rows.
pub fn fitting_table<const COLUMNS: usize>(rows: &[[String; COLUMNS]]) -> String {
    let columns = rustix::termios::tcgetwinsize(std::io::stdout()).map_or(0, |size| size.ws_col);
    table_within(rows, Some(columns.into()).filter(|&columns| columns > 0))
}

fn table_within<const COLUMNS: usize>(rows: &[[String; COLUMNS]], width: Option<usize>) -> String {
    let whole = table(rows);
    if width.is_none_or(|width| whole.lines().all(|line| line.chars().count() <= width)) {
        return whole;
    }
    let mut rows = rows.to_vec();
    rows.iter_mut().filter_map(|row| row.last_mut()).for_each(String::clear);
    table(&rows)
}

/// Such as "1 hash" and "2 hashes".
pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_loses_its_last_column_rather_than_wrap() {
        let rows = [["a", "long"], ["bb", "x"]].map(|row| row.map(String::from));
        assert_eq!(table_within(&rows, Some(8)), "a   long\nbb  x\n");
        assert_eq!(table_within(&rows, Some(7)), "a\nbb\n");
    }
}
