//! Nested quadrature: running a tape on subjects whose groups are independent given the subject's effects.
//!
//! Given the subject's effects, the log-likelihood is `Σ log ∫ f(y | v) φ(v) dv` over the groups, each with
//! its standard normal effects `v`. A tape gives `l = log f` with its gradient and Hessian. With expectations
//! over `v` given `y`, the log of an integral has the gradient `E[l']` and the Hessian
//! `E[l'' + l' l'ᵀ] - E[l'] E[l']ᵀ` (Louis 1982). So the sum over the groups has the outputs of a tape, and
//! its caller need not know of groups. Deeper levels are integrated in the same way, and the cost is linear
//! in the number of groups (Rabe-Hesketh, Skrondal and Pickles 2005).
//!
//! The levels' nodes multiply. But a unit that has groups within it sees their likelihoods smoothed by a normal
//! effect, so its integrand is nearly Gaussian. In a deeply nested model such units therefore get a Gauss-Hermite rule
//! of low order. With two effects each for sites, patients and occasions, that takes a hundredth of the work.

use super::program::Program;
use crate::Result;
use crate::dynamics::{Failure, SolverOptions};
use crate::expr::{Batch, Contents, Panel, Registers, Subjects, Tape};
use crate::integrate::LARGEST_DERIVATIVE;
use crate::integrate::batched::{BatchedIntegrand, BatchedQuadrature};
use crate::linalg::{lower_pairs, packed, triangle};
use crate::runtime::Seed;
use crate::simd::{self, Lanes, vectorise};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

/// With so many lanes of one subject, each of its groups is run by itself. The second number is for data with
/// dosing records, which are costly where lanes differ.
const ENOUGH_LANES: [usize; 2] = [96, 16];

/// The effects, over all levels, from which a model counts as deeply nested.
const MANY_EFFECTS: usize = 4;

/// The coarsest tolerance for a lattice within Gauss-Hermite rules. Those need the curvature right, which for sharply
/// determined groups is a small difference. At ten times this, a PK study's curvatures are off by half.
const BENEATH_HERMITE: f64 = 1e-5;

/// How the groups of one level are integrated.
enum GroupQuadrature {
    Exact,
    Hermite { order: usize },
    Lattice,
}

impl Program<'_> {
    /// Whether a lattice at every level would take tens of thousands of nodes for each row.
    pub fn is_deeply_nested(&self) -> bool {
        self.has_inexact_groups() && self.layout.inner.len() > 1 && self.layout.latents() >= MANY_EFFECTS
    }

    /// The order of the Gauss-Hermite rule for the subjects and all but the innermost groups, if they get that rule.
    pub fn hermite_order(&self) -> Option<usize> {
        self.solver_options.hermite_order.filter(|_| self.is_deeply_nested())
    }

    fn group_rule(&self, level: usize) -> GroupQuadrature {
        match self.hermite_order() {
            _ if self.linkage.are_groups_linear => GroupQuadrature::Exact,
            Some(order) if level + 1 < self.layout.inner.len() => GroupQuadrature::Hermite { order },
            _ => GroupQuadrature::Lattice,
        }
    }

    /// About how many nodes of its groups a row is evaluated at, for each of the subject's nodes. Each count
    /// includes the steps to the mode.
    pub(super) fn nodes_of_groups(&self) -> usize {
        let nodes = |(level, latents): (usize, &Range<usize>)| match self.group_rule(level) {
            GroupQuadrature::Exact => 2 * latents.len().pow(2) + 2,
            GroupQuadrature::Hermite { order } => 4 + order.pow(latents.len() as u32),
            GroupQuadrature::Lattice => 4 + 2 * 7usize.pow(latents.len() as u32),
        };
        self.layout.inner.iter().enumerate().map(nodes).product()
    }
}

/// Sees a level, each lane's group, its latent variables at a node, and its conditional probability.
pub type NodeVisitor<'a> = dyn FnMut(usize, &[usize], &Lanes, &[f64]) + 'a;

/// Lanes of values for each level, counted from the groups next to the subjects, and each of its groups.
type GroupDraws = BTreeMap<(usize, usize), Lanes>;

/// One run of a tape, from the subjects down through the levels of groups.
pub struct Descent<'a> {
    program: &'a Program<'a>,
    solver_options: SolverOptions,
    registers: &'a mut Registers,
    /// The lanes of the present level whose equations failed in the last run of a tape.
    failures: Vec<Failure>,
}

impl<'a> Descent<'a> {
    pub fn new(
        program: &'a Program<'a>,
        solver_options: SolverOptions,
        registers: &'a mut Registers,
    ) -> Self {
        Self { program, solver_options, registers, failures: Vec::new() }
    }

    /// The groups within each lane's unit at this `depth`, where 0 is that of the subjects.
    fn batches(&self, depth: usize, units: &[usize]) -> Vec<Batch> {
        let problem = self.program.problem;
        let level = &problem.levels[depth + 1];
        // Neighbouring lanes mostly have one unit, so its groups are sorted once for all of them.
        let mut runs = Vec::new();
        let mut first = 0;
        for run in units.chunk_by(|a, b| a == b) {
            let lanes = first..first + run.len();
            first = lanes.end;
            runs.extend(problem.levels[depth].within(run[0]..run[0] + 1).map(|group| (lanes.clone(), group)));
        }
        runs.sort_by_key(|&(_, group)| std::cmp::Reverse(level.starts[group + 1] - level.starts[group]));
        let pairs: Vec<(usize, usize)> =
            runs.into_iter().flat_map(|(lanes, group)| lanes.map(move |lane| (lane, group))).collect();
        let is_apart = units.len() >= ENOUGH_LANES[usize::from(problem.shape.dosing.is_some())]
            && units.iter().all(|&unit| unit == units[0]);
        let batch = |pairs: &[(usize, usize)]| {
            let (parents, groups): (Vec<usize>, Vec<usize>) = pairs.iter().copied().unzip();
            let contents = match &self.program.groups {
                Some(innermost) if depth + 2 == problem.levels.len() => match is_apart {
                    true => Contents::One,
                    false => Contents::Rows(Panel::new(&innermost.table, groups.clone())),
                },
                _ => Contents::Groups(self.batches(depth + 1, &groups)),
            };
            Batch { parents, groups, contents }
        };
        pairs.chunks(if is_apart { units.len() } else { self.program.width() }).map(batch).collect()
    }

    fn of_subjects<'s>(&self, subjects: Subjects<'s>, count: usize) -> Cow<'s, [Batch]> {
        let batches = || self.batches(0, &(0..count).map(|lane| subjects.of_lane(lane)).collect::<Vec<_>>());
        match subjects {
            Subjects::Many(panel) if panel.subjects.len() == count => {
                panel.groups.get_or_init(batches).into()
            }
            _ => batches().into(),
        }
    }

    pub fn run(
        mut self,
        tape: &Tape,
        subjects: Subjects,
        variables: &Lanes,
        out: &mut Lanes,
    ) -> Result<Vec<Failure>> {
        self.sum(0, &self.of_subjects(subjects, variables.count()), tape, variables, out)?;
        Ok(self.failures)
    }

    /// The sum of each lane's groups' integrals. `level` is 0 for the groups next to the subjects.
    fn sum(
        &mut self,
        level: usize,
        batches: &[Batch],
        tape: &Tape,
        variables: &Lanes,
        out: &mut Lanes,
    ) -> Result<()> {
        out.clear(tape.outputs(), variables.count());
        let mut workspace = Workspace::default();
        let mut quadrature = BatchedQuadrature::default();
        let mut failures = Vec::new();
        for batch in batches {
            let mut variables = variables.select(&batch.parents);
            if level < self.program.layout.inner.len() {
                Integral::new(self, level, batch, &mut variables, tape, &mut workspace)
                    .compute(&mut quadrature)?;
            } else {
                self.given(level, batch, tape, self.solver_options, &variables, &mut workspace.sums)?;
            }
            let by_group = &workspace.sums;
            for row in 0..out.rows() {
                let sums = &mut out[row];
                batch.parents.iter().zip(&by_group[row]).for_each(|(&lane, value)| sums[lane] += value);
            }
            let fatal = self.failures.drain(..).filter(|failure| !by_group[0][failure.lane].is_finite());
            failures.extend(fatal.map(|failure| Failure { lane: batch.parents[failure.lane], ..failure }));
        }
        self.failures = failures;
        Ok(())
    }

    /// The tape's outputs given the groups' latent variables.
    fn given(
        &mut self,
        level: usize,
        batch: &Batch,
        tape: &Tape,
        solver_options: SolverOptions,
        variables: &Lanes,
        out: &mut Lanes,
    ) -> Result<()> {
        let subjects = match &batch.contents {
            Contents::One => Subjects::One(batch.groups[0]),
            Contents::Rows(panel) => Subjects::Many(panel),
            Contents::Groups(batches) => return self.sum(level + 1, batches, tape, variables, out),
        };
        self.failures =
            self.program.run_rows(solver_options, tape, subjects, variables, self.registers, out)?;
        Ok(())
    }

    /// Visits the nodes of all of a subject's groups, where each lane of `variables` has one of these
    /// `weights`.
    pub fn visit_nodes(
        &mut self,
        value: &Tape,
        subject: usize,
        variables: &Lanes,
        weights: &[f64],
        visit: &mut NodeVisitor,
    ) -> Result<()> {
        let batches = self.of_subjects(Subjects::One(subject), variables.count());
        self.visit_batches(0, &batches, value, variables, weights, visit)
    }

    /// Draws the latent variables of a subject's groups given the data, once for each lane of `variables`. The
    /// result has them by level and group.
    pub fn draw_groups(
        &mut self,
        value: &Tape,
        subject: usize,
        variables: &Lanes,
        seed: Seed,
    ) -> Result<GroupDraws> {
        let lanes = Vec::from_iter(0..variables.count());
        let mut drawn = GroupDraws::new();
        let mut pending = vec![(0, self.batches(0, &vec![subject; lanes.len()]), variables.clone(), lanes)];
        let (mut workspace, mut quadrature) = (Workspace::default(), BatchedQuadrature::default());
        let (count, is_linear) = (variables.count(), self.program.linkage.are_groups_linear);
        let tolerance = self.solver_options.tolerance;
        while let Some((level, batches, outer, lanes)) = pending.pop() {
            for batch in batches {
                let lanes: Vec<usize> = batch.parents.iter().map(|&parent| lanes[parent]).collect();
                let seed = seed.child(level).child(batch.groups[0]).child(lanes[0]);
                let mut variables = outer.select(&batch.parents);
                let mut integral = Integral::new(self, level, &batch, &mut variables, value, &mut workspace);
                let latents = integral.latents.clone();
                quadrature.find_modes(&mut integral, latents.len(), lanes.len(), is_linear)?;
                let points = match is_linear {
                    true => quadrature.gaussian_draws(seed),
                    false => quadrature.draws(&mut integral, tolerance, seed)?,
                };
                for (at, (&group, &lane)) in batch.groups.iter().zip(&lanes).enumerate() {
                    let of_group =
                        drawn.entry((level, group)).or_insert_with(|| Lanes::zeros(latents.len(), count));
                    of_group.set_lane(lane, &points.lane(at));
                }
                if let Contents::Groups(inner) = batch.contents {
                    latents.enumerate().for_each(|(a, row)| variables[row].copy_from_slice(&points[a]));
                    pending.push((level + 1, inner, variables, lanes));
                }
            }
        }
        Ok(drawn)
    }

    fn visit_batches(
        &mut self,
        level: usize,
        batches: &[Batch],
        value: &Tape,
        variables: &Lanes,
        weights: &[f64],
        visit: &mut NodeVisitor,
    ) -> Result<()> {
        let mut workspace = Workspace::default();
        let mut quadrature = BatchedQuadrature::default();
        for batch in batches {
            let mut variables = variables.select(&batch.parents);
            let mut integral = Integral::new(self, level, batch, &mut variables, value, &mut workspace);
            integral.nodes = Some(Vec::new());
            integral.walk(&mut quadrature)?;
            let latents = integral.latents.clone();
            for (points, mut shares) in integral.nodes.unwrap_or_default() {
                for ((share, mass), &lane) in shares.iter_mut().zip(&workspace.sums[0]).zip(&batch.parents) {
                    *share = if *mass > 0.0 { *share * weights[lane] / mass } else { 0.0 };
                }
                visit(level, &batch.groups, &points, &shares);
                if let Contents::Groups(batches) = &batch.contents {
                    latents
                        .clone()
                        .enumerate()
                        .for_each(|(a, row)| variables[row].copy_from_slice(&points[a]));
                    self.visit_batches(level + 1, batches, value, &variables, &shares, visit)?;
                }
            }
        }
        Ok(())
    }
}

/// A tape's outputs at the present nodes, and their weighted sums over the nodes.
#[derive(Default)]
struct Workspace {
    out: Lanes,
    sums: Lanes,
}

/// The integrals of a batch of groups. Like the tape, each gives a value, a gradient and a packed Hessian.
struct Integral<'b, 'a> {
    descent: &'b mut Descent<'a>,
    level: usize,
    batch: &'b Batch,
    latents: Range<usize>,
    variables: &'b mut Lanes,
    tape: &'b Tape,
    /// The length of the gradient.
    size: usize,
    out: &'b mut Lanes,
    sums: &'b mut Lanes,
    /// The points and their weights, if they are to be kept.
    nodes: Option<Vec<(Lanes, Vec<f64>)>>,
}

impl<'b, 'a> Integral<'b, 'a> {
    fn new(
        descent: &'b mut Descent<'a>,
        level: usize,
        batch: &'b Batch,
        variables: &'b mut Lanes,
        tape: &'b Tape,
        workspace: &'b mut Workspace,
    ) -> Self {
        let Workspace { out, sums } = workspace;
        let size = (0..).take_while(|&size| triangle(size + 1) < tape.outputs()).count();
        let latents = descent.program.layout.inner[level].clone();
        sums.clear(tape.outputs(), variables.count());
        Self { descent, level, batch, latents, variables, tape, size, out, sums, nodes: None }
    }

    fn evaluate(&mut self, tape: &Tape, solver_options: SolverOptions, points: &Lanes) -> Result<()> {
        self.latents.clone().enumerate().for_each(|(a, row)| self.variables[row].copy_from_slice(&points[a]));
        self.descent.given(self.level, self.batch, tape, solver_options, self.variables, self.out)
    }

    /// Adds up the weighted outputs.
    fn walk(&mut self, quadrature: &mut BatchedQuadrature) -> Result<()> {
        let Self { level, batch, .. } = *self;
        let is_linear = self.descent.program.linkage.are_groups_linear;
        quadrature.find_modes(self, self.latents.len(), self.variables.count(), is_linear)?;
        let failures = std::mem::take(&mut self.descent.failures);
        let solver_options = self.descent.solver_options;
        match self.descent.program.group_rule(level) {
            GroupQuadrature::Exact if self.size == 0 && self.nodes.is_none() => self.sums[0].fill(1.0),
            GroupQuadrature::Exact => quadrature.exact(self)?,
            GroupQuadrature::Hermite { order } => quadrature.hermite(self, order)?,
            GroupQuadrature::Lattice => {
                let SolverOptions { mut tolerance, mut density, .. } = solver_options;
                if self.descent.program.hermite_order().is_some() {
                    (tolerance, density) = (tolerance.min(BENEATH_HERMITE), density.max(1.0));
                }
                quadrature
                    .lattice(self, tolerance, density, |lane| Seed(level as u64).child(batch.groups[lane]))?
            }
        }
        self.descent.failures = failures;
        Ok(())
    }

    fn compute(mut self, quadrature: &mut BatchedQuadrature) -> Result<()> {
        self.walk(quadrature)?;
        let Self { sums, size, .. } = self;
        vectorise!({
            for row in 1..sums.rows() {
                let (means, earlier) = sums.after(row);
                means.iter_mut().zip(earlier(0)).for_each(|(sum, mass)| *sum /= mass);
            }
            for (i, j) in lower_pairs(size) {
                let (hessian, earlier) = sums.after(1 + size + packed(i, j));
                hessian
                    .iter_mut()
                    .zip(earlier(1 + i))
                    .zip(earlier(1 + j))
                    .for_each(|((entry, a), b)| *entry -= a * b);
            }
        });
        simd::ln_in_place(&mut sums[0]);
        sums[0]
            .iter_mut()
            .zip(&quadrature.log_scale)
            .for_each(|(log_integral, scale)| *log_integral += scale);
        Ok(())
    }
}

impl BatchedIntegrand for Integral<'_, '_> {
    fn with_slopes(&mut self, points: &Lanes) -> Result<&Lanes> {
        let Descent { program, solver_options, .. } = *self.descent;
        // Where modes only place the nodes, a solver's first derivatives give a good enough curvature.
        let solver_options = if program.linkage.are_groups_linear {
            solver_options
        } else {
            SolverOptions { order: 1, ..solver_options }
        };
        self.evaluate(&program.linkage.by_inner[self.level], solver_options, points)?;
        Ok(self.out)
    }

    fn value(&mut self, points: &Lanes) -> Result<&[f64]> {
        self.evaluate(self.tape, self.descent.solver_options, points)?;
        Ok(&self.out[0])
    }

    fn add(&mut self, points: &Lanes, weights: &mut [f64]) -> Result<()> {
        let out = &*self.out;
        let sums = &mut *self.sums;
        let size = self.size;
        vectorise!({
            // Points with no weight, or on a removable singularity, must not spread their NaN.
            let add = |sum: &mut f64, weight: f64, value: f64| {
                *sum += if weight == 0.0 { 0.0 } else { weight * value }
            };
            for row in 1..out.rows() {
                for (weight, value) in weights.iter_mut().zip(&out[row]) {
                    *weight = if value.abs() < LARGEST_DERIVATIVE { *weight } else { 0.0 };
                }
            }
            sums[0].iter_mut().zip(&*weights).for_each(|(sum, weight)| *sum += weight);
            for row in 1..=size {
                sums[row]
                    .iter_mut()
                    .zip(&*weights)
                    .zip(&out[row])
                    .for_each(|((sum, &weight), &slope)| add(sum, weight, slope));
            }
            for (i, j) in lower_pairs(size) {
                let row = 1 + size + packed(i, j);
                let values = out[row].iter().zip(&out[1 + i]).zip(&out[1 + j]);
                for ((sum, &weight), ((bend, a), b)) in sums[row].iter_mut().zip(&*weights).zip(values) {
                    add(sum, weight, bend + a * b);
                }
            }
        });
        self.nodes.iter_mut().for_each(|nodes| nodes.push((points.clone(), weights.to_vec())));
        Ok(())
    }
}
