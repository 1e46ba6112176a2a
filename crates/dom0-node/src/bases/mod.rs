//! The disks whose bases are behind this host's cache: surveys, changes, and the routine that keeps them right.

mod routine;
mod switches;

use std::collections::HashMap;

use anyhow::Result;
use backing::survey::{CacheObstacle, HostSurvey, Route};
use model::VmId;
use parking_lot::Mutex;
use protocol::cache::Sockets;
use protocol::greeting::Feature;
use vmm_bridge::Hypervisor;

use self::switches::SwitchRun;
use crate::relays;

/// Every call blocks.
pub(crate) struct Bases {
    sockets: Sockets,
    hypervisor: Hypervisor,
    /// The last change of each disk.
    switches: Mutex<HashMap<(VmId, String), SwitchRun>>,
}

impl Bases {
    pub(crate) fn new(sockets: Sockets, hypervisor: Hypervisor) -> Self {
        Self { sockets, hypervisor, switches: Mutex::default() }
    }

    /// What keeps every disk here from being attached.
    fn obstacle(&self) -> Option<CacheObstacle> {
        let serves = self.sockets.greeting().is_ok_and(|greeting| greeting.has(Feature::Bases));
        relays::host_obstacle().or((!serves).then_some(CacheObstacle::NotRunning))
    }

    pub(crate) fn survey(&self, finds_clones: bool) -> Result<HostSurvey> {
        let (mut survey, bases) = self.hypervisor.survey_disks(finds_clones)?;
        survey.obstacle = self.obstacle();
        for disk in survey.disks.iter_mut().filter(|disk| disk.under_way.is_some()) {
            disk.wait_cause = self.wait_cause(&(disk.vm, disk.target.clone()));
        }
        // A cache that has not answered is not waited for a second time.
        if survey.obstacle != Some(CacheObstacle::NotRunning) {
            let states = self.sockets.digest(bases.clone()).unwrap_or_default();
            let tops = bases.iter().map(|base| base.top().map(|top| &top.path));
            let by_top: HashMap<_, _> = tops.zip(states).collect();
            for disk in &mut survey.disks {
                if let Route::Relay(position) = disk.route {
                    let top = disk.files.get(position).map(|file| &file.path);
                    disk.digests = by_top.get(&top).cloned().flatten();
                }
            }
        }
        Ok(survey)
    }
}
