//! Reads the tables of a Markdown page.

pub(crate) struct Row<'a> {
    pub(crate) line: usize,
    cells: Vec<&'a str>,
}

impl<'a> Row<'a> {
    pub(crate) fn cell(&self, column: usize) -> &'a str {
        self.cells.get(column).copied().unwrap_or_default()
    }

    /// The words in backquotes.
    pub(crate) fn names(&self, column: usize) -> impl Iterator<Item = &'a str> + use<'a> {
        self.cell(column).split('`').skip(1).step_by(2)
    }
}

/// The body of the first table in the section with this heading.
pub(crate) fn rows<'a>(page: &'a str, heading: &str) -> Vec<Row<'a>> {
    page.lines()
        .zip(1..)
        .skip_while(|(text, _)| text.trim_end() != heading)
        .skip(1)
        .take_while(|(text, _)| !text.starts_with("## "))
        .skip_while(|(text, _)| !text.starts_with('|'))
        .take_while(|(text, _)| text.starts_with('|'))
        .skip(2)
        .map(|(text, line)| Row { line, cells: text.split('|').skip(1).map(str::trim).collect() })
        .collect()
}
