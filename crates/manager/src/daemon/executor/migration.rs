//! One VM's move: order it, follow it, and settle it by what both hosts show.

use std::time::Duration;

use anyhow::Result;
use model::HostName;
use model::inventory::{Presence, Repair};
use protocol::network::RequestError;
use protocol::peer::{Command, Migration, Order, Response};
use tokio::time::{Instant, sleep};

use super::settlement::{Remedy, Verdict, judge};
use super::{Errand, Outcome, PATIENCE, RETRY_INTERVAL, WATCH_INTERVAL};
use crate::state::MigrationJob;
use crate::views::StepState;

/// libvirt's hosts notice within 30 s that the other has gone, and then clear up by themselves.
const GRACE_FOR_QEMU: Duration = Duration::from_secs(40);
const GRACE_FOR_DEFINITIONS: Duration = Duration::from_secs(3);
const MOST_REMEDIES: usize = 12;
const MOST_SENDINGS: usize = 3;

pub(super) async fn run(errand: Errand<'_>, job: &MigrationJob, is_new: bool) -> Result<Outcome> {
    let Errand { manager, id } = errand;
    let order = Order { id, vm: job.vm, uri: manager.config.migration_uri(&job.to) };
    let mut complaint = "the manager was interrupted".to_owned();
    // After a restart nothing is ordered: the check before the step is no longer fresh.
    for _ in (0..MOST_SENDINGS).filter(|_| is_new) {
        let sent = manager.hosts.ask(&job.from, Command::Migrate(order.clone())).await;
        complaint = sent.as_ref().map_or_else(
            |error| format!("the order did not reach {}: {error}", job.from),
            |_| format!("the node on {} was interrupted", job.from),
        );
        if matches!(sent, Ok(_) | Err(RequestError::Refused(_))) {
            break;
        }
    }
    let mut follower = Follower {
        errand,
        job,
        complaint,
        started: Instant::now(),
        stop: None,
        unsettled: None,
        remedies: 0,
    };
    let mut heard_at = Instant::now();
    loop {
        let cancellation = errand.cancellation()?;
        match follower.look(cancellation.clone()).await {
            Ok(Some(outcome)) => return Ok(outcome),
            Ok(None) => heard_at = Instant::now(),
            Err(host)
                if heard_at.elapsed()
                    > if cancellation.is_some() { GRACE_FOR_QEMU } else { PATIENCE } =>
            {
                return Ok(Outcome::new(
                    StepState::Failed,
                    format!("{host} is out of reach, so check with virsh where the VM runs"),
                ));
            }
            Err(host) => {
                errand.show(None, Some(format!("{host}, which is out of reach")));
                follower.unsettled = None;
                sleep(RETRY_INTERVAL).await;
            }
        }
        sleep(WATCH_INTERVAL).await;
    }
}

struct Follower<'a> {
    errand: Errand<'a>,
    job: &'a MigrationJob,
    /// What is said to have gone wrong, should the VM not arrive.
    complaint: String,
    started: Instant,
    /// Why the migration was aborted, and how the step ends if that leaves the VM as it was.
    stop: Option<(String, StepState)>,
    /// Since when.
    unsettled: Option<(Remedy, Instant)>,
    remedies: usize,
}

impl<'a> Follower<'a> {
    async fn ask(&self, host: &HostName, command: Command) -> Result<Response, RequestError> {
        self.errand.manager.hosts.ask(host, command).await
    }

    async fn watch(
        &self,
        host: &'a HostName,
    ) -> Result<(Migration, Option<Presence>), &'a HostName> {
        match self.ask(host, Command::Watch(self.errand.id, self.job.vm)).await {
            Ok(Response::Migration(state, presence)) => Ok((state, presence)),
            _ => Err(host),
        }
    }

    /// `None` while it is under way. An error names a host that does not answer.
    async fn look(
        &mut self,
        cancellation: Option<String>,
    ) -> Result<Option<Outcome>, &'a HostName> {
        let job = self.job;
        let (order, source) = self.watch(&job.from).await?;
        match order {
            Migration::Running(progress) => {
                self.errand.show(Some(progress), None);
                self.unsettled = None;
                let limit = self.errand.manager.config.migration_timeout();
                let timeout = (self.started.elapsed() > limit).then(|| {
                    (format!("it took longer than {} s", limit.as_secs()), StepState::Failed)
                });
                self.stop = cancellation.map(|cause| (cause, StepState::Skipped)).or(timeout);
                if self.stop.is_some() {
                    self.ask(&job.from, Command::Abort(job.vm)).await.ok();
                }
                return Ok(None);
            }
            Migration::Failed(reason) => self.complaint = reason,
            Migration::Finished => self.complaint = "libvirt reported success".to_owned(),
            Migration::Unknown => {}
        }
        Ok(match judge(job, source, self.watch(&job.to).await?.1) {
            Verdict::Arrived => Some(self.arrived().await),
            Verdict::Failed(finding) => {
                let is_as_before = source.is_some_and(|source| source.activity == job.activity);
                let (cause, state) = self
                    .stop
                    .take()
                    .filter(|_| is_as_before)
                    .unwrap_or((self.complaint.clone(), StepState::Failed));
                Some(Outcome::new(state, format!("{cause}; {finding}")))
            }
            Verdict::Unsettled(remedy) => self.put_right(remedy).await,
        })
    }

    /// Only once the same has been seen for a while, and never by more than one remedy at a time.
    async fn put_right(&mut self, remedy: Remedy) -> Option<Outcome> {
        let (job, (_, since)) = (
            self.job,
            *self.unsettled.insert(
                self.unsettled
                    .filter(|(same, _)| *same == remedy)
                    .unwrap_or((remedy, Instant::now())),
            ),
        );
        let (host, repair, grace) = match remedy {
            Remedy::DiscardOnSource => (&job.from, Some(Repair::Discard), GRACE_FOR_DEFINITIONS),
            Remedy::DiscardOnTarget => (&job.to, Some(Repair::Discard), GRACE_FOR_QEMU),
            Remedy::ResumeOnSource => (&job.from, Some(Repair::Resume), GRACE_FOR_DEFINITIONS),
            Remedy::UndefineOnSource => (&job.from, Some(Repair::Undefine), GRACE_FOR_DEFINITIONS),
            Remedy::UndefineOnTarget => (&job.to, Some(Repair::Undefine), GRACE_FOR_DEFINITIONS),
            Remedy::SaveOnTarget => (&job.to, None, GRACE_FOR_DEFINITIONS),
        };
        self.errand.show(None, Some(format!("libvirt on {host} to clear up")));
        if since.elapsed() < grace {
            return None;
        }
        tracing::warn!(vm = %job.vm, %host, ?remedy, "putting right what a migration has left");
        let repaired = async {
            let repair = match repair {
                Some(repair) => repair,
                None => match self.ask(&job.from, Command::Definition(job.vm)).await? {
                    Response::Definition(xml) => Repair::Define(xml),
                    _ => return Err(RequestError::Unexpected),
                },
            };
            self.ask(host, Command::Repair(job.vm, repair)).await
        };
        let refusal = match repaired.await {
            Err(RequestError::Refused(reason)) => Some(reason),
            _ => None,
        };
        (self.unsettled, self.remedies) = (None, self.remedies + usize::from(refusal.is_some()));
        refusal.filter(|_| self.remedies >= MOST_REMEDIES).map(|reason| {
            Outcome::new(
                StepState::Failed,
                format!("{}; what it left on {host} needs virsh: {reason}", self.complaint),
            )
        })
    }

    async fn arrived(&self) -> Outcome {
        let mut remark = None;
        for _ in (0..MOST_SENDINGS).filter(|_| self.job.autostart) {
            let refusal = self.ask(&self.job.to, Command::EnableAutostart(self.job.vm)).await.err();
            remark = refusal.map(|error| {
                format!("but run `virsh autostart` for it on {}: {error}", self.job.to)
            });
            if remark.is_none() {
                break;
            }
        }
        Outcome::new(StepState::Done, remark)
    }
}
