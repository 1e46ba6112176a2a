//! The administrator's socket, which exports every image, outside any tenant.

use std::os::unix::net::UnixStream;

use protocol::store::Owner;
use protocol::store::claims::Arrival;

use crate::cache::host::{HostCache, OpenRequest};
use crate::cache::qemu::Qemu;
use crate::cache::render;
use crate::cache::store_client::claims::Claimant;
use crate::nbd;
use crate::nbd::export::{ExportError, ExportList, NbdExport};

/// Stands for every QEMU that was given no `-uuid`, so that such a one can migrate too.
const UNNAMED_VM: Owner = Owner(u64::MAX);

struct AdminConnection<'a> {
    host: &'a HostCache,
    qemu: Option<Qemu>,
}

impl ExportList for AdminConnection<'_> {
    fn names(&self) -> Vec<String> {
        self.host.names()
    }

    fn open(&self, name: &str) -> Result<Box<dyn NbdExport>, ExportError> {
        // As with a raw file, tools share it with each other, and a guest shares it with nobody.
        let tool = Claimant {
            vm: Owner::NOBODY,
            name: render::ADMIN_CLIENT.to_owned(),
            process: None,
            arrival: Arrival::Start,
            writes: true,
            is_shared: true,
            claims_by_writing: true,
        };
        let client = match &self.qemu {
            None => tool,
            Some(qemu) => Claimant {
                vm: qemu.vm.map_or(UNNAMED_VM, Owner::of),
                name: qemu.name.clone().unwrap_or(render::UNNAMED_QEMU.to_owned()),
                process: Some(qemu.process),
                arrival: if qemu.is_incoming { Arrival::Migration } else { Arrival::Start },
                is_shared: false,
                ..tool
            },
        };
        let request = OpenRequest { name, tenant: None, client, previous_open: None };
        Ok(Box::new(self.host.open(request)?))
    }
}

pub(crate) fn serve(stream: UnixStream, host: &HostCache) {
    let qemu = Qemu::at(&stream);
    nbd::server::serve(stream, &AdminConnection { host, qemu });
}
