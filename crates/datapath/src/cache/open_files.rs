//! Which file each QEMU has open under each name, kept across a restart of the cache.
//!
//! QEMU reconnects by name, but must get the file that it had open, as it would keep a plain file that another has
//! replaced.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::Arc;

use model::Bytes;
use parking_lot::Mutex;
use protocol::store::claims::FileId;
use serde::{Deserialize, Serialize};

use super::qemu::Process;

const VERSION: u32 = 1;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Entry {
    process: Process,
    image: String,
    file: FileId,
    #[serde(default)]
    writes: bool,
}

/// What a QEMU had open before the cache restarted.
#[derive(Clone, Copy)]
pub(super) struct PreviousOpen {
    pub(super) file: FileId,
    pub(super) writes: bool,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    open: Vec<Entry>,
}

/// The open files of one VM's socket.
pub(super) struct OpenFiles {
    path: PathBuf,
    /// Each with the number of its connections. One from before the restart has none until it is back.
    entries: Mutex<Vec<(Entry, usize)>>,
}

/// Keeps its entry for as long as one connection lasts.
pub(super) struct OpenFile(Arc<OpenFiles>, Entry);

impl OpenFiles {
    pub(super) fn load(path: PathBuf) -> Arc<Self> {
        let saved: Option<Saved> = File::open(&path)
            .ok()
            .and_then(|file| model::document::read(file, Bytes::mib(1), VERSION).ok());
        let open = saved.into_iter().flat_map(|saved| saved.open);
        let entries: Vec<_> = open.filter(|it| it.process.is_alive()).map(|it| (it, 0)).collect();
        Arc::new(Self { path, entries: entries.into() })
    }

    pub(super) fn previous_open(&self, process: Process, image: &str) -> Option<PreviousOpen> {
        let entries = self.entries.lock();
        let mut waiting = entries.iter().filter(|(_, connections)| *connections == 0);
        let found = waiting.find(|(entry, _)| entry.process == process && entry.image == image);
        found.map(|(entry, _)| PreviousOpen { file: entry.file, writes: entry.writes })
    }

    pub(super) fn note(
        self: &Arc<Self>,
        process: Process,
        image: &str,
        file: FileId,
        writes: bool,
    ) -> OpenFile {
        let entry = Entry { process, image: image.to_owned(), file, writes };
        let mut entries = self.entries.lock();
        entries.retain(|(old, connections)| {
            *connections > 0 || old.process != process || old.image != image
        });
        match entries.iter_mut().find(|(known, _)| *known == entry) {
            Some((_, connections)) => *connections += 1,
            None => entries.push((entry.clone(), 1)),
        }
        self.save(&entries);
        OpenFile(self.clone(), entry)
    }

    /// No sync is needed, because after a crash of the host the QEMUs are gone too.
    fn save(&self, entries: &[(Entry, usize)]) {
        let open = entries.iter().map(|(entry, _)| entry.clone());
        let open: Vec<Entry> = open.filter(|entry| entry.process.is_alive()).collect();
        if open.is_empty() {
            fs::remove_file(&self.path).ok();
            return;
        }
        let draft = self.path.with_extension("new");
        let text = serde_json::to_vec(&Saved { version: VERSION, open }).unwrap_or_default();
        if let Err(error) = fs::write(&draft, text).and_then(|()| fs::rename(&draft, &self.path)) {
            tracing::warn!("cannot save {}: {error}", self.path.display());
        }
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let Self(files, ours) = self;
        let mut entries = files.entries.lock();
        if let Some(index) = entries.iter().position(|(entry, _)| entry == ours) {
            let (_, connections) = &mut entries[index];
            *connections -= 1;
            if *connections == 0 {
                entries.remove(index);
            }
        }
        files.save(&entries);
    }
}
