//! Changes to one VM's devices, which an operator asks for by name.

use anyhow::{Context, Result, bail, ensure};
use model::inventory::{Activity, Domain, Enrolment};
use model::text::suggest;
use model::{HostName, HostState, VmName};
use protocol::cache::SwitchResult;
use protocol::peer::{Attachment, Command, Response};

use super::Manager;
use super::survey::Survey;
use crate::BadInput;

/// The VM's host and domain as they are now, and the whole cluster.
async fn locate(manager: &Manager, name: &VmName) -> Result<(HostName, Domain, Survey)> {
    let survey = Survey::take(manager).await?;
    let Some((host, domain)) =
        survey.find(name).and_then(|(vm, domain)| Some((vm.host.clone()?, domain.clone())))
    else {
        let advice = suggest(name.as_str(), survey.snapshot.vms.iter().map(|vm| vm.name.as_str()));
        let any_offline = survey.snapshot.hosts.iter().any(|host| host.state == HostState::Offline);
        let caveat = if any_offline { " (some hosts are offline)" } else { "" };
        bail!(BadInput(format!("unknown VM \"{name}\"{caveat}; {advice}")));
    };
    Ok((host, domain, survey))
}

async fn ask(
    manager: &Manager,
    host: &HostName,
    vm: &VmName,
    request: Command,
) -> Result<Response> {
    manager.hosts.ask(host, request).await.with_context(|| format!("{vm} on {host}"))
}

pub(super) async fn enroll(manager: &Manager, vm: &VmName) -> Result<Enrolment> {
    let (host, domain, _) = locate(manager, vm).await?;
    let Response::Enrolled(enrolment) = ask(manager, &host, vm, Command::Enroll(domain.id)).await?
    else {
        bail!(protocol::network::RequestError::Unexpected)
    };
    Ok(enrolment)
}

/// Returns the image's name, and whether the VM runs.
pub(super) async fn attach(
    manager: &Manager,
    vm: &VmName,
    target: String,
    image: Option<String>,
    unchecked: bool,
) -> Result<SwitchResult<(String, bool)>> {
    let (host, domain, survey) = locate(manager, vm).await?;
    let others = survey
        .domains
        .iter()
        .filter(|other| other.id != domain.id)
        .flat_map(|other| &other.cached_disks);
    let taken = others
        .filter(|disk| !disk.read_only && disk.is_shareable != Some(true))
        .map(|disk| disk.image.clone())
        .collect();
    let request = Command::Attach(Attachment { vm: domain.id, target, image, taken, unchecked });
    match ask(manager, &host, vm, request).await? {
        Response::Attached(image) => {
            Ok(SwitchResult::Done((image, domain.activity != Activity::Stopped)))
        }
        Response::Comparing(compared) => Ok(SwitchResult::Comparing(compared)),
        _ => bail!(protocol::network::RequestError::Unexpected),
    }
}

/// Returns whether the VM runs.
pub(super) async fn detach(
    manager: &Manager,
    vm: &VmName,
    target: String,
    unchecked: bool,
) -> Result<SwitchResult<bool>> {
    let (host, domain, _) = locate(manager, vm).await?;
    match ask(manager, &host, vm, Command::Detach { vm: domain.id, target, unchecked }).await? {
        Response::Comparing(compared) => Ok(SwitchResult::Comparing(compared)),
        _ => Ok(SwitchResult::Done(domain.activity != Activity::Stopped)),
    }
}

pub(super) async fn prepare(manager: &Manager, vm: &VmName, target: &HostName) -> Result<()> {
    let (_, domain, survey) = locate(manager, vm).await?;
    let hosts = &survey.snapshot.hosts;
    let unknown =
        || crate::unknown("host", target.as_str(), hosts.iter().map(|host| host.name.as_str()));
    let provided = &hosts.iter().find(|host| host.name == *target).ok_or_else(unknown)?.provides;
    let offer = domain.offer().with_context(|| format!("{vm} has no disk behind the cache"))?;
    let lacking = model::text::list(domain.needs.iter().filter(|need| !provided.contains(need)), 3);
    ensure!(lacking.is_empty(), "{target} lacks {lacking}");
    ask(manager, target, vm, Command::Prepare { offer, needs: domain.needs }).await.map(drop)
}
