//! Asks XenStore which console has a given name.

use std::fs::File;
use std::io::{self, Read, Write};

const DEVICE: &str = "/dev/xen/xenbus";
const LIST: u32 = 1;
const READ: u32 = 2;
/// The protocol's own limit.
const MAX_PAYLOAD: u32 = 4096;

/// `None` if the store has no such entry.
fn ask(store: &mut (impl Read + Write), kind: u32, path: &str) -> io::Result<Option<String>> {
    let header = [kind, 0, 0, path.len() as u32 + 1].map(u32::to_ne_bytes);
    store.write_all(&[header.as_flattened(), path.as_bytes(), &[0]].concat())?;
    let mut header = [[0; 4]; 4];
    store.read_exact(header.as_flattened_mut())?;
    let [answered, _, _, length] = header.map(u32::from_ne_bytes);
    let mut body = vec![0; length.min(MAX_PAYLOAD) as usize];
    store.read_exact(&mut body)?;
    Ok((answered == kind).then(|| String::from_utf8_lossy(&body).into_owned()))
}

/// The console's number, which is also that of its `hvc` device. `None` if there is none, or outside Xen.
pub(crate) fn console_named(name: &str) -> Option<u32> {
    let mut store = File::options().read(true).write(true).open(DEVICE).ok()?;
    let consoles = ask(&mut store, LIST, "device/console").ok()??;
    consoles.split('\0').filter_map(|number| number.parse().ok()).find(|number| {
        let found = ask(&mut store, READ, &format!("device/console/{number}/name"));
        found.ok().flatten().as_deref() == Some(name)
    })
}
