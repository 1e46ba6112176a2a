//! The thesis's figures, as SVG.

use std::path::Path;

use anyhow::Result;
use model::Bytes;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::engine::{Comparison, TICK};

/// Okabe and Ito's colours, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(86, 180, 233),
    RGBColor(230, 159, 0),
    RGBColor(213, 94, 0),
];

type Chart<'a, 'p> = ChartContext<'a, SVGBackend<'p>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

struct Axes<'a> {
    title: String,
    names: [&'a str; 2],
    x: std::ops::Range<f64>,
    /// High enough to leave the legend room above the values.
    top: f64,
    label: &'a dyn Fn(&f64) -> String,
}

fn figure(path: &Path, axes: Axes, draw: impl FnOnce(&mut Chart) -> Result<()>) -> Result<()> {
    let area = SVGBackend::new(path, (680, 400)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut builder = ChartBuilder::on(&area);
    builder
        .caption(format!("{} (simulated)", axes.title), ("sans-serif", 20))
        .margin(12)
        .x_label_area_size(45)
        .y_label_area_size(60);
    let mut chart = builder.build_cartesian_2d(axes.x, 0.0..axes.top)?;
    let [x, y] = axes.names;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_desc(x)
        .y_desc(y)
        .x_label_formatter(axes.label)
        .draw()?;
    draw(&mut chart)?;
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .draw()?;
    Ok(area.present()?)
}

fn swatch(colour: RGBColor) -> impl Fn((i32, i32)) -> Rectangle<(i32, i32)> {
    move |(x, y)| Rectangle::new([(x, y - 5), (x + 16, y + 5)], colour.filled())
}

fn lines(path: &Path, axes: Axes, series: &[(&str, Vec<(f64, f64)>)]) -> Result<()> {
    figure(path, axes, |chart| {
        for ((name, points), colour) in series.iter().zip([COLOURS[0], COLOURS[3]]) {
            chart
                .draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?
                .label(*name)
                .legend(swatch(colour));
        }
        Ok(())
    })
}

fn gib(bytes: Bytes) -> f64 {
    bytes.get() as f64 / Bytes::gib(1).get() as f64
}

pub(super) fn traffic(path: &Path, comparisons: &[Comparison]) -> Result<()> {
    let bars = |case: &Comparison| -> Vec<(&str, f64)> {
        [("Kindred", &case.kindred)]
            .into_iter()
            .chain(case.others())
            .map(|(name, outcome)| (name, gib(case.traffic(outcome))))
            .collect()
    };
    let highest = comparisons.iter().flat_map(bars).map(|(_, height)| height).fold(0.0, f64::max);
    let label = |x: &f64| {
        comparisons
            .get(x.round() as usize)
            .filter(|_| (x - x.round()).abs() < 0.01)
            .map(|case| case.per_host.to_string())
            .unwrap_or_default()
    };
    let title = comparisons[0].workload.clone();
    let names = ["VMs per host", "Storage traffic after the first plan, GiB"];
    figure(
        path,
        Axes {
            title,
            names,
            x: -0.5..comparisons.len() as f64 - 0.5,
            top: 1.7 * highest,
            label: &label,
        },
        |chart| {
            for (place, colour) in COLOURS.into_iter().enumerate() {
                let left = |case: usize| case as f64 - 0.4 + 0.16 * place as f64;
                let bar = |(number, case)| {
                    Rectangle::new(
                        [(left(number), 0.0), (left(number) + 0.15, bars(case)[place].1)],
                        colour.filled(),
                    )
                };
                chart
                    .draw_series(comparisons.iter().enumerate().map(bar))?
                    .label(bars(&comparisons[0])[place].0)
                    .legend(swatch(colour));
            }
            Ok(())
        },
    )
}

pub(super) fn over_time(path: &Path, case: &Comparison) -> Result<()> {
    let series =
        [("Kindred", &case.kindred), ("First fit", &case.first_fit)].map(|(name, outcome)| {
            let point = |(tick, &bytes): (usize, _)| {
                (tick as f64 * f64::from(TICK) / 60.0, 1024.0 * gib(bytes) / f64::from(TICK))
            };
            (name, outcome.traffic.iter().enumerate().map(point).collect::<Vec<_>>())
        });
    let (end, highest) = series
        .iter()
        .flat_map(|(_, points)| points)
        .fold((0.0, 0.0), |(end, highest), &(x, y)| (x.max(end), y.max(highest)));
    lines(
        path,
        Axes {
            title: case.workload.clone(),
            names: ["Minutes", "Storage traffic, MiB/s"],
            x: 0.0..end,
            top: 1.3 * highest,
            label: &|x| format!("{x:.0}"),
        },
        &series,
    )
}

pub(super) fn sampling(path: &Path, series: &[(&str, Vec<(f64, f64)>)]) -> Result<()> {
    let label = |level: &f64| {
        if level.fract() == 0.0 { format!("1 in {}", level.exp2()) } else { String::new() }
    };
    let title = "Two VMs of one team".to_owned();
    lines(
        path,
        Axes {
            title,
            names: ["Sampling rate", "Similarity"],
            x: 0.0..6.2,
            top: 1.0,
            label: &label,
        },
        series,
    )
}
