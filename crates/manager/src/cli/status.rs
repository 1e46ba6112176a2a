//! `kindred status`.

use anyhow::Result;

use super::console::Console;
use crate::api::GetStatus;
use crate::render;

pub(super) fn run(console: &Console) -> Result<()> {
    let status = console.call(GetStatus)?;
    console.show(&status, |page| render::status::status(page, &status))
}
