//! Passes each call of the API on to the part that answers it.

use super::Service;
use crate::api::*;
use crate::records::Actor;

/// Each entry is like a closure of the service, the call and the caller.
macro_rules! handlers {
    ($($call:ty => |$service:ident, $argument:pat_param, $by:pat_param| $body:expr;)+) => {$(
        impl Handle<$call> for Service {
            async fn handle(&self, $argument: $call, $by: &Actor) -> Result<<$call as Call>::Output, Error> {
                let $service = self;
                Ok($body)
            }
        }
    )+};
}

handlers! {
    GetStatus => |service, _, _| service.status.status().await?;
    GetDatastores => |service, _, _| service.datastores.datastores().await?;
    RunDoctor => |service, _, _| service.doctor.run().await?;
    GetDashboardUrl => |service, _, _| service.doctor.dashboard_url();
    GetUser => |service, _, by| service.user(by)?;

    GetSnapshot => |service, call, _| service.sharing.snapshot(call.codes)?;
    GetCurrentSnapshot => |service, _, _| SnapshotDocument(service.planning.current_snapshot().await?);
    GetPlanSnapshot => |service, GetPlanSnapshot(id), _| service.decisions.snapshot(id)?;
    AwaitEpoch => |service, _, _| service.epochs.wait_for_next().await?;
    GetSharing => |service, call, _| service.sharing.pairs(call.most)?;
    GetGroups => |service, _, _| service.sharing.heat_map().await?.groups.clone();
    GetHeatMap => |service, _, _| HeatMap::clone(&*service.sharing.heat_map().await?);
    GetTraffic => |service, call, _| service.datastores.traffic(call.minutes)?;

    GetProposal => |service, _, _| service.status.proposal().await?;
    GetPlan => |service, GetPlan(id), _| service.decisions.plan(id)?;
    GetHistory => |service, call, _| service.decisions.history(call.most)?;
    ListPlans => |service, call, _| service.decisions.summaries(call.most)?;
    Approve => |service, Approve(id), by| service.decisions.approve(id, by)?;
    Reject => |service, Reject(id), by| service.decisions.reject(id, by)?;
    Cancel => |service, Cancel(id), by| service.decisions.cancel(id, by)?;
    Retry => |service, Retry(id), by| service.planning.retry(id, by).await?;
    Drain => |service, call, by| service.planning.drain(&call, by).await?;

    Revoke => |service, Revoke(host), by| service.epochs.revoke(&host, by)?;
    Clean => |service, call, by| service.cleaner.clean(&call, by).await?;
    Enroll => |service, Enroll(vm), _| service.devices.enroll(&vm).await?;
    SurveyCache => |service, call, _| service.cache.survey(call).await?;
    SwitchDisk => |service, call, by| service.cache.switch(call, by).await;
    Attach => |service, call, _| service.devices.attach(call).await?;
    Detach => |service, call, _| service.devices.detach(call).await?;
    Prepare => |service, call, _| service.devices.prepare(&call).await?;
}

impl Service {
    fn user(&self, caller: &Actor) -> Result<User, Error> {
        let Actor::Http { user: name } = caller else { return Err(Error::NoToken) };
        let user = self.users.all()?.into_iter().find(|user| user.name == *name);
        user.map(User::from).ok_or(Error::NoToken)
    }
}
