//! Finding every mode that carries weight.

use super::Starts;
use crate::Result;
use crate::expr::{Panel, Registers};
use crate::linalg::{add_scaled, dot};
use crate::mixed::model::Model;
use crate::mixed::modes::{self, Mode, Patience};
use crate::mixed::prior::Prior;
use crate::runtime::{Generator, Seed};
use crate::simd::Lanes;
use rand::RngExt;
use rand_distr::StandardNormal;

/// How far from the first mode the search for others begins, in standard deviations of the prior.
const RADIUS: f64 = 3.5;

/// Modes with less than this log-share of the mass are dropped.
const NEGLIGIBLE: f64 = -16.0;

const MAX_MODES: usize = 6;

const THOROUGH: Patience = Patience { steps: 100, tolerance: 1e-6 };
const SCOUTING: Patience = Patience { steps: 25, tolerance: 1e-2 };

/// Each subject's modes, the heaviest first; none if its likelihood is nowhere finite.
pub fn modes(
    model: &Model,
    prior: &Prior,
    working: &[f64],
    subjects: &[usize],
    starts: Starts,
    seed: Seed,
    registers: &mut Registers,
) -> Result<Vec<Vec<Mode>>> {
    let dimension = model.layout.dimension;
    let mut means = Lanes::default();
    model.fill_variables(working, subjects, &mut means);
    let mean = |index: usize| means.lane(index)[..dimension].to_vec();
    let mut climb = |starts: Vec<Vec<Vec<f64>>>, patience| {
        climb(model, prior, working, subjects, starts, patience, registers)
    };
    let indices = 0..subjects.len();
    let hints = match starts {
        _ if dimension == 0 || model.is_linear => {
            return climb(indices.map(|i| vec![mean(i)]).collect(), THOROUGH);
        }
        Starts::From(earlier) => {
            return climb(
                subjects.iter().map(|&subject| locations(&earlier.integrals[subject].modes)).collect(),
                THOROUGH,
            );
        }
        Starts::Everywhere(hints) => hints,
    };
    let own = |i: usize| {
        hints.map(|hints| hints.column(subjects[i]).to_vec()).into_iter().chain([mean(i)]).collect()
    };
    let first = climb(indices.clone().map(own).collect(), SCOUTING)?;
    let around = |i: usize| {
        let centre = first[i].first().map_or_else(|| mean(i), |mode| mode.location.clone());
        let mut rng = seed.branch("modes").child(subjects[i]).generator();
        locations(&first[i]).into_iter().chain(star(&centre, prior, &mut rng)).collect()
    };
    let scouted = climb(indices.map(around).collect(), SCOUTING)?;
    climb(scouted.iter().map(|modes| locations(modes)).collect(), THOROUGH)
}

fn locations(modes: &[Mode]) -> Vec<Vec<f64>> {
    modes.iter().map(|mode| mode.location.clone()).collect()
}

/// Points on both sides of `centre` along random axes that are orthogonal under the prior.
fn star(centre: &[f64], prior: &Prior, rng: &mut Generator) -> Vec<Vec<f64>> {
    let (mut axes, mut points) = (Vec::<Vec<f64>>::new(), Vec::new());
    for _ in centre {
        let mut axis: Vec<f64> = centre.iter().map(|_| rng.sample(StandardNormal)).collect();
        for earlier in &axes {
            let overlap = dot(&axis, earlier);
            add_scaled(&mut axis, -overlap, earlier);
        }
        let length = dot(&axis, &axis).sqrt();
        axis.iter_mut().for_each(|x| *x /= length);
        let offset = prior.factor.apply(&axis);
        points.extend(
            [RADIUS, -RADIUS].map(|radius| centre.iter().zip(&offset).map(|(c, o)| c + radius * o).collect()),
        );
        axes.push(axis);
    }
    points
}

/// Climbs from each subject's `starts`, and keeps the distinct summits.
fn climb(
    model: &Model,
    prior: &Prior,
    working: &[f64],
    subjects: &[usize],
    starts: Vec<Vec<Vec<f64>>>,
    patience: Patience,
    registers: &mut Registers,
) -> Result<Vec<Vec<Mode>>> {
    let lanes: Vec<(usize, &Vec<f64>)> = starts
        .iter()
        .enumerate()
        .flat_map(|(index, own)| own.iter().map(move |start| (index, start)))
        .collect();
    let mut found: Vec<Vec<Mode>> = vec![Vec::new(); subjects.len()];
    let mut means = Lanes::default();
    for lanes in lanes.chunks(model.width()) {
        let panel = Panel::new(&model.table, lanes.iter().map(|&(index, _)| subjects[index]).collect());
        model.fill_variables(working, &panel.subjects, &mut means);
        let mut variables = means.clone();
        lanes.iter().enumerate().for_each(|(lane, (_, start))| variables.set_lane(lane, start));
        let modes = modes::find(model, prior, &panel, (&variables, &means), patience, registers)?;
        lanes.iter().zip(modes).for_each(|(&(index, _), mode)| found[index].push(mode));
    }
    Ok(found.into_iter().map(distinct).collect())
}

fn distinct(mut modes: Vec<Mode>) -> Vec<Mode> {
    modes.retain(|mode| mode.log_density.is_finite());
    modes.sort_by(|a, b| b.log_density.total_cmp(&a.log_density));
    let mut kept: Vec<Mode> = Vec::new();
    for mode in modes {
        let is_new = |other: &Mode| {
            other.distance(&mode.location) > 1.0 && mode.log_mass() > other.log_mass() + NEGLIGIBLE
        };
        if kept.len() < MAX_MODES && kept.iter().all(is_new) {
            kept.push(mode);
        }
    }
    kept.sort_by(|a, b| b.log_mass().total_cmp(&a.log_mass()));
    kept
}
