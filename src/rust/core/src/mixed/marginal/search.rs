//! The search for every conditional mode of a subject that carries weight.
//!
//! The mode finder first runs from one start, or from the earlier modes. A wide search then makes rough runs
//! from points all around the mode found, and finishes those that reach a new mode.

use super::Starts;
use super::modes::{ModeOptions, ModeSearch};
use super::subject::ClassPass;
use crate::Result;
use crate::expr::{Panel, Registers};
use crate::integrate::Mode;
use crate::linalg::{add_scaled, dot};
use crate::mixed::model::Model;
use crate::mixed::parameters::Prior;
use crate::runtime::Generator;
use crate::simd::Lanes;
use rand::RngExt;
use rand_distr::StandardNormal;

/// How far from the first mode the search for others begins, in standard deviations of the prior.
const RADIUS: f64 = 3.5;

/// A mode far from the prior's mean is the likeliest to hide a better one. So if its squared distance is this
/// many standard deviations above the chi-squared mean, runs also start at [`FURTHER_RADII`] from the prior's
/// mean.
const OUTLYING: f64 = 3.0;
const FURTHER_RADII: [f64; 6] = [1.5, 2.5, 3.0, 3.5, 4.5, 5.5];

/// Modes with less than this log-share of the mass are dropped.
const NEGLIGIBLE: f64 = -16.0;

/// The most modes that are kept for one subject.
const MAX_MODES: usize = 6;

/// A run is dropped within this squared distance of a known mode, and this much log-density below that mode,
/// since the integration reaches such points anyway.
const REACHED_DISTANCE: f64 = 16.0;
const REACHED_DEPTH: f64 = 8.0;

/// Modes within this squared distance are one.
const SAME_MODE: f64 = 1.0;

/// For a mode that is kept, and for the runs of a wide search.
const THOROUGH: ModeOptions = ModeOptions { steps: 100, tolerance: 1e-6, is_rough: false };
const ROUGH: ModeOptions = ModeOptions { steps: 25, tolerance: 1e-2, is_rough: true };

/// Each subject's modes, the heaviest first; none if its likelihood is nowhere finite.
pub fn modes(pass: &ClassPass, subjects: &[usize], registers: &mut Registers) -> Result<Vec<Vec<Mode>>> {
    let ClassPass { model, prior, working, starts, seed, .. } = *pass;
    if subjects.is_empty() {
        return Ok(Vec::new());
    }
    // At the same parameters the nodes stay where they were, so that any difference is due to a change in the
    // model.
    let earlier = |subject: usize| pass.earlier(subject).map_or(&[][..], |integral| &integral.modes);
    if pass.is_repeat() && !model.is_gaussian() {
        return Ok(subjects.iter().map(|&subject| earlier(subject).to_vec()).collect());
    }
    let dimension = model.layout.dimension;
    let mut means = Lanes::default();
    model.fill_variables(working, subjects, &mut means);
    let mean = |index: usize| means.lane(index)[..dimension].to_vec();
    let mut search = WideModeSearch { model, prior, working, subjects, registers };
    let each = |starts: &dyn Fn(usize) -> Vec<Vec<f64>>| (0..subjects.len()).map(starts).collect::<Vec<_>>();
    let nothing = || vec![Vec::new(); subjects.len()];
    let known = |i: usize| Some(locations(earlier(subjects[i]))).filter(|found| !found.is_empty());
    let first_starts = |i: usize| match starts {
        _ if model.code.is_linear => vec![mean(i)],
        Starts::Everywhere(Some(hints)) | Starts::RoughlyAt(hints) => {
            vec![hints.column(subjects[i]).to_vec()]
        }
        _ => known(i).unwrap_or_else(|| vec![mean(i)]),
    };
    let options =
        if matches!(starts, Starts::RoughlyAt(_)) && !model.is_gaussian() { ROUGH } else { THOROUGH };
    let first = search.find_from(&each(&first_starts), options, nothing())?;
    if model.is_gaussian() || !matches!(starts, Starts::Everywhere(_) | Starts::Around(_)) {
        return Ok(first);
    }
    let has_hints = !matches!(starts, Starts::Everywhere(None));
    // Where some subjects have shown a second mode, others may hide one.
    let is_multimodal =
        matches!(starts, Starts::Around(_)) && subjects.iter().any(|&subject| earlier(subject).len() > 1);
    let around = each(&|i| {
        let centre = first[i].first().map_or_else(|| mean(i), |mode| mode.location.clone());
        let mut rng = seed.branch("modes").child(subjects[i]).generator();
        let mut starts = axial_points(&centre, RADIUS, prior, &mut rng);
        starts.extend(has_hints.then(|| mean(i)));
        if is_multimodal || is_outlying(&centre, &mean(i), prior) {
            starts.extend(
                FURTHER_RADII.iter().flat_map(|&radius| axial_points(&mean(i), radius, prior, &mut rng)),
            );
        }
        starts
    });
    let rough = search.find_from(&around, ROUGH, first.clone())?;
    // Only the new modes need finishing.
    let is_new = |i: usize, location: &Vec<f64>| first[i].iter().all(|mode| mode.location != *location);
    let news = each(&|i| locations(&rough[i]).into_iter().filter(|location| is_new(i, location)).collect());
    search.find_from(&news, THOROUGH, first)
}

fn locations(modes: &[Mode]) -> Vec<Vec<f64>> {
    modes.iter().map(|mode| mode.location.clone()).collect()
}

fn is_outlying(point: &[f64], mean: &[f64], prior: &Prior) -> bool {
    let offset: Vec<f64> = point.iter().zip(mean).map(|(x, mean)| x - mean).collect();
    let dimension = offset.len() as f64;
    prior.precision.quadratic_form(&offset) > dimension + OUTLYING * (2.0 * dimension).sqrt()
}

/// Points on both sides of `centre` along random axes that are orthogonal under the prior.
fn axial_points(centre: &[f64], radius: f64, prior: &Prior, rng: &mut Generator) -> Vec<Vec<f64>> {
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
            [radius, -radius].map(|radius| centre.iter().zip(&offset).map(|(c, o)| c + radius * o).collect()),
        );
        axes.push(axis);
    }
    points
}

struct WideModeSearch<'a> {
    model: &'a Model<'a>,
    prior: &'a Prior,
    working: &'a [f64],
    subjects: &'a [usize],
    registers: &'a mut Registers,
}

impl WideModeSearch<'_> {
    /// Runs the mode finder from each subject's `starts`, and adds the distinct modes to those `known`.
    fn find_from(
        &mut self,
        starts: &[Vec<Vec<f64>>],
        options: ModeOptions,
        known: Vec<Vec<Mode>>,
    ) -> Result<Vec<Vec<Mode>>> {
        let model = self.model;
        let lanes: Vec<(usize, &Vec<f64>)> = starts
            .iter()
            .enumerate()
            .flat_map(|(index, points)| points.iter().map(move |start| (index, start)))
            .collect();
        let (mut found, mut means) = (known.clone(), Lanes::default());
        for lanes in lanes.chunks(model.width()) {
            let panel =
                Panel::new(&model.table, lanes.iter().map(|&(index, _)| self.subjects[index]).collect());
            model.fill_variables(self.working, &panel.subjects, &mut means);
            let mut variables = means.clone();
            lanes.iter().enumerate().for_each(|(lane, (_, start))| variables.set_lane(lane, start));

            let is_known = |lane: usize, point: &[f64], log_density: f64| {
                let is_near = |mode: &Mode| mode.distance(point) < REACHED_DISTANCE;
                let is_on_slope =
                    |mode: &Mode| (0.0..REACHED_DEPTH).contains(&(mode.log_density - log_density));
                known[lanes[lane].0].iter().any(|mode| is_on_slope(mode) && is_near(mode))
            };
            let search = ModeSearch { model, prior: self.prior, panel: &panel, options };
            let modes = search.run(&variables, &means, &is_known, self.registers)?;
            lanes.iter().zip(modes).for_each(|(&(index, _), mode)| found[index].extend(mode));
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
            other.distance(&mode.location) > SAME_MODE && mode.log_mass() > other.log_mass() + NEGLIGIBLE
        };
        if kept.len() < MAX_MODES && kept.iter().all(is_new) {
            kept.push(mode);
        }
    }
    kept.sort_by(|a, b| b.log_mass().total_cmp(&a.log_mass()));
    kept
}
