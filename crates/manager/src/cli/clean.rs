//! `kindred clean`.

use anyhow::{Result, ensure};
use serde_json::json;

use super::console::Console;
use crate::api::{Clean, GetDatastores, Removal};
use crate::reasons::CommandError;
use crate::render;

#[derive(clap::Args)]
pub(super) struct Options {
    /// Delete the images with these numbers. With none, and without --all, they are only listed
    #[arg(value_name = "NUMBER")]
    ids: Vec<i64>,
    /// Delete every image that is not doubtful
    #[arg(long, conflicts_with = "ids")]
    all: bool,
    /// Leave the files, and only strike them from the list
    #[arg(long, requires = "ids")]
    forget: bool,
}

pub(super) fn run(options: Options, console: &Console) -> Result<()> {
    let Options { ids, all, forget } = options;
    let images = if ids.is_empty() && !all {
        console.call(GetDatastores)?.old_images
    } else {
        console.call(Clean { ids, forget })?
    };
    let result = json!({"old_images": images});
    console.show(&result, |page| render::datastores::old_images(page, &images))?;
    let is_any_kept = images.iter().any(|image| matches!(image.outcome, Some(Removal::Kept(_))));
    ensure!(!is_any_kept, CommandError::ImagesKept);
    Ok(())
}
