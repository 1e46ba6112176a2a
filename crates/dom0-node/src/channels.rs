//! Reads the channel of every VM that runs here. The socket says which VM it is, never the guest.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use model::VmId;
use protocol::guest::Deframer;
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::sleep;
use vmm_bridge::{Channel, Hypervisor};

use crate::epochs::Epochs;
use crate::seeks::GuestSeeks;

const SEARCH_INTERVAL: Duration = Duration::from_secs(2);
/// Far above what an agent sends. A guest that floods its channel only fills its own buffers.
const BYTES_PER_SECOND: f64 = 4e6;

/// Follows VMs as they start, stop and migrate.
pub(crate) async fn follow(
    hypervisor: Arc<Hypervisor>,
    epochs: Arc<Epochs>,
    seeks: Arc<GuestSeeks>,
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
        for Channel { vm, socket } in found.unwrap_or_default() {
            match UnixStream::connect(&socket).await {
                Ok(stream) => drop(
                    readers
                        .insert(vm, tokio::spawn(read(vm, stream, epochs.clone(), seeks.clone()))),
                ),
                Err(error) => {
                    complaint =
                        Some(format!("cannot open the channel {}: {error}", socket.display()))
                }
            }
        }
        if let Some(complaint) = complaint.as_ref().filter(|_| complaint != last_complaint) {
            tracing::warn!("{complaint}");
        }
        last_complaint = complaint;
        sleep(SEARCH_INTERVAL).await;
    }
}

async fn read(vm: VmId, mut stream: UnixStream, epochs: Arc<Epochs>, seeks: Arc<GuestSeeks>) {
    tracing::info!(%vm, "reading its channel");
    let (mut deframer, mut buffer) = (Deframer::default(), vec![0; 32 << 10]);
    while let Ok(length @ 1..) = stream.read(&mut buffer).await {
        deframer.feed(&buffer[..length], |frame| {
            frame.iter().for_each(|report| seeks.add(vm, &report.seeks));
            epochs.hear(vm, frame)
        });
        sleep(Duration::from_secs_f64(length as f64 / BYTES_PER_SECOND)).await;
    }
    seeks.forget(vm);
    tracing::info!(%vm, "its channel has closed");
}
