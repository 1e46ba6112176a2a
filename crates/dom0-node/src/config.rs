//! node.toml, which `kindred-node join` writes and an operator may edit.

use std::fs::{self, File};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use model::{Bytes, document};
use protocol::fence::OrderFence;
use protocol::identity::PeerId;
use protocol::peer::Term;
use serde::{Deserialize, Serialize};

pub(crate) const VERSION: u32 = 1;
pub(crate) const KEY_FILE: &str = "node.key";
const FILE: &str = "node.toml";
const TERM_FILE: &str = "term.toml";
const MAX_FILE_SIZE: Bytes = Bytes::mib(1);

#[derive(Debug, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub(crate) struct Config {
    pub(crate) version: u32,
    pub(crate) manager: SocketAddr,
    pub(crate) manager_id: PeerId,
    pub(crate) listen: SocketAddr,
    /// The address that other nodes are told, if not the one that leads to the manager.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) advertise: Option<IpAddr>,
    pub(crate) libvirt: String,
    #[serde(default)]
    pub(crate) shared_paths: Vec<PathBuf>,
    /// The `--socket` of this host's kindred-cache.
    #[serde(default = "default_cache_socket")]
    pub(crate) cache_socket: PathBuf,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) metrics: Option<SocketAddr>,
}

pub(crate) fn default_cache_socket() -> PathBuf {
    protocol::cache::DEFAULT_SOCKET.into()
}

model::tables!(Config);

impl Config {
    /// `None` on a host that has not joined.
    pub(crate) fn load(dir: &Path) -> Result<Option<Self>> {
        let path = dir.join(FILE);
        let file = match File::open(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            file => file.with_context(|| format!("cannot read {}", path.display()))?,
        };
        document::read(file, MAX_FILE_SIZE, VERSION)
            .map(Some)
            .with_context(|| path.display().to_string())
    }

    /// Also forgets the last manager's term, which means nothing in the cluster that the node has just joined.
    pub(crate) fn save(&self, dir: &Path) -> Result<()> {
        fs::remove_file(dir.join(TERM_FILE)).ok();
        replace(&dir.join(FILE), include_str!("node.toml"), self)
    }
}

fn replace(path: &Path, comments: &str, content: &impl Serialize) -> Result<()> {
    let draft = path.with_added_extension("new");
    let text = comments.to_owned() + &toml::to_string(content)?;
    let write = || {
        fs::write(&draft, text)?;
        File::open(&draft)?.sync_all()?;
        fs::rename(&draft, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

#[derive(Serialize, Deserialize)]
struct SavedTerm {
    version: u32,
    term: Term,
}

/// A fence that starts from the last term that this node has seen, and saves each new one.
pub(crate) fn fence(dir: &Path) -> Result<OrderFence> {
    let path = dir.join(TERM_FILE);
    let read = |file: File| document::read::<SavedTerm>(file, MAX_FILE_SIZE, VERSION);
    let saved =
        File::open(&path).ok().map(read).transpose().with_context(|| path.display().to_string())?;
    Ok(OrderFence::new(saved.map(|saved| saved.term).unwrap_or_default(), move |term| {
        replace(&path, "", &SavedTerm { version: VERSION, term })
            .unwrap_or_else(|error| tracing::warn!("{error:#}"))
    }))
}
