//! `kindred plan`.

use std::fmt::Display;
use std::path::PathBuf;

use anyhow::{Context, Result};
use jiff::Timestamp;
use model::text::{count, list, milliseconds, span};
use model::{Algorithm, Bytes, Plan, Service, Snapshot};

use super::read_input;
use crate::control::{Call, call};
use crate::home::Home;
use crate::terminal::{Output, Page, between, is_negligible, share};
use crate::views::{PlanState, Proposal};

const MAX_STORMS_SHOWN: usize = 10;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    source: Source,
    /// Plan the snapshot by "search", or by the thesis's greedy "smio", whatever its policy says
    #[arg(long, value_name = "NAME", requires = "snapshot")]
    algorithm: Option<Algorithm>,
    /// First wait for the next epoch to end
    #[arg(long, conflicts_with = "snapshot")]
    wait: bool,
}

#[derive(clap::Args)]
pub(super) struct Source {
    /// Use this JSON or TOML snapshot, and no manager; - reads standard input
    #[arg(long, value_name = "FILE")]
    snapshot: Option<PathBuf>,
}

impl Source {
    pub(super) fn saved(&self) -> Result<Option<Snapshot>> {
        self.snapshot.as_ref().map(|path| read_input(path, Snapshot::read)).transpose()
    }
}

pub(super) fn run(options: Options, home: &Home, output: Output) -> Result<()> {
    if let Some(mut snapshot) = options.source.saved()? {
        snapshot.policy.algorithm = options.algorithm.unwrap_or(snapshot.policy.algorithm);
        return show_offline(&snapshot, output);
    }
    if options.wait {
        program::remark("Waiting for the epoch to end.");
        call::<()>(home, Call::AwaitEpoch)?;
    }
    show(&call(home, Call::Proposal)?, output)
}

pub(super) fn checked_plan(snapshot: &Snapshot) -> Result<Plan> {
    planner::plan(snapshot).context("the checker refused the plan, which is a fault in Kindred")
}

pub(super) fn show_offline(snapshot: &Snapshot, output: Output) -> Result<()> {
    let plan = checked_plan(snapshot)?;
    let is_estimated = snapshot.measurement.iter().any(|measurement| measurement.estimated);
    let title = if is_estimated { "Estimated plan" } else { "Plan" };
    output.show(&plan, |page| describe(page, title, &plan))
}

pub(super) fn show(proposal: &Proposal, output: Output) -> Result<()> {
    output.show(proposal, |page| match proposal {
        Proposal::Settled { epoch, plan, .. } => describe(page, &format!("Epoch {epoch}"), plan),
        Proposal::Offered(record) => {
            let (id, time_left) = (record.id, between(Timestamp::now(), record.expires_at));
            describe(page, &format!("Plan {id}"), &record.plan);
            page.paragraph([match record.state {
                PlanState::Running => {
                    format!("It {}", super::status::course(record))
                }
                _ => format!(
                    "Nothing moves until `kindred approve {id}`. The plan expires in {time_left}."
                ),
            }]);
        }
    })
}

pub(super) fn unmet_lines(plan: &Plan) -> impl Iterator<Item = String> {
    plan.unmet.iter().map(|unmet| format!("Unmet: {} {}.", unmet.subject, unmet.reason))
}

/// "web3: h2 → h1".
pub(super) fn route(what: &impl Display, from: Option<&impl Display>, to: &impl Display) -> String {
    format!("{what}: {} → {to}", from.map_or("(new)".to_owned(), ToString::to_string))
}

/// Each step's route and reason, in the order of the steps.
pub(crate) fn routes(plan: &Plan) -> impl Iterator<Item = (String, &str)> {
    let vms = plan
        .moves
        .iter()
        .map(|step| (route(&step.vm, step.from.as_ref(), &step.to), &*step.reason));
    vms.chain(
        plan.disk_moves
            .iter()
            .map(|step| (route(&step.disk, step.from.as_ref(), &step.to), &*step.reason)),
    )
    .chain(plan.quota_changes.iter().map(|change| {
        let [from, to] = [change.from, change.to]
            .map(|quota| quota.map_or("no quota".to_owned(), |quota| quota.to_string()));
        (route(&change.vm, Some(&from), &to), &*change.reason)
    }))
}

/// "2 moves", or "2 changes of quota". No plan has both.
pub(super) fn steps(plan: &Plan) -> String {
    match plan.quota_changes.len() {
        0 => count(plan.step_count(), "move"),
        changes => format!("{} of quota", count(changes, "change")),
    }
}

/// "420 IOPS, 75% reads, 12 ms to read, 14 ms to write".
pub(super) fn service(service: &Service) -> String {
    let Service { ios_per_second, read_percent, read_latency_ms, write_latency_ms } = *service;
    let latencies = [(read_latency_ms, "read"), (write_latency_ms, "write")]
        .into_iter()
        .filter(|(latency, _)| *latency > 0.0);
    let latencies: String =
        latencies.map(|(latency, verb)| format!(", {} to {verb}", milliseconds(latency))).collect();
    if ios_per_second > 0.0 {
        format!("{ios_per_second:.0} IOPS, {read_percent:.0}% reads{latencies}")
    } else {
        "idle".to_owned()
    }
}

fn describe_datastores(page: &mut Page, plan: &Plan) {
    let rows = plan.datastores.iter().map(|change| {
        let ([used, then_used], [carried, then_carried]) = (change.used_bytes, change.bandwidth);
        [
            change.name.to_string(),
            format!("{used} → {then_used}"),
            if (carried + then_carried).is_zero() {
                String::new()
            } else {
                format!("{carried}/s → {then_carried}/s")
            },
            change.latency_ms.map(|both| both.map(milliseconds).join(" → ")).unwrap_or_default(),
            change.forecast.as_ref().map(|forecast| service(&forecast.service)).unwrap_or_default(),
        ]
    });
    page.table(
        ["DATASTORE", "HOLDS", "CARRIES", "PEAK LATENCY", "FORECAST WHERE DISKS MEET"],
        rows,
    );
    page.paragraph(plan.datastores.iter().filter_map(|change| {
        Some(format!(
            "Warning: on {}, {}.",
            change.name,
            change.forecast.as_ref()?.warning.as_ref()?
        ))
    }));
}

pub(super) fn predicted_saving(plan: &Plan) -> String {
    share(plan.saved_bytes_per_epoch, plan.fetched_bytes_per_epoch)
}

/// `None` unless the plan saves on a storm.
pub(super) fn predicted_storm_saving(plan: &Plan) -> Option<String> {
    plan.main_storm().map(|storm| share(storm.saved_bytes, storm.later_bytes + storm.saved_bytes))
}

fn describe_storms(page: &mut Page, plan: &Plan) {
    let rows = plan.storms.iter().take(MAX_STORMS_SHOWN).map(|storm| {
        let if_moved = |bytes: Bytes| match plan.moves.is_empty() {
            true => String::new(),
            false => bytes.to_string(),
        };
        [
            list(&storm.vms, 3),
            format!("{} times, every {}", storm.times_seen, span(storm.every_seconds as f64)),
            storm.read_bytes.to_string(),
            storm.fetched_bytes.to_string(),
            if_moved(storm.next_bytes),
            if_moved(storm.later_bytes),
        ]
    });
    page.table(["STORM OF", "SEEN", "READS", "FETCHES", "NEXT, WITH THE PLAN", "LATER"], rows);
    let hidden = plan.storms.len().saturating_sub(MAX_STORMS_SHOWN);
    page.paragraph((hidden > 0).then(|| format!("--json has {}.", count(hidden, "further storm"))));
}

/// "2 moves. Saves 7.1 GiB (38%) of storage reads per epoch, copies 8 GiB once."
pub(crate) fn headline(plan: &Plan) -> String {
    let (moves, copied) = (steps(plan), plan.moved_bytes);
    match plan.step_count() {
        0 => "no moves.".to_owned(),
        _ if !plan.quota_changes.is_empty() => format!("{moves}."),
        _ if let Some(saving) = predicted_storm_saving(plan) => {
            let steady = match is_negligible(plan.saved_bytes_per_epoch) {
                true => String::new(),
                false => format!(" and {} per epoch", predicted_saving(plan)),
            };
            format!(
                "{moves}. Saves {saving} of storage reads per storm{steady}, copies {copied} once."
            )
        }
        _ if plan.saved_bytes_per_epoch.is_zero() => format!("{moves}. Copies {copied} once."),
        _ => format!(
            "{moves}. Saves {} of storage reads per epoch, copies {copied} once.",
            predicted_saving(plan)
        ),
    }
}

fn describe(page: &mut Page, title: &str, plan: &Plan) {
    page.line(format!("{title}: {}", headline(plan)));
    let is_idle = plan.main_storm().is_some() && is_negligible(plan.cold_saved_bytes);
    if !is_idle
        && !plan.cold_saved_bytes.is_zero()
        && plan.cold_fetched_bytes != plan.fetched_bytes_per_epoch
    {
        page.line(format!(
            "From cold caches, as after a boot, it saves {}.",
            share(plan.cold_saved_bytes, plan.cold_fetched_bytes)
        ));
    }
    page.paragraph(
        routes(plan)
            .zip(1..)
            .map(|((route, reason), number)| format!("{number:>3}. {route}, {reason}")),
    );
    describe_storms(page, plan);
    describe_datastores(page, plan);
    page.paragraph(plan.advice.iter().map(|step| {
        format!("Advice: {}, {}.", route(&step.disk, step.from.as_ref(), &step.to), step.reason)
    }));
    page.paragraph(unmet_lines(plan));
    page.paragraph(&plan.notes);
}
