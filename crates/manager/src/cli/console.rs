//! What every command has at hand: the manager, its folder, and standard output.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::api::Call;
use crate::control::Client;
use crate::home::Home;
use crate::reasons::InputError;
use crate::render::Page;

pub(super) struct Console {
    pub(super) home: Home,
    pub(super) is_json: bool,
}

impl Console {
    pub(super) fn call<C: Call>(&self, call: C) -> Result<C::Output> {
        Client(&self.home).call(call)
    }

    /// Prints the result as JSON, or else what `describe` writes.
    pub(super) fn show(
        &self,
        result: &impl Serialize,
        describe: impl FnOnce(&mut Page),
    ) -> Result<()> {
        if self.is_json {
            return print_json(result);
        }
        let mut page = Page::default();
        describe(&mut page);
        Ok(program::print(page.text())?)
    }
}

pub(super) fn print_json(result: &impl Serialize) -> Result<()> {
    let text = serde_json::to_string_pretty(result)? + "\n";
    Ok(program::print(&text)?)
}

/// Reads a file that the operator has named, or standard input for `-`.
pub(super) fn read_input<T, E>(
    path: &Path,
    read: impl FnOnce(Box<dyn Read>) -> Result<T, E>,
) -> Result<T>
where
    E: std::error::Error + Send + Sync + 'static,
{
    if path == Path::new("-") {
        return read(Box::new(io::stdin())).context("standard input");
    }
    let unreadable = |error| InputError::Unreadable { path: path.to_owned(), error };
    let file = File::open(path).map_err(unreadable)?;
    read(Box::new(file)).with_context(|| path.display().to_string())
}
