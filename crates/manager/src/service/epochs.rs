//! The epoch clock: it fixes each epoch's members, gathers what they measured, and has that planned.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::future::join_all;
use model::HostName;
use protocol::cache::Usage;
use protocol::identity::PeerId;
use protocol::peer::{Epoch, EpochReport, RequestError};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Wiring;
use super::observer::Observer;
use super::outcomes::Outcomes;
use super::planning::Planning;
use super::storms::StormRecorder;
use crate::api::Error;
use crate::assemble::{self, EpochMember, SampleSelection};
use crate::db::Epochs;
use crate::executor::{Disturbance, QuotaEnforcer};
use crate::fleet::{Fleet, HELLO_TIMEOUT};
use crate::reasons::{NameKind, NodeAbsence};
use crate::records::Actor;

/// Once the first node has said hello, the first epoch waits this long for the others.
const GATHERING_TIME: Duration = Duration::from_secs(3);

struct OpenEpoch {
    number: u64,
    opened_at: Instant,
    members: Vec<(HostName, PeerId)>,
}

struct ClosedEpoch {
    number: u64,
    length: Duration,
    ended_at: Instant,
    members: Vec<EpochMember>,
}

/// What an epoch is measured for.
enum Purpose {
    Planning {
        cache_usages: Vec<(HostName, Usage)>,
    },
    /// VMs were moved in it, so it says little about any placement. Its storms count all the same.
    StormsOnly,
}

pub(super) struct EpochClock {
    length: Duration,
    epochs: Epochs,
    fleet: Arc<Fleet>,
    observer: Arc<Observer>,
    disturbance: Arc<Disturbance>,
    planning: Arc<Planning>,
    storms: StormRecorder,
    outcomes: Arc<Outcomes>,
    quotas: Arc<QuotaEnforcer>,
    /// The number of the last epoch that was planned.
    planned: watch::Sender<u64>,
}

impl EpochClock {
    pub(super) fn new(
        wiring: &Wiring,
        planning: Arc<Planning>,
        storms: StormRecorder,
        outcomes: Arc<Outcomes>,
        quotas: Arc<QuotaEnforcer>,
    ) -> Self {
        Self {
            length: wiring.config.epoch(),
            epochs: wiring.database.epochs(),
            fleet: wiring.fleet.clone(),
            observer: wiring.observer.clone(),
            disturbance: wiring.disturbance.clone(),
            planning,
            storms,
            outcomes,
            quotas,
            planned: watch::Sender::new(0),
        }
    }

    pub(super) async fn run(self: Arc<Self>) {
        let mut open: Option<OpenEpoch> = None;
        loop {
            if open.is_none() {
                self.wait_for_members().await;
            }
            let ends_at = Instant::now() + self.length;
            if let Err(error) = self.advance(&mut open).await {
                tracing::error!("the epoch could not be finished: {error:#}");
            }
            if open.is_some() {
                // An epoch that moves have disturbed ends as soon as they do.
                timeout_at(ends_at, self.disturbance.wait_for_end()).await.ok();
            }
        }
    }

    /// Returns once the next epoch has been planned.
    pub(super) async fn wait_for_next(&self) -> Result<(), Error> {
        if self.fleet.host_names().is_empty() {
            return Err(Error::NoHostJoined);
        }
        let mut planned = self.planned.subscribe();
        while timeout(HELLO_TIMEOUT, planned.changed()).await.is_err() {
            if self.fleet.alive().is_empty() {
                return Err(Error::NoNodeRunning);
            }
        }
        Ok(())
    }

    /// The other nodes admit the members of the open epoch, so revoking a host also ends that epoch.
    pub(super) fn revoke(&self, host: &HostName, by: &Actor) -> Result<(), Error> {
        if !self.fleet.revoke(host)? {
            let known = self.fleet.host_names();
            return Err(Error::unknown(
                NameKind::Host,
                host.as_str(),
                known.iter().map(HostName::as_str),
            ));
        }
        tracing::warn!(%host, by = by.to_string(), "revoked");
        self.disturbance.restart_epoch();
        Ok(())
    }

    async fn wait_for_members(&self) {
        while self.fleet.alive().is_empty() {
            sleep(Duration::from_millis(200)).await;
        }
        sleep(GATHERING_TIME).await;
    }

    /// Opens the next epoch, and then measures and plans the one that this has closed.
    async fn advance(self: &Arc<Self>, open: &mut Option<OpenEpoch>) -> Result<()> {
        let previous = open.take();
        let now = Instant::now();
        let next = OpenEpoch {
            number: self.epochs.open_next()?,
            opened_at: now,
            members: self.fleet.alive(),
        };
        let was_disturbed = self.disturbance.start_epoch();
        let answers = self.announce(&next).await;
        *open = Some(next).filter(|next| !next.members.is_empty());
        // Asking starts the caches' counts anew, which is needed even after an epoch that is not measured.
        let cache_usages = self.take_cache_usages().await;
        match previous.map(|previous| close(previous, now, &answers)) {
            Some(closed) if !was_disturbed => {
                self.measure(closed, Purpose::Planning { cache_usages }).await?;
            }
            closed => {
                self.observer.io().take_epoch_reads();
                // In an epoch that a plan's end has cut short, a few reads would look like a burst.
                if let Some(closed) = closed.filter(|closed| closed.length > self.length / 2) {
                    self.measure(closed, Purpose::StormsOnly).await?;
                }
            }
        }
        // This runs on a task of its own, so that a slow host does not hold up the epochs.
        let quotas = self.quotas.clone();
        tokio::spawn(async move {
            if let Err(error) = quotas.resend_all().await {
                tracing::warn!("cannot read the quotas: {error:#}");
            }
        });
        Ok(())
    }

    /// Tells each member of the new epoch, and returns its report of the one before.
    async fn announce(&self, next: &OpenEpoch) -> Answers {
        let nodes: Vec<PeerId> = next.members.iter().map(|(_, node)| *node).collect();
        let epoch = Epoch { number: next.number, members: nodes.clone() };
        let answers =
            next.members.iter().map(|(host, _)| self.fleet.advance_epoch(host, epoch.clone()));
        nodes.into_iter().zip(join_all(answers).await).collect()
    }

    async fn take_cache_usages(&self) -> Vec<(HostName, Usage)> {
        let answers = self.fleet.alive_names().into_iter().map(async |host| {
            let usage = self.fleet.take_cache_usage(&host).await.ok()?;
            Some((host, usage))
        });
        join_all(answers).await.into_iter().flatten().collect()
    }

    async fn measure(self: &Arc<Self>, closed: ClosedEpoch, purpose: Purpose) -> Result<()> {
        let ClosedEpoch { number: epoch, length, ended_at, members } = closed;
        let generation = self.planning.generation();
        let mut view = self.observer.observe().await?;
        if let Purpose::Planning { cache_usages } = &purpose {
            let counted = self.observer.io().take_epoch_reads();
            assemble::add_reads(&mut view, &counted, cache_usages);
            self.outcomes.review_quota_trial(&mut view)?;
        }
        let reads = self.storms.gather(epoch, length, &members, &view).await;
        let selection = SampleSelection::new(members, &view);
        let vm_counts = selection.vm_counts();
        let answers = selection
            .range_owners()
            .map(|host| self.fleet.sharing_classes(host, epoch, selection.rate, vm_counts.clone()));
        let answers = join_all(answers).await.into_iter();
        let ranges = answers.map(|answer| answer.map_err(NodeAbsence::RequestFailed)).collect();

        let clock = self.clone();
        let planning = tokio::task::spawn_blocking(move || {
            let samples = selection.add_sharing(&mut view.snapshot, ranges, rand::random());
            let gathering_ms = ended_at.elapsed().as_millis();
            if let Some(storm) = clock.storms.record(reads, &mut view)? {
                tracing::info!(epoch, seconds = storm.age.as_secs(), "a storm has ended");
                clock.outcomes.measure_storm(&storm)?;
            }
            if let Purpose::Planning { .. } = purpose {
                let moves = clock.planning.plan_epoch(epoch, generation, view, samples)?;
                let total_ms = ended_at.elapsed().as_millis();
                tracing::info!(epoch, moves, gathering_ms, total_ms, "measured and planned");
                clock.planned.send_replace(epoch);
            }
            Ok(())
        });
        planning.await?
    }
}

type Answers = HashMap<PeerId, Result<Option<EpochReport>, RequestError>>;

fn close(epoch: OpenEpoch, ended_at: Instant, answers: &Answers) -> ClosedEpoch {
    let members = epoch.members.into_iter().map(|(host, node)| {
        let report = match answers.get(&node) {
            Some(Ok(Some(report))) => Ok(report.clone()),
            Some(Ok(None)) => Err(NodeAbsence::OutOfStep),
            Some(Err(RequestError::Unreachable | RequestError::Closed)) | None => {
                Err(NodeAbsence::Silent)
            }
            Some(Err(error)) => Err(NodeAbsence::RequestFailed(error.clone())),
        };
        EpochMember { host, node, report }
    });
    ClosedEpoch {
        number: epoch.number,
        length: ended_at - epoch.opened_at,
        ended_at,
        members: members.collect(),
    }
}
