//! Reads the channel of every VM that runs here. The socket says which VM it is, never the guest.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use model::VmId;
use protocol::guest::{Deframer, console};
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};
use vmm_bridge::{Channel, Hypervisor};

use crate::epochs::Epochs;
use crate::guest_disks::GuestDisks;
use crate::hello::{Revision, wait_for_event};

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
    let mut last_complaint = None;
    loop {
        readers.retain(|_, reader| !reader.is_finished());
        let (known, hypervisor): (HashSet<VmId>, _) =
            (readers.keys().copied().collect(), hypervisor.clone());
        let Ok(found) = spawn_blocking(move || hypervisor.channels(|vm| known.contains(&vm))).await
        else {
            return;
        };
        let mut complaint = found.as_ref().err().map(ToString::to_string);
        for channel in found.unwrap_or_default() {
            match UnixStream::connect(&channel.socket).await {
                Ok(stream) => drop(readers.insert(
                    channel.vm,
                    tokio::spawn(read(channel, stream, epochs.clone(), disks.clone())),
                )),
                Err(error) => {
                    complaint = Some(format!(
                        "cannot open the channel {}: {error}",
                        channel.socket.display()
                    ))
                }
            }
        }
        if let Some(complaint) = complaint.as_ref().filter(|_| complaint != last_complaint) {
            tracing::warn!("{complaint}");
        }
        last_complaint = complaint;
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
    let (mut deframer, mut buffer) = (Deframer::default(), vec![0; 32 << 10]);
    loop {
        let patience = if is_console { PROMPT_INTERVAL } else { Duration::MAX };
        let length = match timeout(patience, stream.read(&mut buffer)).await {
            Ok(Ok(0) | Err(_)) => break,
            Ok(Ok(length)) => length,
            Err(_silence) => 0,
        };
        deframer.feed(&buffer[..length], |frame| {
            frame.iter().for_each(|report| disks.add(vm, &report.disks));
            epochs.hear(vm, frame)
        });
        if is_console {
            sleep(console::PAUSE.mul_f64(length as f64 / console::SLICE as f64)).await;
            // It fails where no agent has taken the earlier ones.
            stream.try_write(&[0]).ok();
        } else {
            sleep(Duration::from_secs_f64(length as f64 / BYTES_PER_SECOND)).await;
        }
    }
    disks.forget(vm);
    tracing::info!(%vm, "its channel has closed");
}
