//! The command line of kindred-store.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::net::TcpListener;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand};
use model::Bytes;
use serde_json::json;

use super::folder::keys_folder;
use super::{Store, digest_commands, render, session};
use crate::files::is_image_name;
use crate::input_error::InputError;
use crate::link::{Address, Link, PresharedKey};
use crate::{daemon, workers};

/// Serves a folder of raw images to the hosts' kindred-cache.
#[derive(Parser)]
#[command(name = "kindred-store", version, subcommand_negates_reqs = true)]
struct Arguments {
    /// The folder of images
    #[arg(long, global = true)]
    dir: Option<PathBuf>,
    /// HOST:PORT, for caches that have a key, or unix:PATH
    #[arg(long, value_name = "ADDR", required = true, requires = "dir")]
    listen: Option<Address>,
    /// Memory for the store's own cache
    #[arg(long, value_name = "SIZE", default_value = "256 MiB", value_parser = daemon::parse_cache_size)]
    cache_size: Bytes,
    /// Keep what is read out of the kernel's page cache, which no quota governs
    #[arg(long)]
    no_page_cache: bool,
    /// Offer /metrics to Prometheus here
    #[arg(long, value_name = "IP:PORT")]
    metrics: Option<std::net::SocketAddr>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Make and print the key with which one host's cache connects over TCP
    Key { host: String },
    /// Build digests ahead of the first read
    Digest {
        /// [default: all]
        images: Vec<String>,
    },
    /// Check that every digest agrees with its data
    Verify {
        /// [default: all]
        images: Vec<String>,
    },
}

pub fn main() -> ExitCode {
    let Arguments { dir, listen, cache_size, no_page_cache, metrics, json, command } =
        program::arguments();
    daemon::run(|| {
        let dir = dir.ok_or(InputError::MissingDir)?;
        ensure!(dir.is_dir(), InputError::NotAFolder(dir));
        match command {
            None => {
                let store = Store::open(&dir, cache_size, no_page_cache)?;
                if let Some(address) = metrics {
                    let store = store.clone();
                    program::metrics::offer(address, move || super::metrics::gather(&store));
                }
                serve(&dir, &listen.context("--listen is missing")?, store)
            }
            Some(Command::Key { host }) => make_key(&dir, &host, json),
            Some(Command::Digest { images }) => digest_commands::digest(&dir, images, json),
            Some(Command::Verify { images }) => digest_commands::verify(&dir, images, json),
        }
    })
}

fn make_key(dir: &Path, host: &str, json: bool) -> Result<()> {
    ensure!(is_image_name(host), InputError::InvalidKeyName);
    let path = keys_folder(dir).join(host);
    let key = PresharedKey::generate().to_text();
    let write = || {
        DirBuilder::new().recursive(true).mode(0o700).create(keys_folder(dir))?;
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        writeln!(file, "{key}").and_then(|()| file.sync_all())
    };
    write().with_context(|| format!("cannot create {}", path.display()))?;
    program::remark(render::key_advice(host, path.display()));
    daemon::show(json.then(|| json!({"key": key})), [key]);
    Ok(())
}

fn serve(dir: &Path, address: &Address, store: std::sync::Arc<Store>) -> Result<()> {
    let served = store.clone();
    match address {
        Address::Unix(path) => {
            let listener = daemon::listen(path, None)?;
            daemon::accept_each(
                move || listener.accept(),
                move |(stream, _)| {
                    session::serve(&served, "local", Link::plain(stream).map(|link| (link, None)))
                },
            );
        }
        Address::Tcp(address) => {
            let listener = TcpListener::bind(address)
                .with_context(|| format!("cannot listen on {address}"))?;
            let keys = keys_folder(dir);
            if !keys.exists() {
                tracing::warn!(
                    "no cache can connect until it has a key from `kindred-store key HOST`"
                );
            }
            let serve = move |(stream, peer)| {
                session::serve(&served, &format!("{peer}"), Link::accept(stream, &keys))
            };
            daemon::accept_each(move || listener.accept(), serve);
        }
    }
    tracing::info!(dir = %dir.display(), %address, "the store is running");
    daemon::wait_for_stop_signal()?;
    if !workers::run_within(daemon::STOP_TIMEOUT, move || store.registry.shut_down()) {
        tracing::warn!("an image does not answer; its digests will be made anew");
    }
    Ok(())
}
