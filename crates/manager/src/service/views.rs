//! Turns stored records into the types that the API serves.

use model::Sentence;

use crate::api;
use crate::executor::{ExecutorHandle, StepActivity};
use crate::records::{
    DatastoreOutcome, EpochSaving, OrphanRecord, OrphanedImage, PlanRecord, QuotaOutcome,
    SampleSummary, StepId, StepRecord, StepState,
};

/// Gives a sentence and its code for two fields that stand side by side.
pub(super) fn split(sentence: Option<Sentence>) -> (Option<String>, Option<model::Code>) {
    sentence.map(|sentence| (sentence.text, sentence.code)).unzip()
}

/// The executor adds what the open steps are doing.
pub(super) fn plan(mut record: PlanRecord, executor: &ExecutorHandle) -> api::Plan {
    let steps = std::mem::take(&mut record.steps).into_iter().map(|record_of_step| {
        let activity = executor.activity(&record, &record_of_step);
        step(record_of_step, activity)
    });
    api::Plan {
        steps: steps.collect(),
        id: record.id,
        epoch: record.epoch,
        state: record.state,
        made_at: record.made_at,
        expires_at: record.expires_at,
        decided_by: record.decided_by,
        cancelled_by: record.cancelled_by,
        planned: record.plan,
        measured: record.epoch_saving.map(measured_epoch),
        measured_storm: record.storm_saving,
        measured_datastores: record
            .datastore_outcomes
            .into_iter()
            .map(measured_datastore)
            .collect(),
        measured_quotas: record.quota_outcome.map(measured_quotas),
    }
}

fn step(step: StepRecord, activity: StepActivity) -> api::Step {
    let ordinal = |number| StepId { number, ..step.id }.ordinal();
    let (detail, detail_code) = split(step.detail);
    let (waits_for, waits_for_code) = split(activity.waits_for.as_ref().map(Sentence::of));
    api::Step {
        number: step.id.ordinal(),
        action: step.action,
        after: step.after.into_iter().map(ordinal).collect(),
        state: step.state,
        detail,
        detail_code,
        started_at: step.started_at,
        ended_at: step.ended_at,
        progress: activity.progress,
        waits_for,
        waits_for_code,
        times_out_in_seconds: activity.times_out_in.map(|left| left.as_secs()),
    }
}

pub(super) fn plan_summary(record: PlanRecord) -> api::PlanSummary {
    let plan = &record.plan;
    api::PlanSummary {
        id: record.id,
        state: record.state,
        made_at: record.made_at,
        step_count: record.steps.len(),
        steps_done: record.steps_in(StepState::Done).count(),
        fetched_bytes_per_epoch: plan.fetched_bytes_per_epoch,
        saved_bytes_per_epoch: plan.saved_bytes_per_epoch,
        moved_bytes: plan.moved_bytes,
        measured: record.epoch_saving.map(measured_epoch),
        measured_storm: record.storm_saving,
        storm_saving: plan.main_storm().map(|storm| api::StormSaving {
            saved_bytes: storm.saved_bytes,
            later_bytes: storm.later_bytes,
        }),
        decided_by: record.decided_by,
    }
}

pub(super) fn nothing_to_approve(epoch: u64, planned: model::Plan) -> api::Proposal {
    api::Proposal::NothingToApprove(Box::new(api::SettledEpoch { id: (), epoch, planned }))
}

fn measured_epoch(EpochSaving { before_bytes, after_bytes }: EpochSaving) -> api::MeasuredEpoch {
    api::MeasuredEpoch { before_bytes, after_bytes }
}

fn measured_datastore(outcome: DatastoreOutcome) -> api::MeasuredDatastore {
    let DatastoreOutcome { name, key, before, after } = outcome;
    api::MeasuredDatastore { name, key: key.0, before, after }
}

fn measured_quotas(outcome: QuotaOutcome) -> api::MeasuredQuotas {
    let QuotaOutcome { ended_at, latency_ms, undone } = outcome;
    api::MeasuredQuotas { ended_at, latency_ms, undone }
}

pub(super) fn samples(summary: &SampleSummary) -> api::VmSamples {
    let (left_out, left_out_code) = split(summary.why_left_out());
    api::VmSamples {
        one_in: summary.one_in,
        read_bytes: summary.read_bytes,
        fresh_percent: summary.fresh_percent,
        dropped_samples: summary.dropped_samples,
        damaged_frames: summary.damaged_frames,
        left_out,
        left_out_code,
    }
}

pub(super) fn old_image(OrphanRecord { id, plan, kept_at, orphan }: OrphanRecord) -> api::OldImage {
    let OrphanedImage { kind, disk, datastore, host, image, size_bytes } = orphan;
    api::OldImage {
        id,
        plan,
        kept_at,
        kind,
        disk,
        datastore,
        host,
        image,
        size_bytes,
        outcome: None,
        outcome_code: None,
    }
}
