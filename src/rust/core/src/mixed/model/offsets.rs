//! Derivatives by mu-referenced parameters, such as the exponent in `Cl * (wt / 70)^b`, after integration.
//!
//! Suppose that the rows see `b` only through terms that offset some *target* parameters on their transformed
//! scale, as `m = log(Cl) + b log(wt / 70)`, and that are constant in each subject. Then a subject's marginal
//! log-likelihood has `dl/db = Σ (dl/dm) (dm/db)`, and likewise for the second derivatives. The rows need no
//! derivatives by `b`, and where a target has a random effect Louis' formula is spared a difference of two
//! large terms. The offsets need not be linear in `b`.

use super::derivatives;
use super::likelihood::Likelihood;
use super::program::Program;
use crate::Result;
use crate::expr::{Compiler, Expr, Registers, Subjects, Tape};
use crate::formula::{Term, reaching};
use crate::linalg::{Matrix, lower_pairs, triangle};
use crate::mixed::mu_referencing::{Summand, Uses};
use crate::mixed::parameters::Layout;
use crate::mixed::problem::Problem;
use crate::mixed::specification::Response;
use crate::runtime::Monitor;
use crate::simd::Lanes;
use rustc_hash::FxHashMap;

pub struct Offsets {
    /// As [`super::Code::by_locals`], with zeros for the mu-referenced variables.
    pub by_others: Tape,
    /// The graph variables that the rows see only through offsets.
    pub referenced: Vec<usize>,
    /// The targets' locals.
    targets: Vec<usize>,
    /// For each target, its offset's gradient and packed Hessian in the variable locals. Then the values of
    /// the terms that are factors.
    tape: Tape,
}

/// The terms that offset structural parameters, each with its target, and what is left of the formula.
struct OffsetTerms<'a> {
    problem: &'a Problem<'a>,
    found: Vec<(usize, Summand)>,
    rest: Uses<'a>,
}

/// The local that moves a parameter and no other.
fn sole_local(problem: &Problem, layout: &Layout, parameter: usize) -> Option<usize> {
    let is_alone = |shear: &Matrix| {
        shear.column(parameter).iter().enumerate().all(|(row, &entry)| entry == f64::from(row == parameter))
    };
    layout.local_of(layout.variable_of[parameter].filter(|_| problem.shear().is_none_or(is_alone))?)
}

impl<'a> OffsetTerms<'a> {
    /// `values` has the value of every term. Parameters with random effects are the first to become targets.
    fn new(problem: &'a Problem, layout: &Layout, values: &[Expr]) -> Self {
        let specification = problem.specification;
        let terms = &specification.terms;
        #[allow(clippy::mutable_key_type, reason = "an expression hashes as its node's number")]
        let mut firsts = FxHashMap::default();
        let first_equal: Vec<usize> =
            values.iter().enumerate().map(|(term, &value)| *firsts.entry(value).or_insert(term)).collect();
        let outputs: Vec<usize> = specification.responses.iter().flat_map(Response::terms).collect();
        let rest = Uses::new(terms, &outputs, &first_equal);
        let mut offsets = Self { problem, found: Vec::new(), rest };

        // An offset holds nothing that changes within a subject: no row's value, random effect or target.
        let mut varies = reaching(terms, |_, term| match term {
            Term::Parameter(index) | Term::Transformed(index) => layout.random.contains(index),
            Term::Column(index) => problem.shape.is_constant.get(*index) != Some(&true),
            Term::Number(_) | Term::Call(..) | Term::Distribution(..) => false,
            Term::Time
            | Term::State(_)
            | Term::Concentration(_)
            | Term::Describes { .. }
            | Term::External => true,
        });
        let has_parameter = reaching(terms, |_, term| term.parameter().is_some());
        let others = (0..specification.transforms.len()).filter(|other| !layout.random.contains(other));
        for target in layout.random.iter().copied().chain(others) {
            if sole_local(problem, layout, target).is_none() || offsets.holds(target) {
                continue;
            }
            let [leaf] = offsets.rest.leaves(target)[..] else { continue };
            let Some(start) = Summand::of_leaf(terms, leaf, specification.transforms[target]) else {
                continue;
            };
            let holds_target = reaching(terms, |_, term| term.parameter() == Some(target));
            varies.iter_mut().zip(holds_target).for_each(|(varies, holds)| *varies |= holds);
            for beside in offsets.rest.climb(start).into_iter().filter_map(|(_, beside)| beside) {
                for part in offsets.rest.split(beside, |term| !varies[term]) {
                    if has_parameter[part.term] && !varies[part.term] {
                        offsets.found.push((target, part));
                        offsets.rest.release(part.term);
                    }
                }
            }
        }
        offsets
    }

    /// Whether some offset holds a parameter.
    fn holds(&self, parameter: usize) -> bool {
        let holds =
            reaching(&self.problem.specification.terms, |_, term| term.parameter() == Some(parameter));
        self.found.iter().any(|(_, part)| holds[part.term])
    }

    /// Whether a parameter is in some offset, and moves nothing but offsets and targets, even through the
    /// shear.
    fn is_referenced(&self, parameter: usize) -> bool {
        let is_moved = |&other: &usize| {
            self.problem.shear().map_or(other == parameter, |shear| shear[(other, parameter)] != 0.0)
        };
        let is_explained = |other: usize| {
            self.rest.leaves(other).is_empty() || self.found.iter().any(|(target, _)| *target == other)
        };
        self.holds(parameter)
            && (0..self.problem.specification.transforms.len()).filter(is_moved).all(is_explained)
    }
}

impl Offsets {
    /// `None` if no free parameter is mu-referenced.
    pub fn new<'g>(
        problem: &Problem,
        layout: &Layout,
        likelihood: &Likelihood<'g>,
        compiler: &mut Compiler<'g>,
        monitor: &Monitor,
    ) -> Result<Option<Self>> {
        let is_opaque = problem.specification.terms.iter().any(|term| matches!(term, Term::External));
        if is_opaque || problem.has_groups() || layout.dimension == 0 {
            return Ok(None);
        }
        let terms = OffsetTerms::new(problem, layout, &likelihood.terms);
        let structural = &layout.variable_of[..problem.specification.transforms.len()];
        let is_referenced = |variable: &usize| {
            let parameter = structural.iter().position(|&other| other == Some(*variable));
            !layout.non_centring.parameters.contains(variable)
                && parameter.is_some_and(|k| terms.is_referenced(k))
        };
        let variables = &layout.variable_locals;
        let referenced: Vec<usize> = variables.iter().copied().filter(is_referenced).collect();
        if referenced.is_empty() {
            return Ok(None);
        }
        let mut found = terms.found;
        let mut targets: Vec<usize> = found.iter().map(|&(target, _)| target).collect();
        targets.dedup();
        found.retain(|(_, part)| {
            likelihood.terms[part.term].variables().iter().any(|k| referenced.contains(k))
        });
        let mut outputs = Vec::new();
        for &target in &targets {
            let parts = found.iter().filter(|(other, _)| *other == target);
            let offset = parts.fold(likelihood.transformed[target], |sum, (_, part)| {
                let value = likelihood.terms[part.term];
                sum + part.sign * if part.is_factor { value.ln() } else { value }
            });
            let zero = offset.number(0.0);
            let slope = |k: usize| if referenced.contains(&k) { offset.derivative(k) } else { zero };
            outputs.extend(variables.iter().map(|&k| slope(k)));
            for (k, l) in lower_pairs(variables.len()).map(|(a, b)| (variables[a], variables[b])) {
                outputs.push(if referenced.contains(&k) {
                    slope(k).derivative(l)
                } else {
                    slope(l).derivative(k)
                });
            }
        }
        let factors = found.iter().filter(|(_, part)| part.is_factor);
        outputs.extend(factors.map(|(_, part)| likelihood.terms[part.term]));
        Ok(Some(Self {
            by_others: compiler.totals(&derivatives::by_locals(
                likelihood.total(),
                layout,
                &referenced,
                monitor,
            )?),
            targets: targets.into_iter().filter_map(|target| sole_local(problem, layout, target)).collect(),
            tape: compiler.totals(&outputs),
            referenced,
        }))
    }

    /// `None` if the rows must be differentiated after all at these values: where a factor vanishes or
    /// changes its sign between subjects, no offset on the log scale does the same.
    pub fn at(&self, program: &Program, working: &[f64]) -> Result<Option<Slopes<'_>>> {
        let count = program.layout.variable_locals.len();
        let mut values = Matrix::zeros(self.tape.outputs(), program.problem.subjects());
        let mut variables = Lanes::default();
        let mut out = Lanes::default();
        let mut registers = Registers::default();
        for panel in program.panels(&program.problem.everyone(), 1) {
            program.fill_variables(working, &panel.subjects, &mut variables);
            program.run(&self.tape, Subjects::Many(&panel), &variables, &mut registers, &mut out)?;
            for (lane, &subject) in panel.subjects.iter().enumerate() {
                values.column_mut(subject).copy_from_slice(&out.lane(lane));
            }
        }
        let first_factor = self.targets.len() * (count + triangle(count));
        let is_sound = (0..values.columns()).all(|subject| {
            values.column(subject).iter().all(|value| value.is_finite())
                && (first_factor..values.rows()).all(|row| values[(row, subject)] * values[(row, 0)] > 0.0)
        });
        Ok(is_sound.then_some(Slopes { offsets: self, count, values }))
    }
}

/// The offsets' derivatives at some parameters, a column for each subject.
pub struct Slopes<'a> {
    pub offsets: &'a Offsets,
    /// The number of variable locals.
    count: usize,
    values: Matrix,
}

impl Slopes<'_> {
    /// Each target's local, with the gradient and the packed Hessian of its offset.
    pub fn targets(&self, subject: usize) -> impl Iterator<Item = (usize, (&[f64], &[f64]))> {
        let by_target = self.values.column(subject).chunks(self.count + triangle(self.count));
        self.offsets.targets.iter().copied().zip(by_target.map(|values| values.split_at(self.count)))
    }
}
