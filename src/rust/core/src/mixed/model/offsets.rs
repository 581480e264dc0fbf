//! Variables that the rows see only through [`Lodger`]s, such as the exponent in `Cl * (wt / 70)^b`.
//!
//! These *riders* do nothing but offset the hosts. So a subject's derivatives by them follow from those by the
//! hosts, by the chain rule and after integrating. The rows need none, and where a host has a random effect
//! Louis' formula is spared a difference of two large terms.

use super::likelihood::Likelihood;
use super::lodgers::{Lodger, Lodgings};
use super::problem::Problem;
use super::program::Program;
use super::{Term, derivatives};
use crate::Result;
use crate::expr::{Compiler, Expr, Registers, Subjects, Tape};
use crate::linalg::{Matrix, lower_pairs, triangle};
use crate::mixed::parameters::Layout;
use crate::runtime::Monitor;
use crate::simd::Lanes;

pub struct Offsets {
    /// As [`super::Code::by_locals`], with zeros for the riders.
    pub by_others: Tape,
    pub referenced: Vec<usize>,
    /// The hosts' locals.
    hosts: Vec<usize>,
    /// For each host, its offset's gradient and packed Hessian in the variable locals. Then the lodgers that
    /// are factors.
    tape: Tape,
}

/// The local that moves a parameter and no other.
fn host_local(problem: &Problem, layout: &Layout, parameter: usize) -> Option<usize> {
    let is_alone = |shear: &Matrix| {
        shear.column(parameter).iter().enumerate().all(|(row, &entry)| entry == f64::from(row == parameter))
    };
    layout.local_of(layout.variable_of[parameter].filter(|_| problem.shear().is_none_or(is_alone))?)
}

/// The lodgers, and for each variable local whether it is a rider.
fn find(problem: &Problem, layout: &Layout, values: &[Expr]) -> (Vec<Lodger>, Vec<bool>) {
    let parameters = 0..problem.specification.transforms.len();
    let mut lodgings = Lodgings::new(problem, values, &layout.random);
    let plain = parameters.clone().filter(|parameter| !layout.random.contains(parameter));
    for host in layout.random.iter().copied().chain(plain) {
        if host_local(problem, layout, host).is_some() && !lodgings.is_in_lodger(host) {
            lodgings.take_in(host);
        }
    }
    let is_explained = |parameter: usize| {
        !lodgings.needs(parameter) || lodgings.lodgers.iter().any(|lodger| lodger.host == parameter)
    };
    let is_rider = |&variable: &usize| {
        parameters.clone().find(|&parameter| layout.variable_of[parameter] == Some(variable)).is_some_and(
            |own| {
                let moves = |other: &usize| {
                    problem.shear().map_or(*other == own, |shear| shear[(*other, own)] != 0.0)
                };
                lodgings.is_in_lodger(own) && parameters.clone().filter(moves).all(is_explained)
            },
        )
    };
    let are_riders = layout
        .variable_locals
        .iter()
        .map(|own| !layout.non_centring.parameters.contains(own) && is_rider(own))
        .collect();
    (lodgings.lodgers, are_riders)
}

impl Offsets {
    /// `None` if there are no riders.
    pub fn new<'g>(
        (problem, layout): (&Problem, &Layout),
        likelihood: &Likelihood<'g>,
        compiler: &mut Compiler<'g>,
        monitor: &Monitor,
    ) -> Result<Option<Self>> {
        let is_opaque = problem.specification.terms.iter().any(|term| matches!(term, Term::External));
        if is_opaque || problem.has_groups() || layout.dimension == 0 {
            return Ok(None);
        }
        let (mut lodgers, are_riders) = find(problem, layout, &likelihood.terms);
        let variables = &layout.variable_locals;
        let riders: Vec<usize> =
            (0..variables.len()).filter(|&k| are_riders[k]).map(|k| variables[k]).collect();
        if riders.is_empty() {
            return Ok(None);
        }
        let mut hosts: Vec<usize> = lodgers.iter().map(|lodger| lodger.host).collect();
        hosts.dedup();
        lodgers.retain(|lodger| {
            likelihood.terms[lodger.term].variables().iter().any(|own| riders.contains(own))
        });
        let mut outputs = Vec::new();
        for &host in &hosts {
            let own = lodgers.iter().filter(|lodger| lodger.host == host);
            let offset = own.fold(likelihood.transformed[host], |sum, &Lodger { term, role, .. }| {
                let value = likelihood.terms[term];
                sum + role.sign * if role.is_factor { value.ln() } else { value }
            });
            let zero = offset.number(0.0);
            let slope = |k: usize| if are_riders[k] { offset.derivative(variables[k]) } else { zero };
            outputs.extend((0..variables.len()).map(slope));
            let bend = |(k, l): (usize, usize)| match are_riders[k] {
                true => slope(k).derivative(variables[l]),
                false => slope(l).derivative(variables[k]),
            };
            outputs.extend(lower_pairs(variables.len()).map(bend));
        }
        outputs.extend(lodgers.iter().filter(|own| own.role.is_factor).map(|own| likelihood.terms[own.term]));
        Ok(Some(Self {
            by_others: compiler.totals(&derivatives::by_locals(
                likelihood.total(),
                (layout, &riders),
                monitor,
            )?),
            hosts: hosts.into_iter().filter_map(|host| host_local(problem, layout, host)).collect(),
            tape: compiler.totals(&outputs),
            referenced: riders,
        }))
    }

    /// `None` if the riders need derivatives of their own here. Where a factor vanishes or changes its sign, no
    /// offset to its host does the same.
    pub fn at(&self, program: &Program, working: &[f64]) -> Result<Option<Slopes<'_>>> {
        let count = program.layout.variable_locals.len();
        let mut values = Matrix::zeros(self.tape.outputs(), program.problem.subjects());
        let (mut variables, mut out, mut registers) =
            (Lanes::default(), Lanes::default(), Registers::default());
        for panel in program.panels(&program.problem.everyone(), 1) {
            program.fill_variables(working, &panel.subjects, &mut variables);
            program.run(&self.tape, Subjects::Many(&panel), &variables, &mut registers, &mut out)?;
            for (lane, &subject) in panel.subjects.iter().enumerate() {
                values.column_mut(subject).copy_from_slice(&out.lane(lane));
            }
        }
        let first_factor = self.hosts.len() * (count + triangle(count));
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
    /// Each host's local, with the gradient and the packed Hessian of its offset.
    pub fn targets(&self, subject: usize) -> impl Iterator<Item = (usize, (&[f64], &[f64]))> {
        let own = self.values.column(subject).chunks(self.count + triangle(self.count));
        self.offsets.hosts.iter().copied().zip(own.map(|own| own.split_at(self.count)))
    }
}
