//! The errors of calls, commands, kindred.toml and the database's file.

use std::fmt::{Display, Formatter, Result};

use model::text::{list, shell_word};
use protocol::peer::RequestError;

use super::advice;
use crate::api::Error;
use crate::reasons::{
    CalibrationObstacle, CommandError, ConfigMistake, FileDamage, FileDamageKind, InputError,
    NameKind, UnknownName,
};
use crate::records::PlanState;

pub(super) const RESTORE_ADVICE: &str = "stop the manager, move its folder aside and run `kindred restore FILE`. \
    With no backup, run `kindred init` and join the hosts again";

/// VMs of one name are told apart by their UUIDs, which follow in brackets.
fn namesakes(unknown: &UnknownName) -> impl Iterator<Item = &String> {
    let start = format!("{} (", unknown.name);
    unknown.known.iter().filter(move |known| known.starts_with(&start))
}

impl Display for Error {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::InvalidPlanNumber(given) => {
                write!(f, "\"{given:.40}\" is not the number of a plan")
            }
            Self::UnknownParameter { given, known } => {
                write!(f, "unknown parameter \"{given:.40}\"; this route takes \"{known}\"")
            }
            Self::ParameterOutOfRange { name, range } => {
                write!(f, "{name} must be a whole number from {} to {}", range.start(), range.end())
            }
            Self::CallTooLong => write!(f, "the call is past the limit of 64 KiB"),
            Self::OtherRelease => {
                write!(f, "the manager runs another release of Kindred; restart it")
            }
            Self::NoToken => {
                write!(
                    f,
                    "this needs a valid token; `kindred user add NAME` on the manager makes one"
                )
            }
            Self::CrossSite => write!(f, "another site may not ask this"),
            Self::NotAnApprover(user) => {
                write!(f, "{user} is a viewer, and only an approver may decide")
            }
            Self::OtherLocalUser => write!(f, "only root and the manager's user may do this"),
            Self::NoSuchRoute => write!(f, "no such route; /api/v1/openapi.json lists them"),
            Self::WrongMethod => write!(
                f,
                "this route takes another method: POST to decide on a plan, and GET for all else"
            ),
            Self::NoSuchPlan(id) => {
                write!(f, "there is no plan {id}; `kindred plan` shows the one that waits")
            }
            Self::NoSuchImage(id) => {
                write!(f, "there is no old image {id}; `kindred clean` lists them")
            }
            Self::UnknownName(kind, unknown) if namesakes(unknown).count() > 1 => {
                let choices = list(namesakes(unknown).map(|name| format!("\"{name}\"")), 12);
                write!(
                    f,
                    "more than one {kind} is named \"{}\"; choose from {choices}",
                    unknown.name
                )
            }
            Self::UnknownName(kind, unknown) => {
                let caveat = match kind {
                    NameKind::VmWithHostsOffline => " (some hosts are offline)",
                    _ => "",
                };
                write!(f, "unknown {kind} \"{}\"{caveat}; {}", unknown.name, advice(unknown))
            }
            Self::NoEpochYet { epoch_seconds } => write!(
                f,
                "no epoch has ended yet. One takes {epoch_seconds} s once a node runs; `kindred plan --wait` waits for it"
            ),
            Self::PlanNotWaiting { id, state, supersession } => {
                let cause = supersession.as_ref().map(|cause| format!(" ({cause})"));
                write!(
                    f,
                    "plan {id} no longer waits: its state is {state}{}. `kindred plan` shows what is current",
                    cause.unwrap_or_default()
                )
            }
            Self::PlanNotRunning { id, state } => {
                let is_pending = *state == PlanState::Pending;
                let advice = if is_pending { ". `kindred reject` turns it down" } else { "" };
                write!(f, "plan {id} is not running: its state is {state}{advice}")
            }
            Self::NoHostJoined => {
                write!(f, "no host has joined; `kindred token` makes a token for one")
            }
            Self::NoNodeRunning => {
                write!(f, "no node is running; start `kindred-node serve` on the hosts")
            }
            Self::VmNotCached(vm) => write!(f, "{vm} has no disk behind the cache"),
            Self::HostLacksNeeds { host, needs } => write!(f, "{host} lacks {}", list(needs, 3)),
            Self::HostFailed { vm, host, error: RequestError::Unreachable } => {
                write!(
                    f,
                    "{vm}: the node on {host} does not answer; `kindred doctor` says what to do"
                )
            }
            Self::HostFailed { vm, host, error } => write!(f, "{vm} on {host}: {error}"),
            Self::StateDamaged(damage) => damage.fmt(f),
            Self::SnapshotDamaged(id) => write!(f, "the snapshot of plan {id} was damaged"),
            Self::Internal(error) => write!(f, "{error:#}"),
        }
    }
}

impl Display for NameKind {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(match self {
            Self::Host => "host",
            Self::Datastore => "datastore",
            Self::HostOrDatastore => "host or datastore",
            Self::Vm | Self::VmWithHostsOffline => "VM",
            Self::Disk => "disk",
            Self::User => "user",
        })
    }
}

impl Display for ConfigMistake {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::NotAWebAddress => {
                write!(
                    f,
                    "that is no web address; write one such as \"https://chat.example/hooks/KEY\""
                )
            }
            Self::NotAWindow(text) => write!(
                f,
                "\"{text:.60}\" is not a window; write \"22:00-06:00\" or \"Sat,Sun 00:00-24:00\""
            ),
            Self::NoHostInUri => {
                write!(f, "it must contain {{host}}, which stands for the target's name")
            }
            Self::LocationTaken(other) => write!(f, "it is that of {other} too"),
            Self::RelativeFolder => write!(f, "it must start with /"),
            Self::FolderWithoutNbd => {
                write!(f, "only a datastore with an nbd:// location takes a folder")
            }
        }
    }
}

impl Display for FileDamage {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        write!(f, "{} {}; {RESTORE_ADVICE}", self.path.display(), self.kind)
    }
}

impl Display for FileDamageKind {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Missing => write!(f, "is missing"),
            Self::Empty => write!(f, "is empty"),
            Self::Truncated { length } => write!(f, "is cut short, at {length} bytes"),
            Self::NotKindred => write!(f, "holds no state of Kindred"),
            Self::Corrupt(text) => write!(f, "is damaged ({text})"),
        }
    }
}

impl Display for InputError {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::Unreadable { path, error } => {
                write!(f, "cannot read {}: {error}", path.display())
            }
            Self::BackupExists(path) => {
                write!(f, "{} exists already; name a new file", path.display())
            }
            Self::BackupUnusable { path, error } => {
                write!(f, "cannot restore {}: {error:#}", path.display())
            }
            Self::RestoreOverCluster(dir) => write!(
                f,
                "{} holds a cluster already; stop its manager and move the folder aside, or name another with --dir",
                dir.display()
            ),
            Self::InvalidUserName { max_bytes } => {
                write!(
                    f,
                    "a user's name has up to {max_bytes} bytes of letters, digits and . - _ @"
                )
            }
            Self::UserExists(name) => {
                write!(
                    f,
                    "{name} has a token already; `kindred user remove {}` ends it",
                    shell_word(name)
                )
            }
            Self::RelativeSharedPath(path) => {
                write!(f, "--shared-path {} must start with /, as on the hosts", path.display())
            }
            Self::UriGivenTwice(uri) => write!(f, "{uri} is given twice"),
            Self::HostGivenTwice { uri, host } => {
                write!(f, "{uri} leads to {host} again; name each host once")
            }
            Self::VmExists(vm) => {
                write!(f, "there is a VM named {vm} already; give the new one another with --name")
            }
            Self::DiskExists(disk) => write!(f, "there is a disk named {disk} already"),
            Self::CannotCalibrate { folder, obstacle } => {
                write!(f, "cannot calibrate in {}: {obstacle}", folder.display())
            }
            Self::NeedsVmAndDisk => write!(
                f,
                "--image and --unchecked take one VM and one of its disks, as in `web1 vda`"
            ),
            Self::FreezingUnconfirmed => write!(
                f,
                "nothing was changed: with no terminal to ask on, pass --yes to freeze them, or --clones-only to leave them"
            ),
            Self::RefusedByManager(text) => f.write_str(text),
        }
    }
}

impl Display for CalibrationObstacle {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::TooSmall { min } => write!(f, "--size must be at least {min}"),
            Self::TooLarge { size, free } => {
                write!(f, "{size} is over half of the {free} that is free; lower --size")
            }
            Self::NoScratchFile(kind) => kind.fmt(f),
            Self::NoDirectIo => write!(f, "its file system has no direct I/O"),
        }
    }
}

impl Display for CommandError {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Self::NoCluster(dir) => write!(
                f,
                "{} holds no cluster; create one with `kindred init`, or name another folder with --dir",
                dir.display()
            ),
            Self::ClusterExists(dir) => {
                write!(f, "{} holds a cluster already; run it with `kindred serve`", dir.display())
            }
            Self::ManagerAlreadyRuns(dir) => {
                write!(f, "a manager already runs on {}", dir.display())
            }
            Self::ManagerNotRunning => {
                write!(f, "the manager is not running; start it with `kindred serve`")
            }
            Self::ManagerUnreachable { socket, error } => {
                write!(f, "cannot reach the manager at {}: {error}", socket.display())
            }
            Self::ManagerStopped => write!(f, "the manager stopped before it answered"),
            Self::FailedInManager(text) => f.write_str(text),
            Self::DoctorFoundFaults => write!(f, "the installation needs mending"),
            Self::ImagesKept => write!(f, "not every image was deleted"),
            Self::NoPlanApproved => write!(f, "none of the latest plans was approved"),
            Self::PlanNotApproved(id) => {
                write!(f, "plan {id} is not approved; `kindred approve {id}` runs and follows it")
            }
            Self::FreezingDeclined => {
                write!(f, "nothing was changed; --clones-only attaches the linked clones alone")
            }
            Self::DisksLeft => write!(f, "some disks are not as was asked"),
            Self::CacheChangeLost => write!(
                f,
                "lost sight of a change, which its node finishes by itself; give the command again for the rest"
            ),
            Self::PlanIncomplete(id) => {
                write!(f, "plan {id} was not carried out in full; `kindred history {id}` says why")
            }
            Self::NoHostFits { vm, cause } => {
                let vm = vm.as_ref().map_or("the new VM", |vm| vm.as_str());
                write!(f, "no host can take {vm}: {cause}")
            }
            Self::NoDatastoreFits { disk, cause } => {
                let disk = disk.as_ref().map_or("the new disk", |disk| disk.as_str());
                write!(f, "no datastore can take {disk}: {cause}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_of_two_vms_is_called_ambiguous() {
        let error = Error::unknown(NameKind::Vm, "twin", ["twin (1)", "twin (2)", "twine"]);
        assert_eq!(
            error.to_string(),
            r#"more than one VM is named "twin"; choose from "twin (1)" and "twin (2)""#
        );
    }
}
