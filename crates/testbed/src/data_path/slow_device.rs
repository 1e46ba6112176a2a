//! Images that a store finds on a slow device.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::data_path::rig::uri;
use crate::machines::sandbox::Machine;
use crate::support::programs::{built, output};
use crate::support::wait::wait_for;

/// An nbdkit with real-time priority, where that is allowed, because busy guests do not slow a real device either.
pub fn server(machine: &Machine) -> Command {
    let mut command = machine.command("sh");
    command.args(["-c", r#"chrt --fifo --pid 1 $$; exec nbdkit "$@""#, "sh"]);
    command
}

/// From then on, `machine` sees these images of `folder` on one device that serves one request at a time. `scratch` must
/// not exist yet.
pub(crate) fn slow_down(
    machine: &Machine,
    folder: &Path,
    images: &[&str],
    delay_ms: u32,
    scratch: &Path,
) -> Result<()> {
    let data = scratch.join("data");
    let socket = scratch.join("socket");
    fs::create_dir_all(&data)?;
    let line = format!(
        "--foreground --filter=noparallel --filter=delay file rdelay={delay_ms}ms serialize=all-requests"
    );
    let mut nbdkit = server(machine);
    nbdkit.arg("--unix").arg(&socket).args(line.split(' ')).arg(format!("dir={}", data.display()));
    machine.spawn("device", &mut nbdkit)?;
    wait_for("nbdkit", || Ok(fs::metadata(&socket)?))?;
    for image in images {
        let mounted = scratch.join(image).join(image);
        let path = folder.join(image);
        fs::rename(&path, data.join(image))?;
        fs::write(&path, "")?;
        fs::create_dir(scratch.join(image))?;
        machine.spawn(
            "device",
            machine.command("nbdfuse").args(["-C", "8"]).arg(&mounted).arg(uri(&socket, image)),
        )?;
        // In its own folder a digest can lie beside it.
        wait_for("the mount", || {
            machine.script(r#"mount --bind "$1" "$2""#, &[mounted.as_ref(), path.as_ref()])
        })?;
    }
    output(machine.command(built("kindred-store")?).arg("--dir").arg(folder).arg("digest"))?;
    machine
        .script(
            r#"for image in "$1"/*; do dd if="$image" iflag=nocache count=0; done"#,
            &[folder.as_ref()],
        )
        .map(drop)
}
