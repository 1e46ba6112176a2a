//! Images that a store finds on a slow device.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::programs::{built, output, wait_for};
use crate::rig::uri;
use crate::sandbox::Place;

/// An nbdkit that comes before the guests where the machine allows that, since they do not slow a real device either.
pub fn server(place: &Place) -> Command {
    let mut command = place.command("sh");
    command.args(["-c", r#"chrt --fifo --pid 1 $$; exec nbdkit "$@""#, "sh"]);
    command
}

/// From then on, `place` sees these images of `folder` on one device that serves one request at a time. `scratch` must
/// not exist yet.
pub(crate) fn slow_down(
    place: &Place,
    folder: &Path,
    images: &[&str],
    delay_ms: u32,
    scratch: &Path,
) -> Result<()> {
    let (data, socket) = (scratch.join("data"), scratch.join("socket"));
    fs::create_dir_all(&data)?;
    let line = format!(
        "--foreground --filter=noparallel --filter=delay file rdelay={delay_ms}ms serialize=all-requests"
    );
    let mut nbdkit = server(place);
    nbdkit.arg("--unix").arg(&socket).args(line.split(' ')).arg(format!("dir={}", data.display()));
    place.spawn("device", &mut nbdkit)?;
    wait_for("nbdkit", || Ok(fs::metadata(&socket)?))?;
    for image in images {
        let (mounted, path) = (scratch.join(image).join(image), folder.join(image));
        fs::rename(&path, data.join(image))?;
        fs::write(&path, "")?;
        fs::create_dir(scratch.join(image))?;
        place.spawn(
            "device",
            place.command("nbdfuse").args(["-C", "8"]).arg(&mounted).arg(uri(&socket, image)),
        )?;
        // In its own folder a digest can lie beside it.
        wait_for("the mount", || {
            place.script(r#"mount --bind "$1" "$2""#, &[mounted.as_ref(), path.as_ref()])
        })?;
    }
    output(place.command(built("kindred-store")?).arg("--dir").arg(folder).arg("digest"))?;
    place
        .script(
            r#"for image in "$1"/*; do dd if="$image" iflag=nocache count=0; done"#,
            &[folder.as_ref()],
        )
        .map(drop)
}
