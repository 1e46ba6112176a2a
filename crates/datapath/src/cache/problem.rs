//! What can be wrong with a running cache, for `status` and `doctor`. The sentences are in `render`.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use model::VmName;
use protocol::store::Fault;
use protocol::store::claims::ImageRefusal;

use crate::link::Address;

#[derive(Debug, Clone)]
pub(crate) enum Problem {
    StoreUnreachable {
        address: Address,
        cause: Arc<io::Error>,
    },
    /// The store answers, but will not open the image again for now.
    RequestsWait {
        image: String,
        refusal: ImageRefusal,
    },
    RequestsFail {
        image: String,
        clients: Vec<String>,
        fault: Fault,
    },
    RequestsStalled {
        image: String,
        clients: Vec<String>,
        time: Duration,
    },
    /// A read-only image no longer matches its digests. A file is then read directly, and any other source not at all.
    ImageChanged {
        location: PathBuf,
        is_file: bool,
    },
    /// The digests of a base cannot be built.
    BaseUncached {
        path: PathBuf,
        cause: String,
    },
    DigestFileUnreadable {
        path: PathBuf,
        cause: Arc<io::Error>,
    },
    /// There is no cause while the block device is being made.
    DeviceMissing {
        link: PathBuf,
        cause: Option<Arc<io::Error>>,
    },
    Fenced {
        vm: VmName,
        image: String,
        refusal: ImageRefusal,
    },
    /// A QEMU had the image open before the cache restarted, and has not been fenced.
    CannotReopen {
        vm: VmName,
        image: String,
        fault: Fault,
    },
}
