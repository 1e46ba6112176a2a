//! Golden images: Debian with systemd, the packaged agent, and the programs of one kind of user.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::Result;
use model::Bytes;

use crate::machines::debian::DebianSystem;
use crate::machines::guest::AGENT;
use crate::machines::sandbox::Sandbox;

pub(super) const SIZE: Bytes = Bytes::gib(2);

const SCRIPTS: [(&str, &str); 3] = [
    ("work", include_str!("../../../shell/golden-work.sh")),
    ("record", include_str!("../../../shell/guest-record.sh")),
    ("testbed-shell", include_str!("../../../shell/golden-shell.sh")),
];

/// Writes a raw image of the system that `scripts/setup-debian` made under that name.
pub(super) fn build(sandbox: &Sandbox, name: &str, image: &Path) -> Result<()> {
    let system = DebianSystem::new(sandbox, name)?;
    for (script, text) in SCRIPTS {
        let path = system.path(&format!("/usr/local/bin/{script}"));
        fs::write(&path, text)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755))?;
    }
    fs::write(system.path("/root/prepare"), include_str!("../../../shell/golden-prepare.sh"))?;
    let agent_options = AGENT.trim_start_matches("kindred-guest ");
    system.run(&format!("sh prepare '{agent_options}'"))?;
    system.write_image(image, SIZE)
}
