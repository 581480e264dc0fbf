//! Flip-flop solutions: other values of a subject's parameters that give the same curve, as when the rates of
//! absorption and elimination change places.
//!
//! They are found numerically, by fitting the curve itself from scattered starts with the Gauss-Newton method,
//! so that any way of writing a model is covered. Two solutions lie on opposite *sides* of a fold, where the
//! Jacobian of the curve by the parameters changes its orientation. A *shift* is a change of the structural
//! parameters on their transformed scale.

use crate::Result;
use crate::linalg::{Matrix, add_scaled, dot};
use crate::mixed::model::{Curve, PooledCurves};
use crate::mixed::problem::Problem;
use crate::runtime::{Monitor, Seed};
use crate::transform::Transform;
use rand::RngExt;

/// Scattered starts raise some parameters and lower the others, in every way or in this many at random.
const PATTERNS: usize = 32;

/// Each pattern is tried at up to these distances on a logarithmic scale: rates a hundred times apart
/// must be able to change places.
const SCATTER: [f64; 2] = [4.5, 2.0];

/// The longest step of a fit, on the same scale.
const REACH: f64 = 1.5;

/// What is left of a step that fails.
const BACKTRACK: f64 = 0.3;

/// The Gauss-Newton method needs about ten steps where it succeeds.
const STEPS: usize = 25;

/// An attempt whose relative error is still above [`FAR_CURVE`] after this many steps is given up.
const PATIENCE: usize = 8;
const FAR_CURVE: f64 = 0.1;

/// A curve whose relative error is below this is the same curve.
const SAME_CURVE: f64 = 1e-4;

/// Values nearer each other than this, on the same scale, are the same solution.
const SAME_VALUES: f64 = 0.05;

/// Errors are relative, but not to values below this share of the curve's size.
const FLOOR: f64 = 0.05;

/// A parameter whose slopes the others explain to within this share is not determined by the curve.
const UNDETERMINED: f64 = 1e-10;

/// The same share for a coefficient that only offsets a parameter, with room for the rounding of normal equations.
const OFFSET: f64 = 1e-8;

/// The further subjects that are tried in turn if the first leave a parameter open, as an intravenous dose
/// does absorption.
const MORE_SUBJECTS: [usize; 3] = [2, 6, 18];

/// The points on a path between two solutions at which the Jacobian's orientation is read.
const PATH: usize = 48;

pub struct FlipFlop<'a> {
    problem: &'a Problem<'a>,
    curves: PooledCurves<'a>,
    /// As few as determine the parameters, since covariates in the formula spoil the symmetry.
    subjects: Vec<usize>,
    /// The parameters that may move: not those that are fixed, move a kink or only offset another.
    moving: Vec<usize>,
}

/// A fit to the wanted curve that is under way.
struct Attempt {
    shift: Vec<f64>,
    error: f64,
    step: Vec<f64>,
}

impl<'a> FlipFlop<'a> {
    /// `None` for a model that can have no such solutions. `start` is on the working scale. The parameters in
    /// `held` take no part.
    pub fn new(
        problem: &'a Problem<'a>,
        start: &[f64],
        held: &[usize],
        monitor: &'a Monitor,
    ) -> Result<Option<Self>> {
        let specification = problem.specification;
        let shapes = specification.shape_parameters();
        let moving: Vec<usize> = (0..specification.transforms.len())
            .filter(|j| specification.free[*j] && !held.contains(j) && !shapes.contains(j))
            .collect();
        let curves = PooledCurves::new(problem, monitor)?;
        let mut rows = 0.0;
        let is_needed = |&subject: &usize| {
            let before = rows;
            rows += problem.table.observed[problem.table.rows(subject)].iter().sum::<f64>();
            before < (moving.len() + 2) as f64
        };
        let subjects = (0..problem.subjects()).take_while(is_needed).collect();
        let can_have = moving.len() > 1 && !curves.is_linear;
        let flip_flop = can_have.then_some(Self { problem, curves, subjects, moving });
        flip_flop.map(|found| found.without_offsets(start)?.determined_at(start)).transpose()
    }

    /// Holds the coefficients that do to the first subjects what random effects could, as `b` in `Cl + b * age`.
    /// To tell those apart would take subjects whose covariates differ.
    fn without_offsets(mut self, working: &[f64]) -> Result<Self> {
        let blocks = &self.problem.specification.blocks;
        let (random, plain): (Vec<usize>, Vec<usize>) =
            self.moving.iter().partition(|j| blocks.iter().any(|block| block.parameters.contains(j)));
        if plain.is_empty() {
            return Ok(self);
        }
        // Equal starting values may make slopes alike by accident, so a second point is looked at.
        let (units, mut nudge) = (self.units(working), self.shift(working, working));
        random.iter().zip(1..).for_each(|(&j, k)| nudge[j] = SAME_VALUES * units[j] * f64::from(k).sin());
        let curves = self.curves.at(&self.subjects, working, &[self.shift(working, working), nudge])?;
        let is_offset = |j: usize, Curve { slopes, .. }: &Curve| {
            let product = |a: usize, b: usize| dot(slopes.column(a), slopes.column(b));
            let active: Vec<usize> = random.iter().copied().filter(|&k| product(k, k) > 0.0).collect();
            let products = Matrix::from_fn(active.len(), active.len(), |a, b| product(active[a], active[b]));
            let overlaps: Vec<f64> = active.iter().map(|&k| product(k, j)).collect();
            let explained = dot(&overlaps, &products.solve_uphill(&overlaps));
            product(j, j) - explained < OFFSET * product(j, j)
        };
        self.moving.retain(|&j| !(plain.contains(&j) && curves.iter().all(|curve| is_offset(j, curve))));
        Ok(self)
    }

    /// With further subjects, if that makes the curve determine the parameters. Without them, a study whose first
    /// subjects have intravenous doses ends on the wrong side.
    fn determined_at(mut self, working: &[f64]) -> Result<Self> {
        let fewest = self.subjects.clone();
        for more in MORE_SUBJECTS {
            if self.target(working)?.is_some() {
                return Ok(self);
            }
            // Arms may come in turns or in blocks.
            self.subjects.extend(0..(fewest.len() + more).min(self.problem.subjects()));
            self.subjects.extend(self.problem.spread_of_subjects(more));
            self.subjects.sort_unstable();
            self.subjects.dedup();
        }
        Ok(if self.target(working)?.is_some() { self } else { Self { subjects: fewest, ..self } })
    }

    fn transform(&self, j: usize) -> Transform {
        self.problem.specification.transforms[j]
    }

    /// The change of each parameter that counts as a factor of e.
    fn units(&self, working: &[f64]) -> Vec<f64> {
        let values = self.curves.parameters(working, self.subjects[0]);
        let unit = |(j, value): (usize, f64)| {
            if self.transform(j) == Transform::Identity && value != 0.0 { value.abs() } else { 1.0 }
        };
        values.into_iter().enumerate().map(unit).collect()
    }

    /// How the parameters at `to` differ from those at `from`.
    fn shift(&self, from: &[f64], to: &[f64]) -> Vec<f64> {
        let [from, to] = [from, to].map(|working| self.curves.parameters(working, self.subjects[0]));
        (0..from.len()).map(|j| if self.moving.contains(&j) { to[j] - from[j] } else { 0.0 }).collect()
    }

    /// The largest difference of a parameter, about on a logarithmic scale.
    pub fn distance(&self, from: &[f64], to: &[f64]) -> f64 {
        let (first, second) = (self.units(from), self.units(to));
        let scaled = |(j, change): (usize, f64)| change.abs() / first[j].max(second[j]);
        self.shift(from, to).into_iter().enumerate().map(scaled).fold(0.0, f64::max)
    }

    /// `J1' W J2`, for the Jacobians of two curves by the moving parameters.
    fn products(&self, first: &Curve, second: &Curve, weights: &[f64]) -> Matrix {
        Matrix::from_fn(self.moving.len(), self.moving.len(), |a, b| {
            let pairs = first.slopes.column(self.moving[a]).iter().zip(second.slopes.column(self.moving[b]));
            pairs.zip(weights).map(|((x, y), weight)| x * y * weight).sum()
        })
    }

    /// The curve at `working`, and the weights that make errors relative; `None` unless it determines the parameters.
    fn target(&self, working: &[f64]) -> Result<Option<(Curve, Vec<f64>)>> {
        let curve = self.curves.at(&self.subjects, working, &[self.shift(working, working)])?.swap_remove(0);
        let count = curve.values.len() as f64;
        let floor = FLOOR * (dot(&curve.values, &curve.values) / count).sqrt();
        let weights: Vec<f64> =
            curve.values.iter().map(|value| (value.abs() + floor).powi(-2) / count).collect();
        let products = self.products(&curve, &curve, &weights);
        let is_determined = |factor: Matrix| {
            (0..factor.rows()).all(|a| factor[(a, a)].powi(2) > UNDETERMINED * products[(a, a)])
        };
        Ok(products.cholesky().is_some_and(is_determined).then_some((curve, weights)))
    }

    /// The distinct shifts, other than none, that give the curve at `working` and are reached from `starts`.
    fn solve(&self, working: &[f64], starts: Vec<Vec<f64>>) -> Result<Vec<Vec<f64>>> {
        let Some((target, weights)) = self.target(working)? else { return Ok(Vec::new()) };
        let (units, values) = (self.units(working), self.curves.parameters(working, self.subjects[0]));
        let length = |shift: &mut dyn Iterator<Item = f64>, at: &[f64]| {
            let unit = |j: usize| {
                if self.transform(j) == Transform::Identity {
                    units[j].max((values[j] + at[j]).abs())
                } else {
                    1.0
                }
            };
            shift.enumerate().map(|(j, change)| change.abs() / unit(j)).fold(0.0, f64::max)
        };
        let mut found = vec![vec![0.0; units.len()]];
        let mut attempts: Vec<Attempt> = starts
            .into_iter()
            .map(|step| Attempt { shift: found[0].clone(), error: f64::INFINITY, step })
            .collect();
        for step in 1..=STEPS {
            let moved = |attempt: &Attempt| {
                attempt.shift.iter().zip(&attempt.step).map(|(x, step)| x + step).collect()
            };
            let trials: Vec<Vec<f64>> = attempts.iter().map(moved).collect();
            let mut outcomes = self.curves.at(&self.subjects, working, &trials)?.into_iter().zip(trials);
            attempts.retain_mut(|attempt| {
                let Some((curve, shift)) = outcomes.next() else { return false };
                let misses: Vec<f64> =
                    target.values.iter().zip(&curve.values).map(|(wanted, value)| wanted - value).collect();
                let weighted: Vec<f64> =
                    misses.iter().zip(&weights).map(|(miss, weight)| miss * weight).collect();
                let error = dot(&misses, &weighted).sqrt();
                if !(error < attempt.error && curve.slopes.is_finite()) {
                    attempt.step.iter_mut().for_each(|step| *step *= BACKTRACK);
                    return length(&mut attempt.step.iter().copied(), &shift) > SAME_VALUES * error.min(1.0);
                }
                let is_near = |other: &Vec<f64>| {
                    length(&mut shift.iter().zip(other).map(|(a, b)| a - b), &shift) < SAME_VALUES
                };
                if found.iter().any(is_near) {
                    return false;
                }
                let gradient: Vec<f64> =
                    self.moving.iter().map(|&j| dot(curve.slopes.column(j), &weighted)).collect();
                let steps = self.products(&curve, &curve, &weights).solve_uphill(&gradient);
                self.moving.iter().zip(steps).for_each(|(&j, step)| attempt.step[j] = step);
                let size = length(&mut attempt.step.iter().copied(), &shift);
                attempt.step.iter_mut().for_each(|step| *step *= (REACH / size).min(1.0));
                let is_solved = error < SAME_CURVE && size < SAME_VALUES;
                found.extend(is_solved.then(|| shift.clone()));
                (attempt.shift, attempt.error) = (shift, error);
                !is_solved
            });
            attempts.retain(|attempt| step < PATIENCE || attempt.error < FAR_CURVE);
            if attempts.is_empty() {
                break;
            }
        }
        Ok(found.split_off(1))
    }

    /// The flip-flop solutions of `working`. Only their population values differ from it.
    pub fn solutions(&self, working: &[f64], seed: Seed) -> Result<Vec<Vec<f64>>> {
        if !self.problem.capabilities.tolerates_extremes {
            return Ok(Vec::new());
        }
        let (values, mut rng) = (self.curves.parameters(working, self.subjects[0]), seed.generator());
        let patterns = PATTERNS.min(1 << self.moving.len().min(PATTERNS));
        let scattered = |index: usize| {
            let mut shift = vec![0.0; values.len()];
            for (bit, &j) in self.moving.iter().enumerate() {
                let is_raised =
                    if bit < PATTERNS.ilog2() as usize { index >> bit & 1 == 1 } else { rng.random() };
                let change = SCATTER[index / patterns]
                    * rng.random_range(0.5..1.0)
                    * if is_raised { 1.0 } else { -1.0 };
                // A parameter without a transform may be a size, or itself a logarithm.
                shift[j] = if self.transform(j) == Transform::Identity
                    && (index < patterns || values[j].abs() > SCATTER[0])
                {
                    values[j] * change.exp_m1()
                } else {
                    change
                };
            }
            shift
        };
        let shifts = self.solve(working, (0..SCATTER.len() * patterns).map(scattered).collect())?;
        let solution = |shift: Vec<f64>| {
            let mut solution = working.to_vec();
            add_scaled(&mut solution[..shift.len()], 1.0, &shift);
            solution
        };
        Ok(shifts.into_iter().map(solution).collect())
    }

    /// Whether `other` lies near a flip-flop solution of `working`, rather than near `working` itself.
    pub fn are_equivalent(&self, working: &[f64], other: &[f64]) -> Result<bool> {
        let shift = self.shift(working, other);
        let (apart, units) = (self.distance(working, other), self.units(other));
        let is_by_other =
            |solution: &Vec<f64>| (0..shift.len()).all(|j| (solution[j] - shift[j]).abs() < apart * units[j]);
        Ok(apart > SAME_VALUES && self.solve(working, vec![shift.clone()])?.iter().any(is_by_other))
    }

    /// How far `working` is from the side that `start` is on: the folds between them, then the distance.
    pub fn remoteness(&self, start: &[f64], working: &[f64]) -> Result<(usize, f64)> {
        let (shift, values) = (self.shift(working, start), self.curves.parameters(working, self.subjects[0]));
        let along = |point: usize| {
            let share = point as f64 / PATH as f64;
            let part = |j: usize| match shift[j] / values[j] {
                ratio if ratio > -1.0 && ratio.is_finite() && self.transform(j) == Transform::Identity => {
                    values[j] * (share * ratio.ln_1p()).exp_m1()
                }
                _ => share * shift[j],
            };
            (0..shift.len()).map(part).collect()
        };
        let mut curves =
            self.curves.at(&self.subjects, working, &(0..=PATH).map(along).collect::<Vec<_>>())?;
        curves.retain(|curve| curve.slopes.is_finite());
        let weights = self.target(working)?.map(|(_, weights)| weights);
        let turns_over = |pair: &&[Curve]| {
            weights
                .as_ref()
                .is_some_and(|weights| self.products(&pair[0], &pair[1], weights).determinant() < 0.0)
        };
        let units = self.units(working);
        Ok((
            curves.windows(2).filter(turns_over).count(),
            shift.iter().zip(units).map(|(change, unit)| (change / unit).powi(2)).sum(),
        ))
    }
}
