//! `kindred backup` and `kindred restore`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::console::Console;
use crate::render::messages;

#[derive(clap::Args)]
pub(super) struct Options {
    /// It holds the manager's key, its configuration and its state
    file: PathBuf,
}

pub(super) fn back_up(Options { file }: Options, console: &Console) -> Result<()> {
    console.home.back_up(&file, |backup| {
        if let Some(mistake) = &backup.config_mistake {
            program::remark(messages::saved_config_invalid(mistake));
        }
        let result =
            json!({"file": file, "size_bytes": backup.size, "damaged_rows": backup.damaged_rows});
        console.show(&result, |page| {
            messages::backed_up(page, &file, backup.size, backup.damaged_rows)
        })
    })
}

pub(super) fn restore(Options { file }: Options, console: &Console) -> Result<()> {
    console.home.restore(&file, |restored| {
        console.show(&json!({"hosts": restored.hosts}), |page| {
            messages::restored(page, console.home.dir(), &restored.hosts, &restored.users);
        })
    })
}
