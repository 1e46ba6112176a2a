//! Noise with a shared key for each host. Both ends prove that they have it, and each connection has fresh keys.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use model::Bytes;
use snow::{Builder, HandshakeState, StatelessTransportState};

const PATTERN: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";
/// The first bytes on the wire. They carry the version of this handshake.
const PROLOGUE: &[u8; 8] = b"KINDRED1";
const KEY_PREFIX: &str = "kindred-store-key-1:";
const TAG: usize = 16;
const MAX_PLAINTEXT: usize = u16::MAX as usize - TAG;

pub(super) type Cipher = Arc<StatelessTransportState>;

#[derive(Clone)]
pub(crate) struct PresharedKey([u8; 32]);

impl PresharedKey {
    pub(crate) fn generate() -> Self {
        Self(rand::random())
    }

    pub(crate) fn to_text(&self) -> String {
        format!("{KEY_PREFIX}{}", hex::encode(self.0))
    }

    pub(crate) fn load(path: &Path) -> io::Result<Self> {
        let text = model::text::read(File::open(path)?, Bytes::kib(4))
            .map_err(io::Error::other)?
            .to_ascii_lowercase();
        let secret = text
            .trim()
            .strip_prefix(KEY_PREFIX)
            .and_then(|digits| hex::FromHex::from_hex(digits).ok());
        secret
            .map(Self)
            .ok_or_else(|| io::Error::other("it does not hold what `kindred-store key` prints"))
    }

    /// Tells the store which key to use, without revealing the key.
    fn label(&self) -> [u8; 32] {
        blake3::derive_key("kindred key label 1", &self.0)
    }

    fn builder(&self) -> Result<Builder<'_>, snow::Error> {
        Builder::new(PATTERN.parse()?).prologue(PROLOGUE)?.psk(0, &self.0)
    }
}

pub(super) fn initiate(stream: &mut (impl Read + Write), key: &PresharedKey) -> io::Result<Cipher> {
    let mut handshake =
        key.builder().and_then(Builder::build_initiator).map_err(io::Error::other)?;
    stream.write_all(&[&PROLOGUE[..], &key.label(), &write_handshake(&mut handshake)?].concat())?;
    read_handshake(stream, &mut handshake).map_err(|_| {
        io::Error::other("it does not know this key, or is not the store that made it")
    })?;
    finish(handshake)
}

/// The key with which a cache was let in, and its file at the store.
pub(crate) struct AcceptedKey(PathBuf, PresharedKey);

impl AcceptedKey {
    /// Whether the key's file has been deleted or now holds another key. A read error revokes nothing.
    pub(crate) fn is_revoked(&self) -> bool {
        PresharedKey::load(&self.0)
            .map_or_else(|error| error.kind() == io::ErrorKind::NotFound, |key| key.0 != self.1.0)
    }
}

pub(super) fn respond(
    stream: &mut (impl Read + Write),
    keys: &Path,
) -> io::Result<(Cipher, AcceptedKey)> {
    let mut opening = [0; 40];
    stream.read_exact(&mut opening)?;
    let label = opening
        .strip_prefix(PROLOGUE)
        .ok_or_else(|| io::Error::other("it is not a kindred-cache of a known release"))?;
    let mut known = fs::read_dir(keys).into_iter().flatten().flatten().filter_map(|entry| {
        Some(AcceptedKey(entry.path(), PresharedKey::load(&entry.path()).ok()?))
    });
    let accepted_key = known
        .find(|accepted_key| accepted_key.1.label() == label)
        .ok_or_else(|| io::Error::other("its key is not one of this store's"))?;
    let mut handshake =
        accepted_key.1.builder().and_then(Builder::build_responder).map_err(io::Error::other)?;
    read_handshake(stream, &mut handshake)?;
    stream.write_all(&write_handshake(&mut handshake)?)?;
    Ok((finish(handshake)?, accepted_key))
}

/// Both messages of the pattern are a public key and a tag.
type HandshakeMessage = [u8; 32 + TAG];

fn write_handshake(handshake: &mut HandshakeState) -> io::Result<HandshakeMessage> {
    let mut buffer = [0; 128];
    handshake.write_message(&[], &mut buffer).map_err(io::Error::other)?;
    Ok(std::array::from_fn(|index| buffer[index]))
}

fn read_handshake(stream: &mut impl Read, handshake: &mut HandshakeState) -> io::Result<()> {
    let mut message: HandshakeMessage = [0; _];
    stream.read_exact(&mut message)?;
    handshake.read_message(&message, &mut []).map(drop).map_err(io::Error::other)
}

fn finish(handshake: HandshakeState) -> io::Result<Cipher> {
    handshake.into_stateless_transport_mode().map(Arc::new).map_err(io::Error::other)
}

/// A connection that only ever carries small messages keeps small buffers.
fn grow(buffer: &mut Vec<u8>, length: usize) {
    if buffer.len() < length {
        buffer.resize(length, 0);
    }
}

/// On the wire, each piece is its length in two bytes and then its ciphertext.
pub(super) struct Reader<R> {
    stream: R,
    cipher: Cipher,
    nonce: u64,
    ciphertext: Vec<u8>,
    plain: Vec<u8>,
    unread: std::ops::Range<usize>,
}

impl<R> Reader<R> {
    pub(super) fn new(stream: R, cipher: Cipher) -> Self {
        Self { stream, cipher, nonce: 0, ciphertext: Vec::new(), plain: Vec::new(), unread: 0..0 }
    }
}

impl<R: Read> Read for Reader<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            let mut length = [0; 2];
            self.stream.read_exact(&mut length)?;
            let length = usize::from(u16::from_le_bytes(length));
            grow(&mut self.ciphertext, length);
            grow(&mut self.plain, length);
            let ciphertext = &mut self.ciphertext[..length];
            self.stream.read_exact(ciphertext)?;
            self.unread = 0..self
                .cipher
                .read_message(self.nonce, ciphertext, &mut self.plain)
                .map_err(io::Error::other)?;
            self.nonce += 1;
        }
        let length = (&self.plain[self.unread.clone()]).read(out)?;
        self.unread.start += length;
        Ok(length)
    }
}

pub(super) struct Writer<W> {
    stream: W,
    cipher: Cipher,
    nonce: u64,
    plain: Vec<u8>,
    ciphertext: Vec<u8>,
}

impl<W> Writer<W> {
    pub(super) fn new(stream: W, cipher: Cipher) -> Self {
        Self { stream, cipher, nonce: 0, plain: Vec::new(), ciphertext: Vec::new() }
    }
}

impl<W: Write> Write for Writer<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.plain.len() == MAX_PLAINTEXT {
            self.flush()?;
        }
        let taken = bytes.len().min(MAX_PLAINTEXT - self.plain.len());
        self.plain.extend(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        grow(&mut self.ciphertext, 2 + self.plain.len() + TAG);
        let length = self
            .cipher
            .write_message(self.nonce, &self.plain, &mut self.ciphertext[2..])
            .map_err(io::Error::other)?;
        self.nonce += 1;
        self.plain.clear();
        self.ciphertext[..2].copy_from_slice(&(length as u16).to_le_bytes());
        self.stream.write_all(&self.ciphertext[..2 + length])
    }
}
