//! kindred-guest in a real guest, against files whose every block is known.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::Read;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use model::sampling::{Level, Method, level_of};
use model::{BLOCK_SIZE, Block, Bytes, Direction, Fingerprint};
use protocol::guest::{Deframer, Report};
use testbed::machines::guest::{BootImage, Guest};
use testbed::machines::host::Host;
use testbed::machines::sandbox::Sandbox;
use testbed::support::files;
use workload::{Event, native};

/// Mount point, device, and the disk that the trace must name.
const DISKS: [(&str, &str, &str); 4] = [
    ("virtio", "/dev/vda", "vda"),
    ("scsi", "/dev/sda", "sda"),
    ("nvme", "/dev/nvme0n1", "nvme0n1"),
    ("lvm", "/dev/mapper/volume", "vdb"),
];
/// Where the device-mapper volume starts on its disk.
const VOLUME_START: usize = 1 << 20;

struct ProbedGuest {
    guest: Guest,
    host: Host,
    blocks: Vec<Block>,
    sandbox: Sandbox,
}

impl ProbedGuest {
    fn start() -> Self {
        let sandbox = Sandbox::temporary().expect("a sandbox");
        Self::fill(sandbox).expect("a guest with its disks mounted")
    }

    fn fill(sandbox: Sandbox) -> anyhow::Result<Self> {
        let folder = sandbox.folder();
        let mut content = Vec::new();
        for file in &files::distinct_sets(&[Bytes::mib(7)])?[0] {
            content.extend(fs::read(file)?);
        }
        content.truncate(6 << 20);
        fs::create_dir_all(folder.join("content/deep/er"))?;
        fs::write(folder.join("content/deep/er/known file"), &content)?;
        for (name, ..) in DISKS {
            files::make_file_system(&folder.join(name), Bytes::mib(32), &folder.join("content"))?;
        }
        fs::write(
            folder.join("lvm"),
            [vec![0; VOLUME_START], fs::read(folder.join("lvm"))?].concat(),
        )?;

        let path = folder.display();
        let disk = |file: &str, target: &str, bus: &str| {
            format!(
                "<disk type='file'><driver type='raw'/><source file='{path}/{file}'/><target dev='{target}' bus='{bus}'/></disk>"
            )
        };
        let devices = [
            disk("virtio", "vda", "virtio"),
            disk("lvm", "vdb", "virtio"),
            disk("scsi", "sda", "scsi"),
            "<controller type='scsi' model='virtio-scsi'/><channel type='unix'><source mode='bind' path='/run/channel'/>
             <target type='virtio' name='org.kindred.agent.0'/></channel>"
                .to_owned(),
        ];
        let nvme = format!(
            "<qemu:commandline><qemu:arg value='-drive'/><qemu:arg value='file={path}/nvme,if=none,id=n,format=raw'/>
             <qemu:arg value='-device'/><qemu:arg value='nvme,drive=n,serial=1,addr=0x1f'/></qemu:commandline>"
        );
        let image = BootImage::build(
            folder,
            &["virtio_scsi", "sd_mod", "nvme", "dm-mod", "loop"],
            &["/sbin/dmsetup", "/usr/bin/dd"],
        )?;
        let host = Host::start(&sandbox, 1, model::inventory::Driver::Qemu)?;
        let guest =
            Guest::define(&host, &image, "probed", Bytes::mib(384), &devices.concat(), &nvme)?;
        guest.boot(&host)?;
        let table = format!("0 65536 linear /dev/vdb {}", VOLUME_START / 512);
        guest.run(&host, &format!("/sbin/dmsetup --noudevsync create volume --table '{table}' && /sbin/dmsetup mknodes"))?;
        for (name, device, _) in DISKS {
            guest.run(&host, &format!("until [ -e {device} ]; do sleep 0.1; done; mkdir /{name} && mount {device} /{name}"))?;
        }
        Ok(Self { guest, host, blocks: content.as_chunks().0.to_vec(), sandbox })
    }

    fn run(&self, line: &str) -> String {
        self.guest.run(&self.host, line).expect("the command succeeds")
    }

    /// Runs `work` from a cold page cache, once `kindred-guest ARGUMENTS` has said `ready`. Returns what the latter said.
    fn beside(&self, arguments: &str, ready: &str, work: &str) -> String {
        self.run(&format!(
            "sync; echo 3 >/proc/sys/vm/drop_caches; : >/tmp/said; kindred-guest {arguments} >/tmp/trace 2>>/tmp/said & tool=$!;
             until grep -q {ready} /tmp/said; do kill -0 $tool || {{ tail -c 3000 /tmp/said; exit 1; }}; sleep 0.1; done;
             {work} && kill $tool && wait $tool && cat /tmp/said"
        ))
    }

    fn record(&self, work: &str) -> Vec<Event> {
        let said = self.beside("record --buffer 64M", "recording", work);
        assert!(said.ends_with("dropped 0\n"), "{said}");
        let trace = self.run("cat /tmp/trace");
        assert!(trace.starts_with(native::SIGNATURE));
        trace.lines().filter_map(|line| native::parse_line(line).expect("a valid line")).collect()
    }

    /// Asserts that the trace has each block of the file once, and that the disk image has it at that sector.
    fn assert_traced(
        &self,
        events: &[Event],
        (mount, _, disk): (&str, &str, &str),
        file: &str,
        direction: Direction,
    ) {
        let path = format!("/{mount}/{file}");
        let image = fs::read(self.sandbox.folder().join(mount)).expect("the image");
        let mut seen = BTreeMap::new();
        for (event, file) in events.iter().filter_map(|event| Some((event, event.file.as_ref()?))) {
            if file.path == path.as_bytes() && event.direction == direction {
                assert_eq!(
                    (event.disk.as_str(), event.length as usize),
                    (disk, BLOCK_SIZE),
                    "{path}"
                );
                assert_eq!(
                    Fingerprint::of(&image[event.sector as usize * 512..][..BLOCK_SIZE]),
                    event.fingerprint,
                    "{path}"
                );
                assert_eq!(
                    seen.insert(file.offset as usize / BLOCK_SIZE, event.fingerprint),
                    None,
                    "{path} has a block twice"
                );
            }
        }
        let expected: BTreeMap<usize, Fingerprint> =
            self.blocks.iter().map(|block| Fingerprint::of(block)).enumerate().collect();
        assert!(seen == expected, "{path}: {} blocks traced of {}", seen.len(), expected.len());
    }

    /// What the agent sends over its channel while `work` runs.
    fn reports(&self, arguments: &str, work: &str) -> Vec<Report> {
        let mut channel =
            UnixStream::connect(self.host.folder.join("run/channel")).expect("the channel");
        std::thread::scope(|scope| {
            let worker = scope.spawn(|| {
                self.beside(
                    &format!("--interval 1 {arguments}"),
                    "sampling",
                    &format!("{work} && sleep 4"),
                )
            });
            channel.set_read_timeout(Some(Duration::from_millis(200))).expect("a time-out");
            let mut bytes = Vec::new();
            while !worker.is_finished() {
                channel.read_to_end(&mut bytes).ok();
            }
            let mut reports = Vec::new();
            Deframer::default().feed(&bytes, |report| reports.extend(report));
            reports
        })
    }

    fn known_samples(
        &self,
        reports: &[Report],
        direction: Direction,
    ) -> BTreeSet<(Fingerprint, Level)> {
        let known: BTreeSet<Fingerprint> =
            self.blocks.iter().map(|block| Fingerprint::of(block)).collect();
        let samples = reports.iter().flat_map(|report| &report.samples);
        samples
            .filter(|sample| sample.direction == direction && known.contains(&sample.fingerprint))
            .map(|s| (s.fingerprint, s.level))
            .collect()
    }
}

fn on_every_disk(command: &str) -> String {
    DISKS.map(|(mount, ..)| command.replace("MOUNT", mount)).join(" && ")
}

const READ: &str = "cat '/virtio/deep/er/known file' >/dev/null";

#[test]
fn record_gives_name_offset_and_hash_of_every_block_needs_root() {
    let probed = ProbedGuest::start();
    for flags in ["bs=64k", "bs=6M iflag=direct", "bs=12k iflag=direct"] {
        let events = probed.record(&on_every_disk(&format!(
            "/usr/bin/dd status=none if='/MOUNT/deep/er/known file' of=/dev/null {flags}"
        )));
        DISKS.into_iter().for_each(|disk| {
            probed.assert_traced(&events, disk, "deep/er/known file", Direction::Read)
        });
    }
    probed.run("cp '/virtio/deep/er/known file' /tmp/source");
    for (file, flags) in [("buffered", ""), ("direct", "oflag=direct")] {
        let events = probed.record(&on_every_disk(&format!(
            "/usr/bin/dd status=none if=/tmp/source of=/MOUNT/{file} bs=2M conv=fsync {flags}"
        )));
        DISKS
            .into_iter()
            .for_each(|disk| probed.assert_traced(&events, disk, file, Direction::Write));
    }

    // The disk's completions interrupt the loop device's, while the probe is looking at those.
    let through_a_loop_device =
        probed.record("losetup /dev/loop0 '/scsi/deep/er/known file' && cat /dev/loop0 >/dev/null");
    assert!(through_a_loop_device.iter().all(|event| event.disk != "loop0"));
    probed.assert_traced(&through_a_loop_device, DISKS[1], "deep/er/known file", Direction::Read);

    let said = probed.beside(
        "record --buffer 64k",
        "recording",
        &format!("kill -STOP $tool && {READ} && kill -CONT $tool"),
    );
    let counts: Vec<usize> = said.split([' ', ';']).filter_map(|word| word.parse().ok()).collect();
    assert!(
        counts[1] > 1400 && counts[0] + counts[1] >= probed.blocks.len(),
        "a stopped reader costs blocks, not I/O: {said}"
    );
}

#[test]
fn the_agent_reports_exactly_the_blocks_that_the_sampling_function_chooses_needs_root() {
    let probed = ProbedGuest::start();
    let chosen = |rate: Level| -> BTreeSet<_> {
        probed
            .blocks
            .iter()
            .filter_map(|block| {
                Some((Fingerprint::of(block), level_of(block).filter(|&level| level >= rate)?))
            })
            .collect()
    };
    let rate = Level::from_one_in(8).unwrap();
    let reports = probed
        .reports("--one-in 8 --cpu-percent 100", "cp '/nvme/deep/er/known file' /lvm/copy && sync");
    assert!(reports.iter().all(|report| report.rate == rate && report.dropped == 0));
    assert_eq!(probed.known_samples(&reports, Direction::Read), chosen(rate));
    assert_eq!(probed.known_samples(&reports, Direction::Write), chosen(rate));

    let reports = probed.reports("--one-in 8 --cpu-percent 100 --sampling uniform", READ);
    let sampled = probed.known_samples(&reports, Direction::Read);
    assert!(reports.iter().all(|report| report.method == Method::Uniform));
    assert!((170..=200).contains(&sampled.len()), "{} of {}", sampled.len(), probed.blocks.len());

    let reports = probed.reports(
        "--one-in 1 --cpu-percent 0.01",
        &format!("for pass in 1 2 3; do echo 1 >/proc/sys/vm/drop_caches; {READ}; sleep 1; done"),
    );
    assert!(
        reports.iter().any(|report| report.rate > Level::EVERY_BLOCK),
        "a small CPU budget thins the sample"
    );

    // With nobody at the channel, reads go on, and the losses are reported once somebody is.
    probed.run(&format!("kindred-guest --interval 1 --one-in 8 --cpu-percent 100 >/tmp/said 2>&1 & until grep -q sampling /tmp/said; do sleep 0.1; done;
                        sleep 2; echo 1 >/proc/sys/vm/drop_caches; {READ}; sleep 3"));
    let mut channel = UnixStream::connect(probed.host.folder.join("run/channel")).unwrap();
    channel.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut deframer = Deframer::default();
    let mut dropped = 0;
    let mut buffer = [0; 4096];
    for _ in 0..100 {
        let length = if dropped < chosen(rate).len() as u64 {
            channel.read(&mut buffer).unwrap()
        } else {
            0
        };
        deframer
            .feed(&buffer[..length], |report| dropped += report.map_or(0, |report| report.dropped));
    }
    assert!(dropped >= chosen(rate).len() as u64, "{dropped}");

    let refusal = probed.run("mount -t tmpfs none /sys/kernel/btf; kindred-guest; echo status $?");
    assert!(
        refusal.contains("this kernel has no BTF")
            && refusal.contains("CONFIG_DEBUG_INFO_BTF")
            && refusal.ends_with("status 1\n"),
        "{refusal}"
    );
}
