//! A VM's disks as block devices of the host, for Xen, which cannot open an NBD socket.
//!
//! A device outlasts the cache. Its requests wait meanwhile, and the next run of the cache takes it over.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use model::VmId;
use model::inventory::vm_device;
use parking_lot::Mutex;

use crate::nbd::handshake::{Agreement, Catalogue};
use crate::nbd::kernel::Device;
use crate::nbd::transmission;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

struct State {
    is_wanted: bool,
    is_served: bool,
    problem: Option<String>,
}

struct Keeper {
    image: String,
    /// What definitions name. It is also the device's label.
    link: PathBuf,
    state: Mutex<State>,
}

impl Keeper {
    fn label(&self) -> &str {
        self.link.to_str().unwrap_or_default()
    }

    /// The link goes first, as the device's number may then be given to another disk.
    fn publish(&self, device: &Device, is_wanted: bool) -> io::Result<()> {
        let folders = self.link.parent().unwrap_or(Path::new("/"));
        if !is_wanted {
            fs::remove_file(&self.link).ok();
            fs::remove_dir(folders).ok();
            return device.retire();
        }
        device.keep()?;
        if fs::read_link(&self.link).ok() != Some(device.path()) {
            fs::remove_file(&self.link).ok();
            fs::create_dir_all(folders)?;
            std::os::unix::fs::symlink(device.path(), &self.link)?;
        }
        Ok(())
    }

    fn want(&self, is_wanted: bool) {
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.is_wanted, is_wanted) != is_wanted
            && let Some(device) = Device::find(self.label())
            && let Err(error) = self.publish(&device, is_wanted)
        {
            tracing::warn!("cannot change {}: {error}", self.label());
        }
    }

    /// Returns when the connection has ended.
    fn serve(&self, catalogue: &impl Catalogue) -> io::Result<()> {
        let export = catalogue.open(&self.image).map_err(io::Error::other)?;
        let (size, agreement) = (export.size, Agreement::plain(export));
        let (ours, kernels) = UnixStream::pair()?;
        std::thread::scope(|scope| {
            let flags = agreement.flags();
            // The kernel reads from a new device at once, so it is served before it is made.
            let server = scope.spawn(|| transmission::serve(ours, agreement));
            self.hand_over(kernels, size, flags)?;
            server.join().ok();
            Ok(())
        })
    }

    fn hand_over(&self, socket: UnixStream, size: u64, flags: u16) -> io::Result<()> {
        let mut state = self.state.lock();
        let device = match Device::find(self.label()) {
            Some(device) => device.reconnect(&socket, size).map(|()| device)?,
            None if state.is_wanted => {
                fs::remove_file(&self.link).ok();
                Device::connect(self.label(), &socket, size, flags)?
            }
            None => return Ok(()),
        };
        let published = self.publish(&device, state.is_wanted);
        (state.is_served, state.problem) =
            (published.is_ok(), published.err().map(|error| error.to_string()));
        Ok(())
    }

    fn run(&self, catalogue: &impl Catalogue) {
        while self.state.lock().is_wanted || Device::find(self.label()).is_some() {
            let problem = self.serve(catalogue).err().map(|error| error.to_string());
            let mut state = self.state.lock();
            if let Some(problem) = problem.as_ref().filter(|_| problem != state.problem) {
                tracing::warn!("cannot offer {}: {problem}", self.label());
            }
            (state.is_served, state.problem) = (false, problem);
            drop(state);
            std::thread::sleep(RETRY_INTERVAL);
        }
    }
}

/// Those of one VM, by image.
#[derive(Default)]
pub(super) struct Devices(BTreeMap<String, (Arc<Keeper>, JoinHandle<()>)>);

impl Devices {
    /// Makes those that are missing, and retires the others.
    pub(super) fn offer<C>(&mut self, vm: VmId, images: &[&String], catalogue: &Arc<C>)
    where
        C: Catalogue + Send + Sync + 'static,
    {
        self.0.retain(|_, (_, thread)| !thread.is_finished());
        self.0.iter().for_each(|(image, (keeper, _))| keeper.want(images.contains(&image)));
        for &image in images {
            self.0.entry(image.clone()).or_insert_with(|| {
                let state = State { is_wanted: true, is_served: false, problem: None }.into();
                let keeper =
                    Arc::new(Keeper { image: image.clone(), link: vm_device(vm, image), state });
                let (running, catalogue) = (keeper.clone(), catalogue.clone());
                (keeper, std::thread::spawn(move || running.run(&*catalogue)))
            });
        }
    }

    /// One for each device that is wanted and not there.
    pub(super) fn problems(&self) -> impl Iterator<Item = String> {
        self.0.values().filter_map(|(keeper, _)| {
            let state = keeper.state.lock();
            let problem = state.problem.as_deref().unwrap_or("it is being made");
            (state.is_wanted && !state.is_served)
                .then(|| format!("{} is missing: {problem}", keeper.label()))
        })
    }
}
