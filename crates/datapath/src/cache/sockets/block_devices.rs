//! A VM's disks as block devices of the host, for Xen, which cannot open an NBD socket.
//!
//! A device outlives the cache. Its requests wait meanwhile, and the next run of the cache takes it over.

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

use crate::cache::problem::Problem;
use crate::cache::render::RepeatedWarning;
use crate::nbd::export::ExportList;
use crate::nbd::handshake::Negotiated;
use crate::nbd::kernel::Device;
use crate::nbd::transmission;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

struct State {
    is_wanted: bool,
    is_served: bool,
    error: Option<Arc<io::Error>>,
}

/// Keeps one device connected, on a thread of its own.
struct DeviceServer {
    image: String,
    /// The symlink that the VM's XML names. Its path is also the device's label.
    link: PathBuf,
    state: Mutex<State>,
}

impl DeviceServer {
    fn label(&self) -> &str {
        self.link.to_str().unwrap_or_default()
    }

    /// Makes or removes the link. It is removed before the device, whose number may then be given to another disk.
    fn publish(&self, device: &Device, is_wanted: bool) -> io::Result<()> {
        let folders = self.link.parent().unwrap_or(Path::new("/"));
        if !is_wanted {
            fs::remove_file(&self.link).ok();
            fs::remove_dir(folders).ok();
            return device.disconnect_when_unused();
        }
        device.keep_connected()?;
        if fs::read_link(&self.link).ok() != Some(device.path()) {
            fs::remove_file(&self.link).ok();
            fs::create_dir_all(folders)?;
            std::os::unix::fs::symlink(device.path(), &self.link)?;
        }
        Ok(())
    }

    fn want(&self, is_wanted: bool) {
        let mut state = self.state.lock();
        let was_wanted = std::mem::replace(&mut state.is_wanted, is_wanted);
        if was_wanted != is_wanted
            && let Some(device) = Device::find(self.label())
            && let Err(error) = self.publish(&device, is_wanted)
        {
            tracing::warn!("cannot change {}: {error}", self.label());
        }
    }

    /// Returns when the connection has ended.
    fn serve(&self, exports: &impl ExportList) -> io::Result<()> {
        let export = exports.open(&self.image).map_err(io::Error::other)?;
        let size = export.size();
        let negotiated = Negotiated::plain(export);
        let (ours, kernels) = UnixStream::pair()?;
        std::thread::scope(|scope| {
            let flags = negotiated.flags();
            // The kernel reads from a new device at once, so it is served before it is made.
            let server = scope.spawn(|| transmission::serve(ours, negotiated));
            self.attach(kernels, size, flags)?;
            server.join().ok();
            Ok(())
        })
    }

    fn attach(&self, socket: UnixStream, size: u64, flags: u16) -> io::Result<()> {
        let mut state = self.state.lock();
        let device = match Device::find(self.label()) {
            Some(device) => {
                device.reconnect(&socket, size)?;
                device
            }
            None if state.is_wanted => {
                fs::remove_file(&self.link).ok();
                Device::connect(self.label(), &socket, size, flags)?
            }
            None => return Ok(()),
        };
        let published = self.publish(&device, state.is_wanted);
        state.is_served = published.is_ok();
        state.error = published.err().map(Arc::new);
        Ok(())
    }

    fn run(&self, exports: &impl ExportList) {
        let mut warning = RepeatedWarning::default();
        while self.state.lock().is_wanted || Device::find(self.label()).is_some() {
            let error = self.serve(exports).err().map(Arc::new);
            match &error {
                Some(error) => warning.log_device_error(self.label(), error),
                None => warning.reset(),
            }
            let mut state = self.state.lock();
            state.is_served = false;
            state.error = error;
            drop(state);
            std::thread::sleep(RETRY_INTERVAL);
        }
    }
}

/// The block devices of one VM, by image.
#[derive(Default)]
pub(super) struct BlockDevices(BTreeMap<String, (Arc<DeviceServer>, JoinHandle<()>)>);

impl BlockDevices {
    /// Makes a device for each of `images` that has none, and removes the other devices once they are unused.
    pub(super) fn update<C>(&mut self, vm: VmId, images: &[&String], exports: &Arc<C>)
    where
        C: ExportList + Send + Sync + 'static,
    {
        self.0.retain(|_, (_, thread)| !thread.is_finished());
        self.0.iter().for_each(|(image, (server, _))| server.want(images.contains(&image)));
        for &image in images {
            self.0.entry(image.clone()).or_insert_with(|| {
                let state = State { is_wanted: true, is_served: false, error: None }.into();
                let server = Arc::new(DeviceServer {
                    image: image.clone(),
                    link: vm_device(vm, image),
                    state,
                });
                let running = server.clone();
                let exports = exports.clone();
                (server, std::thread::spawn(move || running.run(&*exports)))
            });
        }
    }

    /// A problem for each device that is wanted and not there.
    pub(super) fn problems(&self) -> impl Iterator<Item = Problem> {
        self.0.values().filter_map(|(server, _)| {
            let state = server.state.lock();
            let is_missing = state.is_wanted && !state.is_served;
            is_missing.then(|| Problem::DeviceMissing {
                link: server.link.clone(),
                cause: state.error.clone(),
            })
        })
    }
}
