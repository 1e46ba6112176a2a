//! Text for a terminal.

use std::fmt::Display;

use console::{Alignment, measure_text_width, pad_str, style};
use model::text::printable;

/// A longer cell, such as an error from libvirt, shifts only its own row.
const MAX_COLUMN_WIDTH: usize = 100;

/// Control characters in what is added are escaped, since users and peers have chosen some of the words.
#[derive(Default)]
pub(crate) struct Page(String);

impl Page {
    pub(crate) fn text(&self) -> &str {
        self.0.trim_start_matches('\n')
    }

    pub(crate) fn line(&mut self, text: impl Display) {
        self.styled_line(printable(&text.to_string()));
    }

    /// This escapes nothing.
    pub(super) fn styled_line(&mut self, text: impl Display) {
        self.0 += text.to_string().trim_end();
        self.0.push('\n');
    }

    /// Adds the lines after a blank one, or nothing if there are none.
    pub(super) fn paragraph(&mut self, lines: impl IntoIterator<Item = impl Display>) {
        for (index, line) in lines.into_iter().enumerate() {
            if index == 0 {
                self.0.push('\n');
            }
            self.line(line);
        }
    }

    /// A column that is empty in every row is left out, and so is a table without rows.
    pub(super) fn table<const N: usize>(
        &mut self,
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) {
        let escape = |row: [String; N]| row.map(|cell| printable(&cell).into_owned());
        let rows: Vec<[String; N]> = rows.into_iter().map(escape).collect();
        if rows.is_empty() {
            return;
        }
        let widths: [Option<usize>; N] = std::array::from_fn(|column| {
            let widest = rows.iter().map(|row| measure_text_width(&row[column])).max()?;
            (widest > 0).then(|| widest.min(MAX_COLUMN_WIDTH).max(headings[column].len()))
        });
        let join = |cells: [&str; N]| {
            let padded = cells.into_iter().zip(widths).filter_map(|(cell, width)| {
                Some(format!("{}  ", pad_str(cell, width?, Alignment::Left, None)))
            });
            padded.collect::<String>()
        };
        self.0.push('\n');
        self.styled_line(style(join(headings).trim_end()).bold());
        for row in &rows {
            self.styled_line(join(row.each_ref().map(String::as_str)));
        }
    }
}
