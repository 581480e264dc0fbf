//! A model's data, arranged for computing.

use super::specification::{ErrorModel, Records, Specification, Term};
use crate::dynamics::dosing::{self, DOSE_COLUMNS, Dose, Needs, ROW_COLUMNS, Row};
use crate::dynamics::{Callback, Capabilities, Dosing, Equations, ModelFunction, is_dose_argument};
use crate::expr::{Doses, Table};
use crate::formula::reaching;
use crate::linalg::Matrix;
use crate::mixed::parameters::Basis;
use crate::special::Tail;
use crate::{Error, Result};
use std::cmp::Ordering;
use std::sync::Arc;

/// Residuals this small a share of the responses are what rounding leaves of a perfect fit.
const ROUNDING_OF_A_FIT: f64 = 1e-9;

/// Either of two residual deviations may truly vanish, so their floor is lower by this factor.
const BESIDE_ANOTHER_DEVIATION: f64 = 1e-12;

/// Subjects and rows are ordered by their content, so that results depend on neither the order of
/// the data nor the subjects' labels. Longer subjects come first.
#[derive(Clone)]
pub struct Problem<'a> {
    pub specification: &'a Specification,
    pub function: Option<&'a dyn ModelFunction>,
    pub equations: Option<Arc<Equations>>,
    pub capabilities: Capabilities,
    /// The formula's columns, the response, the censoring, then any limits and dosing columns.
    pub table: Table,
    pub shape: Shape,
    /// For each covariate, a value per subject.
    pub covariates: Vec<Vec<f64>>,
    /// The caller's number for each subject.
    pub subject_numbers: Vec<usize>,
    /// The caller's number for each row.
    pub record_numbers: Vec<usize>,
    pub records: usize,
    /// A lone residual standard deviation below this is the rounding of a perfect fit.
    pub smallest_deviation: f64,
    /// Where some responses are exactly zero and the error is proportional or combined: the size of
    /// the smallest other one.
    pub beside_zeros: Option<f64>,
    /// If given, the parameters and covariates are not the caller's, but better conditioned ones.
    pub basis: Option<Basis>,
}

/// All that a compiled model assumes of its data.
#[derive(Debug, Clone, PartialEq)]
pub struct Shape {
    /// Whether each of the formula's columns is constant within every subject.
    pub is_constant: Vec<bool>,
    pub dosing: Option<Dosing>,
    /// The tails in which some response is censored.
    pub censored_tails: Vec<Tail>,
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

    pub fn limit_column(&self) -> usize {
        self.is_constant.len() + 2
    }
}

/// The code, in the censoring column, of a response that lies in this tail.
pub fn censoring_code(tail: Tail) -> f64 {
    if tail == Tail::Lower { 1.0 } else { -1.0 }
}

fn censored_tails(codes: &[f64]) -> Vec<Tail> {
    [Tail::Lower, Tail::Upper].into_iter().filter(|&tail| codes.contains(&censoring_code(tail))).collect()
}

impl<'a> Problem<'a> {
    pub fn new(
        specification: &'a Specification,
        records: &Records,
        function: Option<&'a dyn ModelFunction>,
    ) -> Result<Self> {
        let capabilities = function.map_or(Capabilities::GRAPH, |_| Callback::CAPABILITIES);
        let mut groups = group(specification, records)?;
        let content: Vec<&[f64]> = [&records.response, &records.censoring]
            .into_iter()
            .chain(&records.columns)
            .map(|c| &c[..])
            .collect();
        let compare =
            |a: usize, b: usize| first_difference(content.iter().map(|column| (column[a], column[b])));
        if records.dosing.is_none() && capabilities.ignores_row_order {
            groups.iter_mut().for_each(|group| group.sort_by(|&a, &b| compare(a, b)));
        }
        let constants: Vec<_> =
            records.columns.iter().map(|column| subject_values(column, &groups)).collect();
        let is_constant: Vec<bool> = constants.iter().map(Option::is_some).collect();
        let mut dosing = records.dosing.as_ref().map(|given| Dosing::new(given, is_constant.len()));
        let find =
            |dosing| Equations::new(&specification.terms, &specification.transforms, &is_constant, dosing);
        let equations = dosing.as_ref().map(find).transpose()?.flatten();
        let needs = equations
            .as_ref()
            .map_or_else(|| compartments_need(specification, &is_constant), Equations::needs);
        let plain = |&record: &usize| Row { record, values: [0.0; ROW_COLUMNS], given: 0..0 };
        let schedule = |group: &Vec<usize>| match &records.dosing {
            Some(given) => dosing::schedule(given, group, &records.observed, needs),
            None => (group.iter().map(plain).collect(), Vec::new()),
        };
        let schedules: Vec<(Vec<Row>, Vec<Dose>)> = groups.iter().map(schedule).collect();

        let mut order: Vec<usize> = (0..groups.len()).collect();
        order.sort_by(|&a, &b| {
            let (first, second) = (&schedules[a].0, &schedules[b].0);
            let rows =
                || first.iter().zip(second).map(|(x, y)| compare(x.record, y.record)).find(|o| o.is_ne());
            let covariates =
                || first_difference(records.covariates.iter().map(|column| (column[a], column[b])));
            second.len().cmp(&first.len()).then_with(|| rows().unwrap_or_else(covariates))
        });

        let (mut starts, mut rows, mut doses, mut given) =
            (vec![0], Vec::new(), Vec::<Dose>::new(), Vec::new());
        for (own_rows, own_doses) in order.iter().map(|&subject| &schedules[subject]) {
            if records.dosing.is_some() {
                given.extend(
                    own_rows.iter().map(|row| row.given.start + doses.len()..row.given.end + doses.len()),
                );
            }
            rows.extend(own_rows);
            doses.extend(own_doses);
            starts.push(rows.len());
        }
        let record_numbers: Vec<usize> = rows.iter().map(|row| row.record).collect();
        let formula_columns = |numbers: &[usize]| -> Vec<Vec<f64>> {
            let value = |index: usize, record: usize| match &constants[index] {
                Some(values) => values[records.subject[record]],
                None => records.columns[index][record],
            };
            (0..constants.len())
                .map(|index| numbers.iter().map(|&record| value(index, record)).collect())
                .collect()
        };
        let by_row = |column: &[f64]| record_numbers.iter().map(|&record| column[record]).collect();
        let mut table = Table {
            starts,
            columns: formula_columns(&record_numbers),
            observed: record_numbers.iter().map(|&record| f64::from(records.observed[record])).collect(),
            doses: Doses {
                columns: dose_columns(&doses, &specification.dose_columns, formula_columns),
                given,
            },
        };
        table.columns.extend([by_row(&records.response), by_row(&records.censoring)]);
        let has_limits = records.limit.iter().any(|limit| limit.is_finite());
        if has_limits {
            let limits = record_numbers.iter().map(|&record| records.limit[record]);
            table
                .columns
                .push(limits.map(|limit| if limit.is_finite() { limit } else { f64::INFINITY }).collect());
        }
        if let Some(dosing) = &mut dosing {
            dosing.first_row_column = table.columns.len();
            dosing.note(&rows, &doses);
            table
                .columns
                .extend((0..ROW_COLUMNS).map(|column| rows.iter().map(|row| row.values[column]).collect()));
        }
        let covariates =
            records.covariates.iter().map(|column| order.iter().map(|&s| column[s]).collect()).collect();
        Ok(Self {
            specification,
            function,
            equations: equations.zip(dosing.as_ref()).map(|(own, dosing)| Arc::new(own.with_dosing(dosing))),
            capabilities,
            table,
            shape: Shape {
                is_constant,
                dosing,
                censored_tails: censored_tails(&records.censoring),
                has_limits,
            },
            covariates,
            subject_numbers: order,
            record_numbers,
            records: records.subject.len(),
            basis: None,
            beside_zeros: beside_zeros(specification, records),
            smallest_deviation: ROUNDING_OF_A_FIT * residual_unit(specification, &records.response),
        })
    }

    pub fn subjects(&self) -> usize {
        self.table.subjects()
    }

    /// The same design with other responses and censoring codes, one for each row.
    pub fn with_responses(&self, responses: Vec<f64>, codes: Vec<f64>) -> Self {
        let mut problem = self.clone();
        problem.shape.censored_tails = censored_tails(&codes);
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
        self.subject_numbers.iter().enumerate().for_each(|(position, &number)| positions[number] = position);
        positions.into_iter().map(value).collect()
    }

    /// Up to `most` subjects, spread over the whole order.
    pub fn spread_of_subjects(&self, most: usize) -> Vec<usize> {
        let count = self.subjects().min(most);
        (0..count).map(|i| (2 * i + 1) * self.subjects() / (2 * count)).collect()
    }
}

/// Each subject's records, once the sizes are known to agree.
fn group(specification: &Specification, records: &Records) -> Result<Vec<Vec<usize>>> {
    let count = records.subject.len();
    let mut groups = vec![Vec::new(); records.subject.iter().max().map_or(0, |last| last + 1)];
    for (record, &subject) in records.subject.iter().enumerate() {
        groups[subject].push(record);
    }
    let consistent = count > 0
        && [records.observed.len(), records.response.len(), records.censoring.len()] == [count; 3]
        && [0, count].contains(&records.limit.len())
        && records.columns.iter().all(|column| column.len() == count)
        && records.covariates.len() == specification.covariate_targets.len()
        && records.covariates.iter().all(|column| column.len() == groups.len())
        && groups.iter().all(|group| group.iter().any(|&record| records.observed[record]))
        && specification.free.len() == specification.parameters();
    if consistent { Ok(groups) } else { Err(Error::Model("The model and its data do not match.".into())) }
}

fn residual_unit(specification: &Specification, response: &[f64]) -> f64 {
    let largest = response.iter().fold(0.0, |most, y| y.abs().max(most));
    match specification.error_model() {
        Some(ErrorModel::Constant) if largest > 0.0 => largest,
        Some(ErrorModel::Combined) => BESIDE_ANOTHER_DEVIATION * largest.clamp(f64::MIN_POSITIVE.sqrt(), 1.0),
        _ => 1.0,
    }
}

fn beside_zeros(specification: &Specification, records: &Records) -> Option<f64> {
    specification
        .error_model()
        .filter(|error| matches!(error, ErrorModel::Proportional | ErrorModel::Combined))?;
    let exact = (0..records.response.len())
        .filter(|&record| records.observed[record] && records.censoring[record] == 0.0);
    let sizes = exact.map(|record| records.response[record].abs());
    sizes.clone().find(|&size| size == 0.0).and(sizes.filter(|&size| size > 0.0).reduce(f64::min))
}

fn first_difference(mut pairs: impl Iterator<Item = (f64, f64)>) -> Ordering {
    pairs.find_map(|(a, b)| Some(a.total_cmp(&b)).filter(|order| order.is_ne())).unwrap_or(Ordering::Equal)
}

/// Each subject's one value, if none has two. Dose records may leave it out.
fn subject_values(column: &[f64], groups: &[Vec<usize>]) -> Option<Vec<f64>> {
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
