//! The socket at which relays ask for their VMs' bases. Only root can reach it.

use std::os::unix::net::UnixStream;

use protocol::relay::BaseRequest;

use super::VmSockets;
use crate::nbd;
use crate::nbd::export::{ExportError, ExportList, NbdExport};

#[derive(Debug, thiserror::Error)]
#[error("the relay speaks version {0}, and this cache an earlier one; restart the cache")]
struct LaterVersion(u32);

struct RelayConnection<'a>(&'a VmSockets);

impl ExportList for RelayConnection<'_> {
    fn names(&self) -> Vec<String> {
        Vec::new()
    }

    fn open(&self, name: &str) -> Result<Box<dyn NbdExport>, ExportError> {
        let BaseRequest { version, reader, base } = serde_json::from_str(name)?;
        if version > BaseRequest::VERSION {
            return Err(LaterVersion(version).into());
        }
        let mut export = self.0.host.open_base(&base, reader.tenant.as_ref())?;
        export.monitor = Some(self.0.monitor(reader)?);
        Ok(Box::new(export))
    }
}

pub(crate) fn serve(stream: UnixStream, vms: &VmSockets) {
    nbd::server::serve(stream, &RelayConnection(vms));
}
