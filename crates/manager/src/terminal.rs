//! Results on their way to standard output: JSON, or text that is safe for a terminal.

use std::fmt::Display;

use anyhow::Result;
use console::{Alignment, measure_text_width, pad_str, style};
use jiff::Timestamp;
use model::Bytes;
use model::text::printable;
pub(crate) use model::text::span;
use serde::Serialize;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    pub(crate) fn show<T: Serialize>(
        self,
        result: &T,
        describe: impl FnOnce(&mut Page),
    ) -> Result<()> {
        let mut page = Page::default();
        if self.json {
            page.0 = serde_json::to_string_pretty(result)? + "\n";
        } else {
            describe(&mut page);
        }
        Ok(program::print(page.0.trim_start_matches('\n'))?)
    }
}

/// Everything added to it is escaped, unless it is marked as styled.
#[derive(Default)]
pub(crate) struct Page(String);

impl Page {
    pub(crate) fn line(&mut self, text: impl Display) {
        self.styled(printable(&text.to_string()));
    }

    pub(crate) fn styled(&mut self, text: impl Display) {
        self.0 += text.to_string().trim_end();
        self.0.push('\n');
    }

    /// The lines after a blank one, or nothing if there are none.
    pub(crate) fn paragraph(&mut self, lines: impl IntoIterator<Item = impl Display>) {
        for (index, line) in lines.into_iter().enumerate() {
            self.0.extend((index == 0).then_some('\n'));
            self.line(line);
        }
    }

    /// Columns that are empty in every row are left out.
    pub(crate) fn table<const N: usize>(
        &mut self,
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) {
        // A longer cell, such as an error from libvirt, shifts only its own row.
        const MAX_COLUMN_WIDTH: usize = 100;
        let rows: Vec<[String; N]> =
            rows.into_iter().map(|row| row.map(|cell| printable(&cell).into_owned())).collect();
        let widest = |column: usize| {
            rows.iter()
                .map(|row| measure_text_width(&row[column]))
                .max()
                .filter(|&width| width > 0)
                .map(|width| width.min(MAX_COLUMN_WIDTH))
        };
        let columns: Vec<(usize, usize)> =
            (0..N).filter_map(|c| Some((c, widest(c)?.max(headings[c].len())))).collect();
        let joined = |cells: [&str; N]| {
            columns
                .iter()
                .map(|&(column, width)| {
                    format!("{}  ", pad_str(cells[column], width, Alignment::Left, None))
                })
                .collect::<String>()
        };
        if !rows.is_empty() {
            self.0.push('\n');
            self.styled(style(joined(headings).trim_end()).bold());
        }
        for row in &rows {
            self.styled(joined(row.each_ref().map(String::as_str)));
        }
    }
}

/// Whether it is no more than idle guests read, or than the sampling can tell from nothing.
pub(crate) fn is_negligible(traffic: Bytes) -> bool {
    traffic < Bytes::mib(1)
}

/// "1.4 GiB (62%)". No percentage is taken of next to nothing.
pub(crate) fn share(part: Bytes, whole: Bytes) -> String {
    if is_negligible(whole) {
        return part.to_string();
    }
    format!("{part} ({:.0}%)", 100.0 * part.get() as f64 / whole.get() as f64)
}

pub(crate) fn between(first: Timestamp, second: Timestamp) -> String {
    span(first.duration_until(second).as_secs_f64().abs())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_percentage_is_taken_of_next_to_nothing() {
        assert_eq!(share(Bytes::mib(1), Bytes::mib(4)), "1 MiB (25%)");
        assert_eq!(share(Bytes::kib(12), Bytes::kib(12)), "12 KiB");
        assert_eq!(share(Bytes::ZERO, Bytes::ZERO), "0 B");
    }
}
