//! The likelihood of a subject's rows given its parameters, as an expression.

use super::problem::{Problem, Shape, censoring_code};
use super::specification::{ErrorModel, Response, Specification, Term};
use crate::Result;
use crate::distribution::Law;
use crate::dynamics::dosing::RowColumn;
use crate::dynamics::{Course, concentration};
use crate::expr::{self, Arguments, Compiler, Expr, Graph, Stage, Unary};
use crate::formula::{self, damaged, lookup, resolve};
use crate::linalg::Matrix;
use crate::mixed::parameters::{Layout, Slot};

pub struct Likelihood<'g> {
    /// Each of the formula's parameters on its transformed scale.
    pub transformed: Vec<Expr<'g>>,
    /// Empty unless the model has a solver. The caller's function has them before any shear.
    pub solver_arguments: Vec<Expr<'g>>,
    /// Of one row.
    pub log_density: Expr<'g>,
    /// Absent for a bare log-density.
    pub law: Option<Law<'g>>,
    /// The formula's value for a Gaussian mean; otherwise the law's mean.
    pub prediction: Option<Expr<'g>>,
    /// The residual that the (first) residual variance is the variance of.
    pub residual: Option<Expr<'g>>,
    /// The expressions at which the likelihood may jump or bend.
    pub corners: Vec<Expr<'g>>,
    /// Expressions that are zero where a row lies on a corner.
    pub gaps: Vec<Expr<'g>>,
    dose_finished: Option<Expr<'g>>,
}

impl<'g> Likelihood<'g> {
    pub fn new(graph: &'g Graph, problem: &Problem, layout: &Layout) -> Result<Self> {
        let (specification, shape, shear) = (problem.specification, &problem.shape, problem.shear());
        let variable = |slot: usize| layout.variable_of[slot].map(|index| graph.variable(index));
        let structural = specification.transforms.len();
        let mut transformed: Vec<Expr> = (0..structural).filter_map(variable).collect();
        let mut deviations = Vec::new();
        for (slot, kind) in layout.slots.iter().enumerate() {
            match (*kind, variable(slot)) {
                (Slot::Covariance { row, column, .. }, Some(factor)) => {
                    let parameter = &mut transformed[layout.random[row]];
                    *parameter = *parameter + factor * graph.variable(column);
                }
                (Slot::Residual, Some(deviation)) => deviations.push(deviation),
                _ => {}
            }
        }
        let combined = |shear: &Matrix, j: usize| {
            (0..structural).fold(graph.constant(0.0), |sum, k| sum + shear[(j, k)] * transformed[k])
        };
        let has_solver = specification.terms.iter().any(|term| matches!(term, Term::External));
        let mut likelihood = Self {
            transformed: (0..structural)
                .map(|j| shear.map_or(transformed[j], |shear| combined(shear, j)))
                .collect(),
            solver_arguments: if has_solver { transformed } else { Vec::new() },
            log_density: graph.constant(0.0),
            law: None,
            prediction: None,
            residual: None,
            corners: Vec::new(),
            gaps: Vec::new(),
            dose_finished: None,
        };
        let mut states = Vec::new();
        if let Some((equations, dosing)) = problem.equations.as_ref().zip(shape.dosing.as_ref()) {
            states = likelihood.follow(equations.course(&likelihood.transformed, dosing)?);
            if equations.needs_solver() {
                likelihood.solver_arguments.clone_from(&likelihood.transformed);
            }
        }
        let own = |term: &Term, earlier: &[Expr<'g>]| likelihood.build_term(problem, &states, term, earlier);
        let terms = formula::build(graph, &specification.terms, own)?;
        likelihood.build_response(graph, specification, shape, &terms, &deviations)?;
        Ok(likelihood)
    }

    pub fn compiler(&self) -> Compiler<'g> {
        Compiler::new(self.log_density.graph(), self.dose_finished)
    }

    /// Takes note of a course, and gives its amounts.
    fn follow(&mut self, course: Course<'g>) -> Vec<Expr<'g>> {
        self.dose_finished = self.dose_finished.into_iter().chain(course.dose_finished).reduce(|a, b| a * b);
        self.corners.extend(course.corners);
        self.gaps.extend(course.gaps);
        course.amounts
    }

    /// `None` for a term that has the same meaning in any graph.
    fn build_term(
        &mut self,
        problem: &Problem,
        states: &[Expr<'g>],
        term: &Term,
        earlier: &[Expr<'g>],
    ) -> Result<Option<Expr<'g>>> {
        let (graph, shape) = (self.log_density.graph(), &problem.shape);
        Ok(Some(match term {
            Term::Parameter(index) => {
                let transformed = lookup(&self.transformed, *index)?;
                problem.specification.transforms[*index].invert_expr(transformed)
            }
            Term::Column(index) => graph.column(
                *index,
                if lookup(&shape.is_constant, *index)? { Stage::Subject } else { Stage::Row },
            ),
            Term::Time => graph
                .column(shape.dosing.as_ref().ok_or_else(damaged)?.row_column(RowColumn::Time), Stage::Row),
            Term::State(index) => lookup(states, *index)?,
            Term::Call(name, operands) => {
                let operands = operands.iter().map(|&i| lookup(earlier, i)).collect::<Result<Vec<_>>>()?;
                let value = expr::call(name, &operands)?;
                match (name.as_str(), &operands[..]) {
                    ("abs" | "sign", &[x]) => self.gaps.push(x),
                    ("<" | ">" | "<=" | ">=" | "pmin" | "pmax", &[a, b]) => self.gaps.push(a - b),
                    _ => {}
                }
                self.corners.extend(Some(value).filter(|_| expr::is_rough(name)));
                value
            }
            Term::Concentration(named) => {
                let arguments = Arguments { graph, function: "pk_conc", named: &resolve(named, earlier)? };
                let (value, course) = concentration(&arguments, shape.dosing.as_ref())?;
                self.follow(course);
                value
            }
            Term::External => {
                graph.set_external_arguments(&self.solver_arguments);
                graph.external(Stage::Row, 0..self.solver_arguments.len())
            }
            Term::Number(_) | Term::Distribution(..) | Term::Describes { .. } => return Ok(None),
        }))
    }

    fn build_response(
        &mut self,
        graph: &'g Graph,
        specification: &Specification,
        shape: &Shape,
        terms: &[Expr<'g>],
        deviations: &[Expr<'g>],
    ) -> Result<()> {
        let y = graph.column(shape.response_column(), Stage::Row);
        let law = match &specification.response {
            Response::LogDensity(term) => {
                self.log_density = lookup(terms, *term)?;
                return Ok(());
            }
            Response::Distribution(name, named) => {
                let law = Law::from_call(graph, name, &resolve(named, terms)?)?;
                self.prediction = Some(law.distribution.moments(&law.parameters)[0]);
                law
            }
            Response::Mean(term, error) => {
                let (f, variance) = (lookup(terms, *term)?, deviations[0].square());
                let (law, residual) = match error {
                    ErrorModel::Constant => (Law::normal(f, variance), y - f),
                    ErrorModel::Proportional => (Law::normal(f, variance * f.square()), (y - f) / f),
                    ErrorModel::Combined => {
                        (Law::normal(f, variance + deviations[1].square() * f.square()), y - f)
                    }
                    ErrorModel::Exponential => (Law::log_normal(f.ln(), variance), y.ln() - f.ln()),
                };
                (self.prediction, self.residual) = (Some(f), Some(residual));
                law
            }
        };
        let mut log_density = match (specification.error_model(), self.prediction.zip(self.residual)) {
            // In this form the variance stays out of the loop over the rows.
            (Some(ErrorModel::Proportional), Some((f, residual))) => {
                law.distribution.log_density(residual, &[y.number(0.0), deviations[0].square()])
                    - f.unary(Unary::Abs).ln()
            }
            _ => law.distribution.log_density(y, &law.parameters),
        };
        for &tail in &shape.censored_tails {
            let is_censored =
                graph.column(shape.censoring_column(), Stage::Row).equals(y.number(censoring_code(tail)));
            // Costly tail functions skip the rows where their argument is NaN.
            let bound = is_censored.select(y, y.number(f64::NAN));
            let mut log_chance = law.distribution.log_tail(bound, &law.parameters, tail);
            if shape.has_limits {
                let limit = graph.column(shape.limit_column(), Stage::Row);
                log_chance = law.cuts(limit).select(law.log_between(bound, limit, tail), log_chance);
            }
            log_density = is_censored.select(log_chance, log_density);
        }
        (self.log_density, self.law) = (log_density + law.validity, Some(law));
        Ok(())
    }
}
