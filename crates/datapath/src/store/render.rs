//! The store's sentences, other than logs and errors.

use std::fmt;

use model::Bytes;

/// Who fenced a VM, when its file was changed while the store did not have it locked.
pub(super) const OTHER_PROGRAM: &str = "a program that wrote to its file";

/// The label of the claim that the store makes for a cache that cannot make its own.
pub(super) fn implicit_claim_label(peer: &str) -> String {
    format!("a client of the cache of release 0.1.0 at {peer:.60}")
}

pub(super) fn key_advice(host: &str, path: impl fmt::Display) -> String {
    format!(
        "Save this in a file on {host}, for `kindred-cache --key FILE`. Deleting {path} revokes it."
    )
}

pub(super) fn digested(size: Bytes) -> String {
    format!("digested {size}")
}

pub(super) fn verified(blocks: u64) -> String {
    match blocks {
        0 => "no digests are in force".to_owned(),
        _ => format!("all {blocks} digests agree with the data"),
    }
}
