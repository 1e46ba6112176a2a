//! Reads the channel of every VM that runs here. The socket says which VM it is, never the guest.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use model::VmId;
use protocol::guest::{Deframer, console};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};
use vmm_bridge::{Channel, Hypervisor};

use super::disk_counts::GuestDisks;
use crate::epoch::Epochs;
use crate::events::{Revision, wait_for_event};

const SEARCH_INTERVAL: Duration = Duration::from_secs(2);
/// A silent console is prompted this often, as its agent may have started or migrated since the last time.
const PROMPT_INTERVAL: Duration = Duration::from_secs(1);
/// Far above what an agent sends. A guest that floods its channel only fills its own buffers.
const BYTES_PER_SECOND: f64 = 4e6;

/// Follows VMs as they start, stop and migrate.
pub(crate) async fn follow(
    hypervisor: Hypervisor,
    mut revision: Revision,
    epochs: Arc<Epochs>,
    disks: Arc<GuestDisks>,
) {
    let mut readers: HashMap<VmId, JoinHandle<()>> = HashMap::new();
    let mut last_warning = None;
    loop {
        readers.retain(|_, reader| !reader.is_finished());
        let known: HashSet<VmId> = readers.keys().copied().collect();
        let hypervisor = hypervisor.clone();
        let Ok(found) = spawn_blocking(move || hypervisor.channels(|vm| known.contains(&vm))).await
        else {
            return;
        };
        let (channels, mut failure) = match found {
            Ok(channels) => (channels, None),
            Err(error) => (Vec::new(), Some(anyhow!(error))),
        };
        for channel in channels {
            match UnixStream::connect(&channel.socket).await {
                Ok(stream) => {
                    let vm = channel.vm;
                    let reader = tokio::spawn(read(channel, stream, epochs.clone(), disks.clone()));
                    readers.insert(vm, reader);
                }
                Err(error) => {
                    let socket = channel.socket.display();
                    failure = Some(anyhow!("cannot open the channel {socket}: {error}"));
                }
            }
        }
        let warning = failure.map(|error| error.to_string());
        if let Some(text) = &warning
            && warning != last_warning
        {
            tracing::warn!("{text}");
        }
        last_warning = warning;
        wait_for_event(&mut revision, SEARCH_INTERVAL).await;
    }
}

async fn read(
    Channel { vm, is_console, .. }: Channel,
    mut stream: UnixStream,
    epochs: Arc<Epochs>,
    disks: Arc<GuestDisks>,
) {
    tracing::info!(%vm, "reading its channel");
    let mut deframer = Deframer::default();
    let mut buffer = vec![0; 32 << 10];
    loop {
        let read_timeout = if is_console { PROMPT_INTERVAL } else { Duration::MAX };
        let length = match timeout(read_timeout, stream.read(&mut buffer)).await {
            Ok(Ok(0) | Err(_)) => break,
            Ok(Ok(length)) => length,
            Err(_silence) => 0,
        };
        deframer.feed(&buffer[..length], |frame| {
            if let Ok(report) = &frame {
                disks.add(vm, &report.disks);
            }
            epochs.add_report(vm, frame)
        });
        if is_console {
            sleep(console::PAUSE.mul_f64(length as f64 / console::SLICE as f64)).await;
            // The prompt fails if no agent has read the earlier ones, which does no harm.
            stream.try_write(&[0]).ok();
        } else {
            sleep(Duration::from_secs_f64(length as f64 / BYTES_PER_SECOND)).await;
        }
    }
    disks.forget(vm);
    tracing::info!(%vm, "its channel has closed");
}
