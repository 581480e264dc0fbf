//! Finding every mode that carries weight.

use super::Starts;
use super::modes::{self, Patience};
use crate::Result;
use crate::expr::{Panel, Registers};
use crate::integrate::Mode;
use crate::linalg::{add_scaled, dot};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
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
    let mut search = Search { model, prior, working, subjects, registers };
    let each = |starts: &dyn Fn(usize) -> Vec<Vec<f64>>| (0..subjects.len()).map(starts).collect::<Vec<_>>();
    let nothing = || vec![Vec::new(); subjects.len()];
    let hints = match starts {
        _ if dimension == 0 || model.code.is_linear => {
            return search.climb(&each(&|i| vec![mean(i)]), THOROUGH, nothing());
        }
        Starts::From(earlier) => {
            return search.climb(
                &each(&|i| locations(&earlier.integrals[subjects[i]].modes)),
                THOROUGH,
                nothing(),
            );
        }
        Starts::Everywhere(hints) => hints,
    };
    let own = |i: usize| vec![hints.map_or_else(|| mean(i), |hints| hints.column(subjects[i]).to_vec())];
    let first = search.climb(&each(&own), THOROUGH, nothing())?;
    let around = each(&|i| {
        let centre = first[i].first().map_or_else(|| mean(i), |mode| mode.location.clone());
        let mut rng = seed.branch("modes").child(subjects[i]).generator();
        hints.map(|_| mean(i)).into_iter().chain(star(&centre, prior, &mut rng)).collect()
    });
    let scouted = search.climb(&around, SCOUTING, first)?;
    search.climb(&each(&|i| locations(&scouted[i])), THOROUGH, nothing())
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

struct Search<'a> {
    model: &'a Model<'a>,
    prior: &'a Prior,
    working: &'a [f64],
    subjects: &'a [usize],
    registers: &'a mut Registers,
}

impl Search<'_> {
    /// Climbs from each subject's `starts`, and adds the distinct summits to those `known`.
    fn climb(
        &mut self,
        starts: &[Vec<Vec<f64>>],
        patience: Patience,
        known: Vec<Vec<Mode>>,
    ) -> Result<Vec<Vec<Mode>>> {
        let model = self.model;
        let lanes: Vec<(usize, &Vec<f64>)> = starts
            .iter()
            .enumerate()
            .flat_map(|(index, own)| own.iter().map(move |start| (index, start)))
            .collect();
        let (mut found, mut means) = (known.clone(), Lanes::default());
        for lanes in lanes.chunks(model.width()) {
            let panel =
                Panel::new(&model.table, lanes.iter().map(|&(index, _)| self.subjects[index]).collect());
            model.fill_variables(self.working, &panel.subjects, &mut means);
            let mut variables = means.clone();
            lanes.iter().enumerate().for_each(|(lane, (_, start))| variables.set_lane(lane, start));
            // The integration grows out from a mode, and reaches whatever lies this close to it.
            let is_known = |lane: usize, reached: &Mode| {
                let is_near = |mode: &Mode| mode.distance(&reached.location) < 16.0;
                let is_on_slope =
                    |mode: &Mode| (0.0..8.0).contains(&(mode.log_density - reached.log_density));
                known[lanes[lane].0].iter().any(|mode| is_on_slope(mode) && is_near(mode))
            };
            let modes = modes::find(
                model,
                self.prior,
                &panel,
                (&variables, &means),
                (patience, &is_known),
                self.registers,
            )?;
            for (lane, mode) in modes.into_iter().enumerate().filter(|(lane, mode)| !is_known(*lane, mode)) {
                found[lanes[lane].0].push(mode);
            }
        }
        Ok(found.into_iter().map(distinct).collect())
    }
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
