//! The key by which a manager, a node or a token proves who it is.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

pub use libp2p::PeerId;
use libp2p::identity::{Keypair, ed25519};
use serde::{Deserialize, Serialize};

use crate::codec::{self, Message};

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "[u8; 32]", into = "[u8; 32]")]
pub struct Identity(ed25519::SecretKey);

impl Message for Identity {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = 64;
}

impl Identity {
    pub fn generate() -> Self {
        Self(ed25519::SecretKey::generate())
    }

    pub fn id(&self) -> PeerId {
        self.keypair().public().to_peer_id()
    }

    pub(crate) fn keypair(&self) -> Keypair {
        ed25519::Keypair::from(self.0.clone()).into()
    }

    pub fn load(path: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)?.take(Self::MAX_SIZE as u64 + 1).read_to_end(&mut bytes)?;
        codec::decode(&bytes).map_err(io::Error::other)
    }

    /// Makes the key, and its folder, for this user alone. A key that is there already is kept.
    pub fn load_or_create(path: &Path) -> io::Result<Self> {
        if path.exists() {
            return Self::load(path);
        }
        if let Some(folder) = path.parent() {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        }
        let identity = Self::generate();
        let draft = path.with_extension("new");
        let mut file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(&codec::encode(&identity).map_err(io::Error::other)?)?;
        file.sync_all()?;
        std::fs::rename(draft, path)?;
        Ok(identity)
    }
}

impl TryFrom<[u8; 32]> for Identity {
    type Error = libp2p::identity::DecodingError;

    fn try_from(secret: [u8; 32]) -> Result<Self, Self::Error> {
        ed25519::SecretKey::try_from_bytes(secret).map(Self)
    }
}

impl From<Identity> for [u8; 32] {
    fn from(identity: Identity) -> Self {
        std::array::from_fn(|index| identity.0.as_ref()[index])
    }
}
