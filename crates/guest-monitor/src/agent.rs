//! The agent's loop: take blocks from the probe, collect their hashes, report at each interval.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use model::sampling::{Level, Method};
use model::{Block, Direction};
use protocol::guest::Report;
use protocol::sample_set::SampleSet;
use rustix::time::{ClockId, clock_gettime};

use crate::channel::Channel;
use crate::disk_counts::DiskCounters;
use crate::governor::Governor;
use crate::probe::Probe;
use crate::render;

const BUFFER_BYTES: u32 = 2 << 20;
/// The most that a hash table of 65,536 slots takes without growing.
const MAX_SAMPLES: usize = 57_344;
const IDLE_WAIT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Sample one block in N, a power of two
    #[arg(long, value_name = "N", default_value = "64")]
    one_in: Level,
    /// Choose blocks by "content", or "uniform" for every Nth, which understates sharing
    #[arg(long, value_name = "METHOD", default_value_t = Method::Content)]
    sampling: Method,
    /// Sample more thinly when hashing would take more than this share of one CPU
    #[arg(long, value_name = "PERCENT", default_value = "1", value_parser = parse_percent)]
    cpu_percent: f64,
    /// Seconds between reports
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=3600))]
    interval: u64,
    /// Report to this device instead of the channel named org.kindred.agent.0
    #[arg(long, value_name = "PATH")]
    channel: Option<PathBuf>,
}

fn parse_percent(text: &str) -> Result<f64> {
    let percent = text.parse()?;
    anyhow::ensure!((0.001..=100.0).contains(&percent), "choose from 0.001 to 100");
    Ok(percent)
}

pub(crate) fn run(options: &Options, stop: &AtomicBool) -> Result<()> {
    let mut probe = Probe::sampler(options.sampling, BUFFER_BYTES)?;
    let mut channel = Channel::new(options.channel.clone());
    if let Err(error) = channel.open() {
        program::remark(render::waiting_for_channel(&error));
        while channel.open().is_err() && !stop.load(Ordering::Relaxed) {
            std::thread::sleep(IDLE_WAIT);
        }
    }
    let mut rate = options.one_in;
    probe.set_rate(rate)?;
    probe.attach()?;
    program::remark(render::sampling(rate, options.sampling, options.interval));

    let mut governor = Governor::new(rate, options.cpu_percent / 100.0);
    let interval = Duration::from_secs(options.interval);
    let max_samples = channel.max_samples(interval).min(MAX_SAMPLES);
    let mut samples = SampleSet::new(options.sampling, rate, max_samples);
    let mut disks = DiskCounters::from_now_on();
    let mut accounted = Instant::now();
    let mut due = Instant::now() + interval;
    let mut discarded = 0;
    let mut losses_reported = 0;
    while !stop.load(Ordering::Relaxed) {
        let max_wait = if channel.is_idle() { IDLE_WAIT } else { channel.pause() };
        probe.wait(due.saturating_duration_since(Instant::now()).min(max_wait));
        let used = take_samples(&mut probe, &mut samples, rate)?;
        let now = Instant::now();
        let affordable = governor.account(now - accounted, used);
        accounted = now;
        samples.thin_to(affordable);
        if now >= due {
            due = now + interval;
            let finished = std::mem::replace(
                &mut samples,
                SampleSet::new(options.sampling, affordable, max_samples),
            );
            if channel.is_idle() {
                let losses = probe.dropped()? + discarded;
                let reports = finished.into_reports(losses - losses_reported);
                losses_reported = losses;
                let mut counts = disks.take(probe.seeks()?);
                // Only the first report carries the disks' counts.
                channel.queue(
                    reports.map(|report| Report { disks: std::mem::take(&mut counts), ..report }),
                )?;
            } else {
                // The host is not reading. If these were kept, they would be counted in a later epoch.
                discarded += finished.count() as u64;
            }
        }
        if samples.rate() != rate {
            rate = samples.rate();
            probe.set_rate(rate)?;
        }
        channel.flush();
    }
    Ok(())
}

/// Returns the CPU time that the samples took.
fn take_samples(probe: &mut Probe, samples: &mut SampleSet, rate: Level) -> Result<Duration> {
    let cpu_time =
        || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
    let before = cpu_time();
    let mut any = false;
    probe.drain(|event| {
        // The layout of `struct event` in sample.c.
        let Some((header, block)): Option<(&[u8], &Block)> = event.split_last_chunk() else {
            return Ok(());
        };
        let direction = if header.first() == Some(&0) { Direction::Read } else { Direction::Write };
        samples.add(block, direction, rate);
        any = true;
        Ok(())
    })?;
    Ok(if any { cpu_time().saturating_sub(before) } else { Duration::ZERO })
}
