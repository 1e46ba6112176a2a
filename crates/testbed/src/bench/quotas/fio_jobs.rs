//! Two fio jobs that run on and on, each through a VM's socket of one cache.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use model::inventory::{CacheExports, CachedDisk};
use model::{Bytes, CacheLevels, Datastore, Host, Quota, Snapshot, Vm};
use protocol::cache::{Request, Response, Sockets, VmQuota};
use serde_json::Value;

use crate::data_path::rig::uri;
use crate::data_path::slow_device::slow_down;
use crate::machines::sandbox::Sandbox;
use crate::support::programs::built;
use crate::support::random_data::random_bytes;
use crate::support::wait::{TIMEOUT, not_interrupted, wait_for};

/// The size of the host's cache, and of the store's.
pub(super) const CACHE_SIZE: Bytes = Bytes::mib(2);
const IMAGE_SIZE: Bytes = Bytes::mib(16);
const IMAGES: [&str; 2] = ["first", "second"];
const REPORT_INTERVAL: Duration = Duration::from_millis(250);

/// Milliseconds since fio began, and each job's reads and their latencies in milliseconds, summed since then.
type Totals = (f64, [[f64; 2]; 2]);

pub(super) struct FioJobs {
    sockets: Sockets,
    store: String,
    reports: Receiver<Totals>,
    _sandbox: Sandbox,
}

/// Each job's IOPS and mean latency, as fio reports them.
pub(super) struct Measured {
    pub(super) rates: [f64; 2],
    latencies_ms: [f64; 2],
}

impl Measured {
    pub(super) fn mean_latency_ms(&self) -> f64 {
        self.latencies_ms.iter().sum::<f64>() / 2.0
    }
}

fn totals(report: &Value) -> Totals {
    let job = |name: &str| {
        let found = report["jobs"]
            .as_array()
            .and_then(|jobs| jobs.iter().find(|job| job["jobname"] == name));
        let [count, mean] = ["N", "mean"]
            .map(|key| found.and_then(|job| job["read"]["lat_ns"][key].as_f64()).unwrap_or(0.0));
        [count, count * mean / 1e6]
    };
    (report["timestamp_ms"].as_f64().unwrap_or(0.0), IMAGES.map(job))
}

impl FioJobs {
    /// Each workload is fio's options, or empty for none, and runs as the VM of that number.
    pub(super) fn start(workloads: [&str; 2], vms: [u128; 2]) -> Result<Self> {
        let sandbox = Sandbox::temporary()?;
        let hub = sandbox.hub();
        let folder = sandbox.folder();
        let images = folder.join("images");
        let sockets = Sockets(folder.join("cache"));
        fs::create_dir(&images)?;
        IMAGES.iter().zip(1..).try_for_each(|(image, seed)| {
            fs::write(images.join(image), random_bytes(seed, IMAGE_SIZE.get() as usize))
        })?;
        slow_down(hub, &images, &IMAGES, 1, &folder.join("device"))?;
        let address = format!("unix:{}/store", folder.display());
        let size = CACHE_SIZE.get().to_string();
        let mut store = hub.command(built("kindred-store")?);
        hub.spawn(
            "store",
            store.arg("--dir").arg(&images).args([
                "--listen",
                &address,
                "--cache-size",
                &size,
                "--no-page-cache",
            ]),
        )?;
        let mut cache = hub.command(built("kindred-cache")?);
        hub.spawn(
            "cache",
            cache.arg("--socket").arg(&sockets.0).args(["--store", &address, "--size", &size]),
        )?;
        let store = wait_for("the store", || {
            sockets.status()?.stores.pop().flatten().context("it is not reached")
        })?;
        let disks = IMAGES.map(|image| CachedDisk {
            image: image.to_owned(),
            read_only: true,
            is_device: false,
            is_shareable: Some(false),
        });
        let vm_exports = |vm: u128| {
            Ok(CacheExports {
                vm: vm.into(),
                name: vm.to_string().parse()?,
                tenant: None,
                disks: disks.to_vec(),
            })
        };
        sockets.ask(&Request::Exports(vms.map(vm_exports).into_iter().collect::<Result<_>>()?))?;

        let mut fio = hub.command("fio");
        fio.args(
            "--ioengine=nbd --bs=4k --thread --time_based --runtime=1h --output-format=json"
                .split(' '),
        );
        fio.arg(format!("--status-interval={}ms", REPORT_INTERVAL.as_millis()));
        for ((workload, image), vm) in workloads
            .into_iter()
            .zip(IMAGES)
            .zip(vms)
            .filter(|((workload, _), _)| !workload.is_empty())
        {
            fio.args([
                format!("--name={image}"),
                format!("--uri={}", uri(&sockets.of_vm(vm.into()), image)),
            ])
            .args(workload.split(' '));
        }
        let mut fio =
            fio.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
        let lines = BufReader::new(fio.stdout.take().context("no pipe")?).lines();
        let (sender, reports) = mpsc::channel();
        std::thread::spawn(move || {
            let mut text = String::new();
            for line in lines.map_while(Result::ok).filter(|line| !line.starts_with("fio:")) {
                text += &line;
                if line == "}"
                    && let Ok(report) = serde_json::from_str(&std::mem::take(&mut text))
                {
                    sender.send(totals(&report)).ok();
                }
            }
            fio.wait()
        });
        Ok(Self { sockets, store, reports, _sandbox: sandbox })
    }

    /// Sets the quotas. The first is for VM 1.
    pub(super) fn enforce(&self, quotas: &[Quota], levels: CacheLevels) -> Result<()> {
        let quotas = quotas.iter().zip(1..).map(
            |(&Quota { host_cache, store_cache, disk_percent, .. }, vm)| VmQuota {
                vm: vm.into(),
                host_cache,
                store: self.store.clone(),
                store_cache,
                disk_percent,
                levels,
            },
        );
        Ok(self.sockets.ask(&Request::Quotas(quotas.collect())).map(drop)?)
    }

    pub(super) fn measure(&self, seconds: f64) -> Result<Measured> {
        let next = || {
            not_interrupted()
                .and_then(|()| self.reports.recv_timeout(TIMEOUT).context("fio has stopped"))
        };
        self.reports.try_iter().for_each(drop);
        let (start, before) = next()?;
        let mut last = next()?;
        while last.0 - start < 1000.0 * (seconds - REPORT_INTERVAL.as_secs_f64() / 2.0) {
            last = next()?;
        }
        let growth = |job: usize, figure: usize| last.1[job][figure] - before[job][figure];
        Ok(Measured {
            rates: [0, 1].map(|job| 1000.0 * growth(job, 0) / (last.0 - start)),
            latencies_ms: [0, 1].map(|job| growth(job, 1) / growth(job, 0)),
        })
    }

    /// The snapshot that the manager would build from the usage since the last call.
    pub(super) fn snapshot(&self) -> Result<Snapshot> {
        let Response::Usage(usage) = self.sockets.ask(&Request::Usage)? else {
            bail!("the cache gave no usage")
        };
        let host =
            Host { cache_size: Some(CACHE_SIZE), ..Host::new("host".parse()?, Bytes::gib(8), 8) };
        let store = Datastore {
            cached: true,
            cache_size: CACHE_SIZE,
            ..Datastore::new("store".parse()?, Bytes::gib(1))
        };
        let vms = usage.vms.iter().map(|used| {
            Ok(Vm {
                miss_ratios: used.miss_ratios(),
                reads: used.disks.first().map(|(_, disk)| used.served_by(store.name.clone(), disk)),
                ..Vm::new(used.vm.to_string().parse()?, Some(host.name.clone()), Bytes::gib(1), 1)
            })
        });
        let mut snapshot = Snapshot::new(vec![host.clone()], vms.collect::<Result<_>>()?);
        snapshot.datastores = vec![store];
        snapshot.policy.quotas = true;
        Ok(snapshot)
    }
}
