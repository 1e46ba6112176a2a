//! `kindred clean`.

use anyhow::{Result, ensure};
use jiff::Timestamp;
use model::Bytes;
use serde_json::json;

use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::{Output, between};
use crate::views::{KeptImage, Removal, StorageStatus};

#[derive(clap::Args)]
pub(crate) struct Options {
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

pub(super) fn run(
    Options { ids, all, forget }: Options,
    home: &Home,
    output: Output,
) -> Result<()> {
    let only_lists = ids.is_empty() && !all;
    let images: Vec<KeptImage> = match only_lists {
        true => call::<StorageStatus>(home, Call::Datastores)?.old_images,
        false => call(home, Call::Clean { ids, forget })?,
    };
    output.show(&json!({"old_images": images}), |page| {
        page.table(["NUMBER", "OF DISK", "KIND", "SIZE", "KEPT FOR", "IMAGE", "OUTCOME"], images.iter().map(row));
        let size: Bytes = images.iter().map(|image| image.leftover.size_bytes).sum();
        page.paragraph(match images.is_empty() {
            true => Some("No move has left an image.".to_owned()),
            false => only_lists.then(|| format!("They take {size}. `kindred clean --all` or `kindred clean NUMBER` deletes them for good.")),
        });
    })?;
    ensure!(
        !images.iter().any(|image| matches!(image.outcome, Some(Removal::Kept(_)))),
        "not every image was deleted"
    );
    Ok(())
}

fn row(KeptImage { id, kept_at, leftover, outcome, .. }: &KeptImage) -> [String; 7] {
    [
        id.to_string(),
        leftover.disk.to_string(),
        leftover.kind.to_string(),
        leftover.size_bytes.to_string(),
        between(*kept_at, Timestamp::now()),
        leftover.image.to_string(),
        match outcome {
            None => String::new(),
            Some(Removal::Deleted) => "deleted".to_owned(),
            Some(Removal::Forgotten) => "forgotten".to_owned(),
            Some(Removal::Kept(cause)) => format!("kept: {cause}"),
        },
    ]
}
