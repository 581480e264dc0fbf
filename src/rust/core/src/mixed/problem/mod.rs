//! A specification joined to its data, which are arranged in rows for computing.

mod arrangement;
mod basis;
mod series;
mod time_at_risk;

pub use arrangement::Level;
pub use basis::Basis;

use super::specification::{ErrorModel, ExactZeros, Records, Specification, Term};
use crate::Result;
use crate::dynamics::dosing::{DOSE_COLUMNS, Dose, Needs, ROW_COLUMNS};
use crate::dynamics::{Callback, Capabilities, Dosing, Equations, ModelFunction, is_dose_argument};
use crate::expr::{Doses, Table};
use crate::formula::reaching;
use crate::linalg::Matrix;
use crate::special::Tail;
use arrangement::{Arrangement, check_sizes, innermost};
use std::sync::Arc;

#[derive(Clone)]
pub struct Problem<'a> {
    pub specification: &'a Specification,
    pub function: Option<&'a dyn ModelFunction>,
    pub equations: Option<Arc<Equations>>,
    pub capabilities: Capabilities,
    /// The formula's columns, then the columns that [`Shape`] numbers, then any dosing columns.
    pub table: Table,
    pub shape: Shape,
    /// For each covariate, a value per subject.
    pub covariates: Vec<Vec<f64>>,
    /// The subjects, then each level of groups within them.
    pub levels: Vec<Level>,
    /// The caller's number for each row.
    pub record_numbers: Vec<usize>,
    pub records: usize,
    /// The caller's records, if simulation may add or remove some, as it does for events.
    pub source: Option<Arc<Records>>,
    /// For each endpoint.
    pub floors: Vec<Floor>,
    /// If given, the parameters and covariates are not the caller's, but better conditioned ones.
    pub basis: Option<Basis>,
}

/// How small an endpoint's residual standard deviation may become.
#[derive(Debug, Clone, Copy)]
pub struct Floor {
    /// See [`ErrorModel::smallest_deviation`].
    pub smallest: f64,
    /// Where responses of exactly zero endanger the likelihood: the smallest absolute response beside them.
    pub beside_zeros: Option<f64>,
}

/// All that a compiled model assumes of its data.
#[derive(Debug, Clone, PartialEq)]
pub struct Shape {
    /// Whether each of the formula's columns is constant within every subject, or every innermost group.
    pub is_constant: Vec<bool>,
    pub dosing: Option<Dosing>,
    /// For each endpoint, the tails in which some response is censored.
    pub censored_tails: Vec<Vec<Tail>>,
    /// Whether there is a column of limits. It is infinite in the rows that have none.
    pub has_limits: bool,
    /// Whether the limits truncate the responses.
    pub is_truncated: bool,
    /// Whether there is a column of [`series::lags`].
    pub has_lags: bool,
}

impl Shape {
    pub fn response_column(&self) -> usize {
        self.is_constant.len()
    }

    pub fn censoring_column(&self) -> usize {
        self.is_constant.len() + 1
    }

    pub fn endpoint_column(&self) -> usize {
        self.is_constant.len() + 2
    }

    pub fn limit_column(&self) -> usize {
        self.is_constant.len() + 3
    }

    pub fn lag_column(&self) -> usize {
        self.limit_column() + usize::from(self.has_limits)
    }

    /// The first of the [`time_at_risk::columns`] of the model's hazard with this number.
    pub fn hazard_column(&self, number: usize) -> usize {
        self.lag_column() + usize::from(self.has_lags) + time_at_risk::COLUMNS * number
    }
}

/// The code, in the censoring column, of a response that lies in this tail.
pub fn censoring_code(tail: Tail) -> f64 {
    if tail == Tail::Lower { 1.0 } else { -1.0 }
}

fn censored_tails(specification: &Specification, endpoints: &[f64], codes: &[f64]) -> Vec<Vec<Tail>> {
    let of_endpoint = |endpoint: usize| {
        let occurs = |&tail: &Tail| {
            endpoints.iter().zip(codes).any(|row| row == (&(endpoint as f64), &censoring_code(tail)))
        };
        [Tail::Lower, Tail::Upper].into_iter().filter(occurs).collect()
    };
    (0..specification.responses.len()).map(of_endpoint).collect()
}

impl<'a> Problem<'a> {
    pub fn new(
        specification: &'a Specification,
        records: &Records,
        function: Option<&'a dyn ModelFunction>,
    ) -> Result<Self> {
        check_sizes(specification, records)?;
        if specification.hazards().next().is_none() {
            let source = (!records.follows.is_empty()).then(|| Arc::new(records.clone()));
            return Ok(Self { source, ..Self::arrange(specification, records, function, false)? });
        }
        let records = time_at_risk::following_histories(specification, records)?;
        let marked = time_at_risk::mark(specification, &records)?;
        let mut problem = Self::arrange(specification, &marked.records, function, marked.has_cuts)?;
        problem.record_numbers.iter_mut().for_each(|record| *record = marked.sources[*record]);
        Ok(Self { records: records.subject.len(), source: Some(Arc::new(records)), ..problem })
    }

    /// With `every_record`, even those that are no observations get rows.
    fn arrange(
        specification: &'a Specification,
        records: &Records,
        function: Option<&'a dyn ModelFunction>,
        every_record: bool,
    ) -> Result<Self> {
        let capabilities = function.map_or(Capabilities::GRAPH, |_| Callback::CAPABILITIES);
        let units = innermost(records);
        let constants = records.constants(&units);
        let is_constant: Vec<bool> = constants.iter().map(Option::is_some).collect();
        let mut dosing = records.dosing.as_ref().map(|given| Dosing::new(given, is_constant.len()));
        let find =
            |dosing| Equations::new(&specification.terms, &specification.transforms, &is_constant, dosing);
        let equations = dosing.as_ref().map(find).transpose()?.flatten();
        let mut needs = equations
            .as_ref()
            .map_or_else(|| compartments_need(specification, &is_constant), Equations::needs);
        needs.every_record |= every_record
            || specification
                .hazards()
                .any(|(_, hazard)| hazard.is_stepwise(&specification.terms, &is_constant));
        let Arrangement { rows, doses, levels } =
            Arrangement::new(specification, records, &units, needs, capabilities.ignores_row_order);

        let record_numbers: Vec<usize> = rows.iter().map(|row| row.record).collect();
        let mut unit_of = vec![0; records.subject.len()];
        for (unit, members) in units.iter().enumerate() {
            members.iter().for_each(|&record| unit_of[record] = unit);
        }
        let formula_columns = |numbers: &[usize]| -> Vec<Vec<f64>> {
            let value = |index: usize, record: usize| match &constants[index] {
                Some(values) => values[unit_of[record]],
                None => records.columns[index][record],
            };
            (0..constants.len())
                .map(|index| numbers.iter().map(|&record| value(index, record)).collect())
                .collect()
        };
        let by_row = |value: &dyn Fn(usize) -> f64| {
            record_numbers.iter().map(|&record| value(record)).collect::<Vec<_>>()
        };
        let mut table = Table {
            starts: levels[0].starts.clone(),
            columns: formula_columns(&record_numbers),
            observed: by_row(&|record| f64::from(records.observed[record])),
            doses: Doses {
                columns: dose_columns(&doses, &specification.dose_columns, formula_columns),
                given: rows.iter().filter(|_| dosing.is_some()).map(|row| row.given.clone()).collect(),
            },
            repeats: Vec::new(),
        };
        let codes = by_row(&|record| records.censoring[record]);
        let endpoints = by_row(&|record| records.endpoint_of(record) as f64);
        let censored_tails = censored_tails(specification, &endpoints, &codes);
        table.columns.extend([by_row(&|record| records.response[record]), codes, endpoints]);
        let has_limits = records.limit.iter().any(|limit| limit.is_finite());
        if has_limits {
            let limit = |record: usize| Some(records.limit[record]).filter(|limit| limit.is_finite());
            table.columns.push(by_row(&|record| limit(record).unwrap_or(f64::INFINITY)));
        }
        let has_lags = series::order_columns(specification).next().is_some();
        if has_lags {
            table.columns.push(series::lags(specification, records, &unit_of, &record_numbers)?);
        }
        for (endpoint, hazard) in specification.hazards() {
            let is_stepwise = hazard.is_stepwise(&specification.terms, &is_constant);
            table.columns.extend(time_at_risk::columns(
                records,
                &units,
                &record_numbers,
                endpoint,
                is_stepwise,
            ));
        }
        if let Some(dosing) = &mut dosing {
            dosing.first_row_column = table.columns.len();
            dosing.note(&rows, &doses);
            table
                .columns
                .extend((0..ROW_COLUMNS).map(|column| rows.iter().map(|row| row.values[column]).collect()));
        }
        let by_subject =
            |column: &Vec<f64>| levels[0].numbers.iter().map(|&subject| column[subject]).collect();
        Ok(Self {
            specification,
            function,
            equations: equations
                .zip(dosing.as_ref())
                .map(|(equations, dosing)| Arc::new(equations.with_dosing(dosing))),
            capabilities,
            table,
            shape: Shape {
                is_constant,
                dosing,
                censored_tails,
                has_limits,
                is_truncated: has_limits && records.is_truncated,
                has_lags,
            },
            covariates: records.covariates.iter().map(by_subject).collect(),
            levels,
            record_numbers,
            records: records.subject.len(),
            source: None,
            basis: None,
            floors: (0..specification.responses.len())
                .map(|endpoint| {
                    Floor::new(specification.responses[endpoint].error_model(), records, endpoint)
                })
                .collect(),
        })
    }

    /// The same model, in the same basis, on other records of the same subjects.
    pub fn with_records(&self, records: &Records) -> Result<Self> {
        let mut problem = Self::new(self.specification, records, self.function)?;
        if (&problem.shape.is_constant, &problem.shape.dosing)
            == (&self.shape.is_constant, &self.shape.dosing)
        {
            // The equations keep the routines that they have compiled.
            problem.equations.clone_from(&self.equations);
        }
        Ok(match &self.basis {
            Some(basis) => problem.in_basis(basis.clone()),
            None => problem,
        })
    }

    pub fn endpoint(&self, row: usize) -> usize {
        self.table.columns[self.shape.endpoint_column()][row] as usize
    }

    /// A subject's rows that are observations.
    pub fn observations(&self, subject: usize) -> impl Iterator<Item = usize> {
        self.table.rows(subject).filter(|&row| self.table.observed[row] != 0.0)
    }

    pub fn has_groups(&self) -> bool {
        self.levels.len() > 1
    }

    pub fn subjects(&self) -> usize {
        self.table.subjects()
    }

    /// The same design with other responses and censoring codes, one for each row.
    pub fn with_responses(&self, responses: Vec<f64>, codes: Vec<f64>) -> Self {
        let mut problem = self.clone();
        problem.shape.censored_tails =
            censored_tails(self.specification, &self.table.columns[self.shape.endpoint_column()], &codes);
        if self.shape.has_limits {
            let limits = problem.table.columns[self.shape.limit_column()].iter_mut();
            for (limit, (response, code)) in limits.zip(responses.iter().zip(&codes)) {
                *limit = if (response - *limit) * code > 0.0 { *limit } else { f64::INFINITY };
            }
        }
        problem.table.columns[self.shape.response_column()] = responses;
        problem.table.columns[self.shape.censoring_column()] = codes;
        problem
    }

    /// The same problem in another basis.
    pub fn in_basis(&self, basis: Basis) -> Self {
        Self { covariates: basis.covariates(self), basis: Some(basis), ..self.clone() }
    }

    /// The formula's parameters by the structural ones, on their transformed scale, if they differ.
    pub fn shear(&self) -> Option<&Matrix> {
        self.basis.as_ref().map(|basis| &basis.shear)
    }

    /// Reported values in this problem's basis, as the caller's.
    pub fn for_caller(&self, theta: &[f64]) -> Vec<f64> {
        self.basis.as_ref().map_or_else(|| theta.to_vec(), |basis| basis.leave(self.specification, theta))
    }

    pub fn everyone(&self) -> Vec<usize> {
        (0..self.subjects()).collect()
    }

    /// A value for each subject, listed as the caller numbers them.
    pub fn in_callers_order<T>(&self, value: impl Fn(usize) -> T) -> Vec<T> {
        let mut positions = vec![0; self.subjects()];
        for (position, &number) in self.levels[0].numbers.iter().enumerate() {
            positions[number] = position;
        }
        positions.into_iter().map(value).collect()
    }

    /// Up to `most` subjects, spread over the whole order.
    pub fn spread_of_subjects(&self, most: usize) -> Vec<usize> {
        let count = self.subjects().min(most);
        (0..count).map(|i| (2 * i + 1) * self.subjects() / (2 * count)).collect()
    }
}

impl Floor {
    fn new(error: Option<&ErrorModel>, records: &Records, endpoint: usize) -> Self {
        let Some(error) = error else { return Self { smallest: 0.0, beside_zeros: None } };
        let observations = (0..records.response.len()).filter(|&record| records.observes(record, endpoint));
        let size = |record: usize| records.response[record].abs();
        let largest = observations.clone().map(size).fold(0.0, f64::max);
        let exact = observations.filter(|&record| records.censoring[record] == 0.0).map(size);
        let has_zeros = error.exact_zeros() != ExactZeros::Harmless && exact.clone().any(|size| size == 0.0);
        Self {
            smallest: error.smallest_deviation(largest),
            beside_zeros: exact.filter(|&size| has_zeros && size > 0.0).reduce(f64::min),
        }
    }
}

/// What the calls of `pk_conc()` need of the records.
fn compartments_need(specification: &Specification, is_constant: &[bool]) -> Needs {
    let terms = &specification.terms;
    let any_argument = |is_of_dose: bool, flags: Vec<bool>| {
        let is_flagged = |(name, term): &(String, usize)| {
            is_dose_argument(name) == is_of_dose && flags.get(*term) == Some(&true)
        };
        terms.iter().any(|term| matches!(term, Term::Concentration(named) if named.iter().any(is_flagged)))
    };
    let varies = |_, term: &Term| match term {
        Term::Column(index) => is_constant.get(*index) == Some(&false),
        other => matches!(other, Term::Time),
    };
    Needs {
        every_record: any_argument(false, reaching(terms, varies)),
        allows_series: !any_argument(true, reaching(terms, |_, term| matches!(term, Term::Time))),
        spare_doses: 2,
        has_accumulators: false,
    }
}

/// The columns of the doses, as [`Dosing`] lays them out: the formula's columns at each dose's record, the
/// same at the record that is in force when the dose is given, and the dose itself. The `kept` columns
/// describe the dose, and so always come from its record. `formula` gives the formula's columns at some
/// records.
fn dose_columns(
    doses: &[Dose],
    kept: &[usize],
    formula: impl Fn(&[usize]) -> Vec<Vec<f64>>,
) -> Vec<Vec<f64>> {
    let [mut columns, mut in_force] = [|dose: &Dose| dose.record, |dose: &Dose| dose.in_force]
        .map(|record| formula(&doses.iter().map(record).collect::<Vec<_>>()));
    for (index, (at_record, in_force)) in columns.iter().zip(&mut in_force).enumerate() {
        for (value, &recorded) in in_force.iter_mut().zip(at_record) {
            if kept.contains(&index) || value.is_nan() {
                *value = recorded;
            }
        }
    }
    columns.extend(in_force);
    columns.extend((0..DOSE_COLUMNS).map(|column| doses.iter().map(|dose| dose.values[column]).collect()));
    columns
}
