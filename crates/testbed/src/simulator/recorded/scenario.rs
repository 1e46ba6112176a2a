//! Which VMs a cluster has, and when they work. The numbers of VMs are those of the thesis's table 4.1.

use std::fmt;

use anyhow::Result;
use model::Bytes;
use model::sampling::Level;

use super::recordings::{DENSEST_ONE_IN, Recordings, Work};

/// What becomes of a VM between its daily storms.
#[derive(Clone, Copy, PartialEq)]
pub enum Routine {
    /// It is started for the storm, and stopped nine hours later.
    Stopped,
    /// It always runs, but is rebooted for the storm, and so loses its page cache.
    Rebooted,
    /// It always runs, and keeps its page cache.
    KeptRunning,
}

impl fmt::Display for Routine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Stopped => "stopped between storms",
            Self::Rebooted => "rebooted daily",
            Self::KeptRunning => "kept running",
        })
    }
}

/// VMs that replay one recording, at one time of day.
#[derive(Clone)]
pub(super) struct VmGroup {
    /// Its index in [`Recordings::all`].
    pub(super) recording: usize,
    pub(super) vms: usize,
    pub(super) routine: Routine,
    pub(super) hour: u32,
}

#[derive(Clone)]
pub struct Scenario {
    pub name: String,
    pub(super) groups: Vec<VmGroup>,
    pub(super) hosts: usize,
    /// Only the blocks of this level are simulated, in caches that are smaller by as much.
    pub(super) rate: Level,
}

impl Scenario {
    /// The thesis's cluster for this work: 280 VMs on 14 hosts, 12 on 3, or 8 on 2.
    pub fn of_thesis(recordings: &Recordings, work: Work, routine: Routine) -> Result<Self> {
        match work {
            Work::Boot => Self::new(recordings, work, routine, 7, 40, 14),
            Work::Blast => Self::new(recordings, work, routine, 3, 4, 3),
            Work::Build => Self::new(recordings, work, routine, 2, 4, 2),
        }
    }

    /// Each team takes the next variant of the work. Teams that get the same one make one group.
    pub fn new(
        recordings: &Recordings,
        work: Work,
        routine: Routine,
        teams: usize,
        vms_per_team: usize,
        hosts: usize,
    ) -> Result<Self> {
        let (title, hour) = match work {
            Work::Boot => ("Boot", 8),
            Work::Blast => ("BLAST", 22),
            Work::Build => ("Build", 2),
        };
        let variants = recordings.variants(work)?;
        let mut groups: Vec<VmGroup> = Vec::new();
        for team in 0..teams {
            match groups.get_mut(team % variants.len()) {
                Some(group) => group.vms += vms_per_team,
                None => groups.push(VmGroup {
                    recording: variants[team],
                    vms: vms_per_team,
                    routine,
                    hour,
                }),
            }
        }
        // A large cluster is simulated at the product's own rate, and a small one can afford more blocks.
        let is_large = teams * vms_per_team > 20;
        let rate = if is_large { Level::DEFAULT } else { Level::from_one_in(DENSEST_ONE_IN)? };
        Ok(Self { name: format!("{title}, {routine}"), groups, hosts, rate })
    }

    /// All three kinds of work on the same hosts, with three classes of eight.
    pub fn mixed(recordings: &Recordings) -> Result<Self> {
        let parts = [
            Self::new(recordings, Work::Boot, Routine::Stopped, 3, 8, 6)?,
            Self::of_thesis(recordings, Work::Blast, Routine::KeptRunning)?,
            Self::of_thesis(recordings, Work::Build, Routine::Rebooted)?,
        ];
        Ok(Self {
            name: "All three".to_owned(),
            hosts: parts.iter().map(|part| part.hosts).sum(),
            groups: parts.into_iter().flat_map(|part| part.groups).collect(),
            rate: Level::DEFAULT,
        })
    }

    pub(super) fn with_routine(&self, routine: Routine) -> Self {
        let groups = self.groups.iter().map(|group| VmGroup { routine, ..group.clone() });
        Self { groups: groups.collect(), ..self.clone() }
    }

    pub(super) fn vms(&self) -> usize {
        self.groups.iter().map(|group| group.vms).sum()
    }

    /// How many VMs a host can take: one more than an even share, so that VMs can trade places.
    pub(super) fn slots_per_host(&self) -> usize {
        self.vms().div_ceil(self.hosts) + 1
    }

    /// All VMs are of one size, that of the largest recorded guest.
    pub(super) fn vm_memory(&self, recordings: &Recordings) -> Bytes {
        let sizes = self.groups.iter().map(|group| recordings.all[group.recording].guest_memory);
        sizes.max().unwrap_or_default()
    }

    /// The distinct content that a VM reads from its image in one storm, as the mean over the VMs.
    pub fn data_per_vm(&self, recordings: &Recordings) -> Bytes {
        let of_group = |group: &VmGroup| {
            let data = recordings.all[group.recording].totals.distinct_in_image;
            data.scaled(group.vms as f64 / self.vms() as f64)
        };
        self.groups.iter().map(of_group).sum()
    }
}
