//! A model's data, arranged for computing.

use super::arrangement::{Arrangement, Level, innermost};
use super::hazard;
use super::specification::{ErrorModel, Records, Specification, Term};
use crate::Result;
use crate::dynamics::dosing::{DOSE_COLUMNS, Dose, Needs, ROW_COLUMNS};
use crate::dynamics::{Callback, Capabilities, Dosing, Equations, ModelFunction, is_dose_argument};
use crate::expr::{Doses, Table};
use crate::formula::reaching;
use crate::linalg::Matrix;
use crate::mixed::parameters::Basis;
use crate::special::Tail;
use std::sync::Arc;

/// Residuals this small a share of the responses are what rounding leaves of a perfect fit.
const ROUNDING_OF_A_FIT: f64 = 1e-9;

/// Either of two residual deviations may truly vanish, so their floor is lower by this factor.
const BESIDE_ANOTHER_DEVIATION: f64 = 1e-12;

#[derive(Clone)]
pub struct Problem<'a> {
    pub specification: &'a Specification,
    pub function: Option<&'a dyn ModelFunction>,
    pub equations: Option<Arc<Equations>>,
    pub capabilities: Capabilities,
    /// The formula's columns, then those that [`Shape`] numbers, then any dosing columns.
    pub table: Table,
    pub shape: Shape,
    /// For each covariate, a value per subject.
    pub covariates: Vec<Vec<f64>>,
    /// The subjects, then each level of groups within them.
    pub levels: Vec<Level>,
    /// The caller's number for each row.
    pub record_numbers: Vec<usize>,
    pub records: usize,
    /// The records themselves, where a simulated study has others.
    pub source: Option<Arc<Records>>,
    /// For each endpoint.
    pub floors: Vec<Floor>,
    /// If given, the parameters and covariates are not the caller's, but better conditioned ones.
    pub basis: Option<Basis>,
}

/// How small an endpoint's residual standard deviation may become.
#[derive(Debug, Clone, Copy)]
pub struct Floor {
    /// A lone one below this is the rounding of a perfect fit.
    pub smallest: f64,
    /// Where some responses are exactly zero and the error is proportional or combined: the size of
    /// the smallest other one.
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

    /// The first of the [`hazard::columns`] of the model's hazard with this number.
    pub fn hazard_column(&self, number: usize) -> usize {
        self.limit_column() + usize::from(self.has_limits) + hazard::COLUMNS * number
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
        let capabilities = function.map_or(Capabilities::GRAPH, |_| Callback::CAPABILITIES);
        let units = innermost(specification, records)?;
        let constants: Vec<_> = records.columns.iter().map(|column| unit_values(column, &units)).collect();
        let is_constant: Vec<bool> = constants.iter().map(Option::is_some).collect();
        let mut dosing = records.dosing.as_ref().map(|given| Dosing::new(given, is_constant.len()));
        let find =
            |dosing| Equations::new(&specification.terms, &specification.transforms, &is_constant, dosing);
        let equations = dosing.as_ref().map(find).transpose()?.flatten();
        let mut needs = equations
            .as_ref()
            .map_or_else(|| compartments_need(specification, &is_constant), Equations::needs);
        needs.every_record |=
            specification.hazards().any(|(_, own)| own.is_stepwise(&specification.terms, &is_constant));
        let Arrangement { rows, doses, levels } =
            Arrangement::new(records, &units, needs, capabilities.ignores_row_order);

        let record_numbers: Vec<usize> = rows.iter().map(|row| row.record).collect();
        let mut unit_of = vec![0; records.subject.len()];
        units
            .iter()
            .enumerate()
            .for_each(|(unit, own)| own.iter().for_each(|&record| unit_of[record] = unit));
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
        };
        let (codes, endpoints) = (
            by_row(&|record| records.censoring[record]),
            by_row(&|record| records.endpoint_of(record) as f64),
        );
        let censored_tails = censored_tails(specification, &endpoints, &codes);
        table.columns.extend([by_row(&|record| records.response[record]), codes, endpoints]);
        let has_limits = records.limit.iter().any(|limit| limit.is_finite());
        if has_limits {
            let limit = |record: usize| Some(records.limit[record]).filter(|own| own.is_finite());
            table.columns.push(by_row(&|record| limit(record).unwrap_or(f64::INFINITY)));
        }
        for (endpoint, own) in specification.hazards() {
            let is_stepwise = own.is_stepwise(&specification.terms, &is_constant);
            table.columns.extend(hazard::columns(records, &units, &record_numbers, (endpoint, is_stepwise)));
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
            equations: equations.zip(dosing.as_ref()).map(|(own, dosing)| Arc::new(own.with_dosing(dosing))),
            capabilities,
            table,
            shape: Shape { is_constant, dosing, censored_tails, has_limits },
            covariates: records.covariates.iter().map(by_subject).collect(),
            levels,
            record_numbers,
            records: records.subject.len(),
            source: (specification.hazards().next().is_some() || !records.follows.is_empty())
                .then(|| Arc::new(records.clone())),
            basis: None,
            floors: (0..specification.responses.len())
                .map(|own| Floor::new(specification, records, own))
                .collect(),
        })
    }

    /// The same model, in the same basis, on other records of the same subjects.
    pub fn with_records(&self, records: &Records) -> Result<Self> {
        let mut problem = Self::new(self.specification, records, self.function)?;
        if (&problem.shape.is_constant, &problem.shape.dosing)
            == (&self.shape.is_constant, &self.shape.dosing)
        {
            // They keep what has been compiled.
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
        self.levels[0]
            .numbers
            .iter()
            .enumerate()
            .for_each(|(position, &number)| positions[number] = position);
        positions.into_iter().map(value).collect()
    }

    /// Up to `most` subjects, spread over the whole order.
    pub fn spread_of_subjects(&self, most: usize) -> Vec<usize> {
        let count = self.subjects().min(most);
        (0..count).map(|i| (2 * i + 1) * self.subjects() / (2 * count)).collect()
    }
}

impl Floor {
    fn new(specification: &Specification, records: &Records, endpoint: usize) -> Self {
        let own = (0..records.response.len())
            .filter(|&record| records.observed[record] && records.endpoint_of(record) == endpoint);
        let largest = own.clone().fold(0.0, |most, record| records.response[record].abs().max(most));
        let error = specification.responses[endpoint].error_model();
        let unit = match error {
            Some(ErrorModel::Constant) if largest > 0.0 => largest,
            Some(ErrorModel::Combined) => {
                BESIDE_ANOTHER_DEVIATION * largest.clamp(f64::MIN_POSITIVE.sqrt(), 1.0)
            }
            _ => 1.0,
        };
        let sizes = own
            .filter(|&record| records.censoring[record] == 0.0)
            .map(|record| records.response[record].abs());
        let has_zeros = matches!(error, Some(ErrorModel::Proportional | ErrorModel::Combined))
            && sizes.clone().any(|size| size == 0.0);
        Self {
            smallest: ROUNDING_OF_A_FIT * unit,
            beside_zeros: sizes.filter(|&size| has_zeros && size > 0.0).reduce(f64::min),
        }
    }
}

/// Each unit's one value, if none has two. Records that do not need it may leave it out.
fn unit_values(column: &[f64], groups: &[Vec<usize>]) -> Option<Vec<f64>> {
    let one_value = |group: &Vec<usize>| {
        let mut values = group.iter().map(|&record| column[record]).filter(|value| !value.is_nan());
        let first = values.next().unwrap_or(f64::NAN);
        values.all(|value| value == first).then_some(first)
    };
    groups.iter().map(one_value).collect()
}

/// What the calls of `pk_conc()` need of the records.
fn compartments_need(specification: &Specification, is_constant: &[bool]) -> Needs {
    let terms = &specification.terms;
    let any_argument = |is_of_dose: bool, flags: Vec<bool>| {
        let is_flagged = |(name, own): &(String, usize)| {
            is_dose_argument(name) == is_of_dose && flags.get(*own) == Some(&true)
        };
        terms.iter().any(|term| matches!(term, Term::Concentration(named) if named.iter().any(is_flagged)))
    };
    let varies = |_, term: &Term| match term {
        Term::Column(index) => is_constant.get(*index) == Some(&false),
        other => matches!(other, Term::Time),
    };
    Needs {
        every_record: any_argument(false, reaching(terms, varies)),
        has_trains: !any_argument(true, reaching(terms, |_, term| matches!(term, Term::Time))),
        spare_doses: 2,
        is_unbroken: false,
    }
}

/// As [`Dosing`] lays them out. `formula` gives the formula's columns at some records.
fn dose_columns(
    doses: &[Dose],
    kept: &[usize],
    formula: impl Fn(&[usize]) -> Vec<Vec<f64>>,
) -> Vec<Vec<f64>> {
    let [mut columns, mut in_force] = [|dose: &Dose| dose.record, |dose: &Dose| dose.in_force]
        .map(|record| formula(&doses.iter().map(record).collect::<Vec<_>>()));
    for (index, (own, in_force)) in columns.iter().zip(&mut in_force).enumerate() {
        let is_kept = kept.contains(&index);
        in_force
            .iter_mut()
            .zip(own)
            .filter(|(value, _)| is_kept || value.is_nan())
            .for_each(|(value, own)| *value = *own);
    }
    columns.extend(in_force);
    columns.extend((0..DOSE_COLUMNS).map(|column| doses.iter().map(|dose| dose.values[column]).collect()));
    columns
}
