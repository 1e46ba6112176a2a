//! Fits BASIL's K1 to K5 to measured latencies, by the paper's method.

use model::LoadModel;

use crate::figures::percentile;

/// A constant this large says that its figure makes no difference.
const NO_EFFECT: f64 = 1000.0;

/// Outstanding I/Os, KiB, read share and random share.
pub type Workload = [f64; 4];

/// The paper's 750.
pub fn grid() -> Vec<Workload> {
    let shares = [0.0, 0.25, 0.5, 0.75, 1.0];
    let mut grid = Vec::new();
    for outstanding in [4.0, 8.0, 16.0, 32.0, 64.0] {
        for kib in [8.0, 16.0, 32.0, 128.0, 256.0, 512.0] {
            grid.extend(
                shares
                    .iter()
                    .flat_map(|&read| shares.map(|random| [outstanding, kib, read, random])),
            );
        }
    }
    grid
}

/// Each pair of workloads that differ in one figure gives a value of its constant, and the median counts.
///
/// Where a figure hardly matters, noise throws those values to both infinities. So the median is taken of the slopes
/// that they stand for, which is the same thing elsewhere.
fn constant(latencies: &[(Workload, f64)], figure: usize) -> Option<f64> {
    let (min, max) = latencies.iter().fold((f64::MAX, 0.0_f64), |(min, max), (workload, _)| {
        (min.min(workload[figure]), max.max(workload[figure]))
    });
    let middle = (min + max) / 2.0;
    let pairs =
        latencies.iter().flat_map(|first| latencies.iter().map(move |second| (first, second)));
    let slopes = pairs.filter_map(|((a, first), (b, second))| {
        let is_pair = (0..4)
            .all(|other| if other == figure { a[other] < b[other] } else { a[other] == b[other] });
        let slope = (second - first) / (b[figure] - a[figure]);
        let at_middle = first + slope * (middle - a[figure]);
        is_pair.then(|| if at_middle > 0.0 { slope / at_middle } else { f64::MIN })
    });
    let slope = percentile(slopes, 50)?;
    let flat = NO_EFFECT * max;
    let constant = (1.0 / slope - middle).clamp(-flat, flat);
    Some(match figure {
        _ if slope > 0.0 => constant.max(0.0),
        // Only reads may make a workload cheaper.
        2 if slope < 0.0 => constant.min(-1.01),
        _ => flat,
    })
}

/// Each latency is in ms. Also returns the model's median error, as a share of the latency.
pub fn fit(latencies: &[(Workload, f64)]) -> Option<(LoadModel, f64)> {
    let [k1, k2, k3, k4] = [0, 1, 2, 3].map(|figure| constant(latencies, figure));
    let unscaled = LoadModel { k1: k1?, k2: k2?, k3: k3?, k4: k4?, k5: 1.0 };
    let (squares, products) =
        latencies.iter().fold((0.0, 0.0), |(squares, products), (workload, latency)| {
            let load = unscaled.latency_ms(*workload);
            (squares + load * load, products + load * latency)
        });
    let model = LoadModel { k5: squares / products, ..unscaled };
    let errors = latencies
        .iter()
        .map(|(workload, latency)| (model.latency_ms(*workload) / latency - 1.0).abs());
    Some((model, percentile(errors, 50)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fitted(latency: impl Fn(usize, Workload) -> f64) -> (LoadModel, f64) {
        fit(&grid()
            .into_iter()
            .enumerate()
            .map(|(n, workload)| (workload, latency(n, workload)))
            .collect::<Vec<_>>())
        .unwrap()
    }

    #[test]
    fn the_constants_of_a_device_come_back_whichever_of_reads_and_writes_is_dearer() {
        for (k3, k5) in [(0.4, 90.0), (-1.5, -90.0)] {
            let truth = LoadModel { k1: 2.0, k2: 50.0, k3, k4: 0.7, k5 };
            let (model, error) = fitted(|_, workload| truth.latency_ms(workload));
            let pairs = [
                (model.k1, 2.0),
                (model.k2, 50.0),
                (model.k3, k3),
                (model.k4, 0.7),
                (model.k5, k5),
            ];
            assert!(
                pairs.iter().all(|(found, wanted)| (found / wanted - 1.0).abs() < 1e-6)
                    && error < 1e-6,
                "{model:?}"
            );
        }
    }

    #[test]
    fn a_figure_that_makes_no_difference_gets_none_from_noise() {
        let noise = |n: usize| 1.0 + (n * n * 7919 % 101) as f64 / 1000.0;
        let (model, error) =
            fitted(|n, [outstanding, kib, ..]| outstanding * (20.0 + kib) * noise(n));
        assert!(model.k3.abs() > 20.0 && model.k4 > 20.0 && error < 0.05, "{model:?}");
    }
}
