//! `kindred serve`.

use anyhow::Result;

use crate::daemon;
use crate::home::Home;

pub(super) fn run(home: &Home) -> Result<()> {
    program::logs::start("kindred");
    program::allow_many_files();
    tokio::runtime::Runtime::new()?.block_on(daemon::serve(home))
}
