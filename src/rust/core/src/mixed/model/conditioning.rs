//! Choosing a [`Basis`]: which columns of the design are nearly collinear, and may be made orthogonal
//! without changing the model.
//!
//! The columns are the covariates of a parameter, or the predictions' derivatives by the structural
//! parameters. Column `k` is replaced by its least-squares residual on earlier columns `j`, as in
//! Gram-Schmidt. That leaves the model as it was only if `j` is free to take up whatever `k` has: its
//! covariates, its random effect and its differences between classes.

use super::curves::{Curve, PooledCurves};
use crate::Result;
use crate::linalg::{Matrix, add_scaled, dot};
use crate::mixed::parameters::{Layout, Slot, multiplier};
use crate::mixed::problem::{Basis, Problem};
use crate::mixed::specification::Block;
use crate::runtime::Monitor;
use crate::transform::Transform;

/// A column that keeps less than this share of its sum of squares beside the others is changed.
const COLLINEAR: f64 = 0.05;

/// A column that keeps less than this share, some hundreds of rounding errors, is truly collinear and left
/// alone.
const REDUNDANT: f64 = 1e-26;

/// As [`REDUNDANT`], where derivatives are finite differences.
const REDUNDANT_BY_DIFFERENCES: f64 = 1e-9;

/// Enough subjects to show a design's collinearity.
const SUBJECTS: usize = 256;

/// A probe moves the curve by about this share of its size: enough to show that it bends.
const PROBE: f64 = 0.03;

/// How nearly two parameters' slopes must keep their ratio, when exact and when by differences.
const PARALLEL: [f64; 2] = [1e-8, 1e-4];

/// A basis for `problem` if it needs one. The values in `reported` need only be of the right size.
pub fn conditioned_basis(problem: &Problem, reported: &[f64], monitor: &Monitor) -> Result<Option<Basis>> {
    let layout = Layout::pooled(problem.specification);
    let mut work = Conditioning { problem, layout: &layout, least_share: 1.0 };
    let shear = work.shear(reported, monitor)?;
    let mixing = work.mixing();
    let rounding = f64::EPSILON / work.least_share.sqrt();
    let twin = |slot, parameter| work.twin(slot, parameter);
    Ok((work.least_share < 1.0).then(|| Basis::new(problem.specification, shear, mixing, twin, rounding)))
}

struct Conditioning<'a> {
    problem: &'a Problem<'a>,
    layout: &'a Layout,
    /// The least share of its sum of squares that a changed column kept.
    least_share: f64,
}

impl Conditioning<'_> {
    /// The slots of a parameter's population value and covariates.
    fn coefficients(&self, parameter: usize) -> impl Iterator<Item = usize> {
        let acts_on_parameter =
            move |kind| matches!(kind, Slot::Coefficient { parameter: j, .. } if j == parameter);
        (0..self.layout.slots.len()).filter(move |&slot| acts_on_parameter(self.layout.slots[slot]))
    }

    /// The free coefficient of `parameter` that has the same covariate as the one in `slot`.
    fn twin(&self, slot: usize, parameter: usize) -> Option<usize> {
        let column =
            |slot: usize| self.layout.slots[slot].covariate().map(|index| &self.problem.covariates[index]);
        self.coefficients(parameter)
            .find(|&other| self.can_take(other, slot) && column(other) == column(slot))
    }

    /// Whether a slot is free in every class.
    fn is_free(&self, slot: usize) -> bool {
        self.layout.classes.copies(slot).all(|copy| self.problem.specification.free[copy])
    }

    /// Whether slot `j` can follow slot `k` in every class.
    fn can_take(&self, j: usize, k: usize) -> bool {
        self.is_free(j) && (self.layout.classes.varies(j) || !self.layout.classes.varies(k))
    }

    /// Whether adding a multiple of parameter `k` to `j` leaves the model what it was.
    fn can_absorb(&self, j: usize, k: usize) -> bool {
        let is_free = |block| {
            self.layout.entries(block).all(|(slot, ..)| self.is_free(slot))
                && !self.layout.variation(self.problem.specification, block).1
        };
        let mut blocks = self.problem.specification.blocks.iter().map(Block::targets).enumerate();
        self.coefficients(k).all(|slot| self.twin(slot, j).is_some())
            && blocks
                .all(|(block, targets)| !targets.contains(&k) || (targets.contains(&j) && is_free(block)))
    }

    /// Replaces each column, in `order`, by its residual on the earlier columns that `may_use` allows, if
    /// that residual is small. Returns the new columns as combinations of the old.
    fn orthogonalise(
        &mut self,
        mut design: Matrix,
        order: &[usize],
        redundant: f64,
        may_use: impl Fn(usize, usize) -> bool,
    ) -> Matrix {
        let mut change = Matrix::identity(design.columns());
        let mut usable: Vec<usize> = Vec::new();
        for &k in order {
            let others: Vec<usize> = usable.iter().copied().filter(|&j| may_use(j, k)).collect();
            let mut rest = design.column(k).to_vec();
            let mut combination = change.column(k).to_vec();
            let whole = dot(&rest, &rest);
            let gram = Matrix::from_fn(others.len(), others.len(), |a, b| {
                dot(design.column(others[a]), design.column(others[b]))
            });
            // A second sweep removes what rounding left of the first.
            for _ in 0..2 {
                let overlaps: Vec<f64> = others.iter().map(|&j| dot(design.column(j), &rest)).collect();
                for (&j, weight) in others.iter().zip(gram.solve_uphill(&overlaps)) {
                    add_scaled(&mut rest, -weight, design.column(j));
                    add_scaled(&mut combination, -weight, change.column(j));
                }
            }
            let share = dot(&rest, &rest) / whole;
            if share > redundant {
                usable.push(k);
            }
            if share > redundant && share < COLLINEAR {
                design.column_mut(k).copy_from_slice(&rest);
                change.column_mut(k).copy_from_slice(&combination);
                self.least_share = self.least_share.min(share);
            }
        }
        change
    }

    /// The change of each parameter's covariates.
    fn mixing(&mut self) -> Matrix {
        let problem = self.problem;
        let slots = &self.layout.slots;
        let count = problem.specification.coefficients();
        if problem.specification.covariate_targets.is_empty() {
            return Matrix::identity(count);
        }
        let design = Matrix::from_fn(problem.subjects(), count, |subject, slot| {
            multiplier(problem, slots[slot].covariate(), subject)
        });
        let order: Vec<usize> = (0..count).filter(|&slot| self.is_free(slot)).collect();
        let target = |slot: usize| match slots[slot] {
            Slot::Coefficient { parameter, .. } => Some(parameter),
            _ => None,
        };
        let allowed =
            Matrix::from_fn(count, count, |j, k| f64::from(target(j) == target(k) && self.can_take(j, k)));
        self.orthogonalise(design, &order, REDUNDANT, |j, k| allowed[(j, k)] != 0.0)
    }

    /// The change of parameters that share a linear predictor in the formula. Their slopes keep their ratios
    /// wherever the parameters go, so a change that suits the start suits the maximum too.
    fn shear(&mut self, reported: &[f64], monitor: &Monitor) -> Result<Matrix> {
        let problem = self.problem;
        let transforms = &problem.specification.transforms;
        let count = transforms.len();
        let pairs = || (0..count).flat_map(|j| (0..count).map(move |k| (j, k)));
        let absorbs = Matrix::from_fn(count, count, |j, k| f64::from(j != k && self.can_absorb(j, k)));
        if pairs().all(|pair| absorbs[pair] == 0.0) {
            return Ok(Matrix::identity(count));
        }
        let curves = PooledCurves::new(problem, monitor)?;
        let subjects = problem.spread_of_subjects(SUBJECTS);
        let working = self.layout.to_working(problem.specification, reported)?;
        let curve_at = |shift: Vec<f64>| {
            curves.at(&subjects, &working, &[shift]).map(|mut all| finite(all.swap_remove(0)))
        };
        let at_start = curve_at(vec![0.0; count])?;
        if is_well_conditioned(&at_start.slopes) {
            return Ok(Matrix::identity(count));
        }
        let shift = probe(&at_start, transforms, 1.0);
        let first = curve_at(shift.clone())?;
        let second =
            curve_at(probe(&first, transforms, 2.0).iter().zip(shift).map(|(a, b)| a + b).collect())?;
        let is_exact = problem.capabilities.has_exact_derivatives;
        let tolerance = PARALLEL[usize::from(!is_exact)];
        let are_parallel = |j: usize, k: usize| {
            (0..first.values.len()).all(|row| {
                let a = first.slopes[(row, j)] * second.slopes[(row, k)];
                let b = first.slopes[(row, k)] * second.slopes[(row, j)];
                (a - b).abs() <= tolerance * (a.abs() + b.abs())
            })
        };
        // Parameters that can absorb most go first. Among equals, one with a transform is likelier an
        // intercept.
        let mut order: Vec<usize> = (0..count).collect();
        order.sort_by_key(|&j| {
            (0..count).filter(|&k| absorbs[(j, k)] == 0.0).count() * 2
                + usize::from(transforms[j] == Transform::Identity)
        });
        let redundant = if is_exact { REDUNDANT } else { REDUNDANT_BY_DIFFERENCES };
        let may_use = |j: usize, k: usize| absorbs[(j, k)] != 0.0 && are_parallel(j, k);
        Ok(self.orthogonalise(with_even_rows(&second.slopes), &order, redundant, may_use))
    }
}

/// Rows at which anything is not finite become zero.
fn finite(mut curve: Curve) -> Curve {
    for row in 0..curve.values.len() {
        let columns = 0..curve.slopes.columns();
        if !(curve.values[row].is_finite() && columns.clone().all(|j| curve.slopes[(row, j)].is_finite())) {
            curve.values[row] = 0.0;
            columns.for_each(|j| curve.slopes[(row, j)] = 0.0);
        }
    }
    curve
}

fn is_well_conditioned(design: &Matrix) -> bool {
    let gram =
        Matrix::from_fn(design.columns(), design.columns(), |j, k| dot(design.column(j), design.column(k)));
    let inverse = gram.cholesky().map(|factor| factor.inverse_factored());
    inverse.is_some_and(|inverse| (0..gram.rows()).all(|j| COLLINEAR * gram[(j, j)] * inverse[(j, j)] < 1.0))
}

/// A small shift of every parameter that moves the curve, in steps with no simple relation.
fn probe(curve: &Curve, transforms: &[Transform], variant: f64) -> Vec<f64> {
    let size = Some(dot(&curve.values, &curve.values))
        .filter(|&size| size > 0.0)
        .unwrap_or(curve.values.len() as f64);
    let step = |(j, &transform): (usize, &Transform)| {
        let natural = (size / dot(curve.slopes.column(j), curve.slopes.column(j))).sqrt();
        let natural = if transform == Transform::Identity { natural } else { natural.min(1.0) };
        if natural.is_finite() { PROBE * natural / (j as f64 + variant).sqrt() } else { 0.0 }
    };
    transforms.iter().enumerate().map(step).collect()
}

/// Rows scaled to about one length, since the start may weigh them very differently from the maximum.
fn with_even_rows(design: &Matrix) -> Matrix {
    let sizes: Vec<f64> =
        (0..design.columns()).map(|j| dot(design.column(j), design.column(j)).sqrt()).collect();
    let length = |row: usize| {
        (0..sizes.len()).map(|j| (design[(row, j)] / sizes[j]).abs()).fold(f64::MIN_POSITIVE, f64::max)
    };
    let lengths: Vec<f64> = (0..design.rows()).map(length).collect();
    Matrix::from_fn(design.rows(), design.columns(), |row, j| design[(row, j)] / lengths[row])
}
