//! What the commands with short results print, and their remarks on standard error.

use std::net::SocketAddr;
use std::path::Path;

use jiff::tz::TimeZone;
use model::document::DocumentError;
use model::inventory::Enrolment;
use model::text::{count, list, printable, shell_word, span};
use model::{Bytes, HostName, LoadModel, VmName};

use super::page::Page;
use crate::api::{Attach, Attached, Detach, Detached, Drain, Plan, Prepare, User};

// Plans.

pub(crate) const WAITING_FOR_EPOCH: &str = "Waiting for the epoch to end.";
pub(crate) const HOLDS_LIFTED: &str = "The holds are lifted.";

pub(crate) fn approved(id: i64) -> String {
    format!("Plan {id} is running: `kindred history {id}` shows how far it is.")
}

pub(crate) fn rejected(id: i64) -> String {
    format!(
        "Plan {id} is rejected. Its moves are not offered again for moves.retry_seconds, an hour by default, or until `kindred retry`."
    )
}

pub(crate) fn cancelled(id: i64) -> String {
    format!(
        "Plan {id} is stopping. A move that is all but made still ends; `kindred history {id}` shows each."
    )
}

pub(crate) fn drained(call: &Drain) -> String {
    let name = printable(&call.name);
    if !call.drained {
        return format!("{name} is in use again.");
    }
    let word = shell_word(&call.name);
    let flag = if call.is_datastore { " --datastore" } else { "" };
    format!("No further move to {name} starts until `kindred drain {word}{flag} --undo`.")
}

/// For a drain or a retry that has found an approved plan in its way.
pub(crate) fn plan_still_open(plan: &Plan) -> String {
    let is_cancelled = plan.cancelled_by.is_some();
    let state = if is_cancelled { "is cancelled, and has yet to end" } else { "is approved" };
    format!("The plan below {state}. Anything further is planned once it has ended.")
}

pub(crate) fn plan_preempted(id: i64) -> String {
    format!(
        "Plan {id} was approved, and has ended early. Any of its steps that are still wanted need approval again."
    )
}

// The cluster and its users.

pub(crate) fn created(page: &mut Page, config: &Path) {
    page.line(format!("Created a cluster. Its settings are in {}.", config.display()));
    page.line(
        "Start the manager with `systemctl start kindred` or `kindred serve`, then add each host with `kindred token`.",
    );
}

pub(crate) fn join_token_made(minutes: u64, address: SocketAddr) -> String {
    format!(
        "On one host, within {minutes} min, run `kindred-node join TOKEN`. It will connect to {address}."
    )
}

pub(crate) fn revoked(page: &mut Page, host: &HostName) {
    page.line(format!(
        "{host} is out of the cluster, and needs a new token to come back. Its VMs run on."
    ));
    page.line(
        "Its key to a kindred-store, and its libvirt's access to other hosts, are yours to remove.",
    );
}

pub(crate) fn backed_up(page: &mut Page, file: &Path, size: Bytes, damaged_rows: usize) {
    let file = file.display();
    page.line(format!("Wrote {file} ({size}). It holds the manager's key, so keep it secret."));
    if damaged_rows > 0 {
        let rows = count(damaged_rows, "damaged row");
        page.paragraph([format!(
            "The state has {rows}, which the backup has set aside. Check the manager's disk."
        )]);
    }
}

pub(crate) fn saved_config_invalid(error: &DocumentError) -> String {
    format!("The saved kindred.toml has a mistake: {error}")
}

pub(crate) fn restored(page: &mut Page, dir: &Path, hosts: &[HostName], users: &[String]) {
    page.line(format!(
        "Restored a cluster of {} into {}. Start it with `kindred serve`, at the address that it had.",
        count(hosts.len(), "host"),
        dir.display()
    ));
    if !hosts.is_empty() {
        let hosts = list(hosts, 20);
        page.paragraph([format!(
            "It admits {hosts}. Revoke again any that was revoked since the backup."
        )]);
    }
    if !users.is_empty() {
        let users = list(users, 20);
        page.paragraph([format!(
            "Its users are {users}. Remove again any that was removed since."
        )]);
    }
}

pub(crate) fn users(page: &mut Page, users: &[User]) {
    let rows = users.iter().map(|user| {
        let added = user.added_at.to_zoned(TimeZone::system()).strftime("%F").to_string();
        [user.name.clone(), user.role.to_string(), added]
    });
    page.table(["USER", "ROLE", "ADDED"], rows);
    if users.is_empty() {
        page.paragraph(["There are none. `kindred user add NAME` adds one."]);
    }
}

pub(crate) fn user_token_made(dashboard: Option<&str>) -> String {
    match dashboard {
        Some(url) => format!("Sign in with this token at {url}. It is not shown again."),
        None => "This token is not shown again. No dashboard is up now; `kindred doctor` says why."
            .to_owned(),
    }
}

pub(crate) fn user_removed(name: &str) -> String {
    format!("The token of {name} no longer works.")
}

// A VM's devices.

pub(crate) fn enrolled(vm: &VmName, outcome: Enrolment) -> String {
    match outcome {
        Enrolment::AlreadyEnrolled => format!("{vm} has its channel already."),
        Enrolment::Enrolled => {
            format!("{vm} has its channel. It reports once kindred-guest runs inside it.")
        }
        Enrolment::AtNextStart => format!(
            "{vm} gets its channel when it is next shut down and started: none could be plugged in live."
        ),
    }
}

fn when(needs_restart: bool) -> &'static str {
    if needs_restart { "once it has been shut down and started" } else { "from its next start" }
}

pub(crate) fn attached(Attach { vm, disk, .. }: &Attach, result: &Attached) -> String {
    let when = when(result.needs_restart);
    format!("{vm} reads {disk} through the cache, as the image {}, {when}.", result.image)
}

pub(crate) fn detached(Detach { vm, disk, .. }: &Detach, result: &Detached) -> String {
    format!("{vm} reads {disk} from its own source again {}.", when(result.needs_restart))
}

pub(crate) fn prepared(Prepare { vm, host }: &Prepare) -> String {
    format!("The cache on {host} offers the disks of {vm} for the next ten minutes.")
}

/// The template of the progress bar for a comparison.
pub(crate) const COMPARISON_BAR: &str = "{bar:30.cyan/blue} {bytes} of {total_bytes}";

pub(crate) fn comparing(total: Bytes) -> String {
    format!(
        "The disk and the image may be two copies, so all {total} are compared. Nothing changes until then."
    )
}

// Commands that need no manager.

pub(crate) fn host_read(host: &HostName, vms: usize) -> String {
    format!("{host}: {}.", count(vms, "VM"))
}

pub(crate) fn sampling(image: &std::path::Path, number: usize, count: usize) -> String {
    format!("[{number}/{count}] Sampling {}.", model::text::printable(&image.to_string_lossy()))
}

pub(crate) fn writing_scratch_file(size: Bytes) -> String {
    format!("Writing a scratch file of {size}.")
}

pub(crate) fn calibrating(workloads: usize, seconds: f64) -> String {
    format!("Running {workloads} workloads, for about {}.", span(seconds))
}

pub(crate) fn calibrated(page: &mut Page, model: LoadModel, median_error: f64) {
    let LoadModel { k1, k2, k3, k4, k5 } = model;
    let percent = 100.0 * median_error;
    page.line(format!(
        "# For kindred.toml. Half of the workloads are within {percent:.0}% of this model."
    ));
    page.line("[policy.load_model]");
    for (constant, number) in [k1, k2, k3, k4, k5].into_iter().zip(1..) {
        page.line(format!("k{number} = {constant:.3}"));
    }
}
