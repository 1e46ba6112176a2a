//! `kindred datastores`.

use anyhow::Result;

use super::console::Console;
use crate::api::GetDatastores;
use crate::render;

pub(super) fn run(console: &Console) -> Result<()> {
    let datastores = console.call(GetDatastores)?;
    console.show(&datastores, |page| render::datastores::datastores(page, &datastores))
}
