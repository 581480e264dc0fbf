//! The data of a study, as the caller lists them.

use crate::dynamics::DosingRecords;
use std::ops::Range;

/// One entry per record, unless said otherwise.
#[derive(Debug, Clone, Default)]
pub struct Records {
    /// Subjects are numbered from zero, with no gaps, and each has an observation.
    pub subject: Vec<usize>,
    /// For each level within a subject, the numbers of its groups.
    pub groups: Vec<Vec<usize>>,
    /// Tells apart a subject's histories of events, such as those of a hospital's patients. Each has a clock
    /// of its own, and its records stand together. Empty in a model without hazards.
    pub history: Vec<usize>,
    pub observed: Vec<bool>,
    /// Empty if there is only one endpoint.
    pub endpoint: Vec<usize>,
    /// To simulate a Markov chain, an observation has a record for each category that may precede it. This is
    /// that category, or zero for a record that serves after any. Empty in other models.
    pub follows: Vec<usize>,
    pub response: Vec<f64>,
    /// 0 where the response is exact, 1 where the truth lies below it, -1 above.
    pub censoring: Vec<f64>,
    /// The other end of a censored response's interval, where that is finite. Empty if there are none.
    pub limit: Vec<f64>,
    /// Whether each response, censored or not, is conditional on lying on its side of `limit`.
    pub is_truncated: bool,
    pub columns: Vec<Vec<f64>>,
    /// For each covariate, a value per subject.
    pub covariates: Vec<Vec<f64>>,
    pub dosing: Option<DosingRecords>,
}

impl Records {
    pub fn endpoint_of(&self, record: usize) -> usize {
        self.endpoint.get(record).copied().unwrap_or(0)
    }

    /// Whether a record is an observation of this endpoint.
    pub fn observes(&self, record: usize, endpoint: usize) -> bool {
        self.observed[record] && self.endpoint_of(record) == endpoint
    }

    /// The records of each subject.
    pub fn by_subject(&self) -> Vec<Vec<usize>> {
        let mut subjects = vec![Vec::new(); self.subject.iter().max().map_or(0, |last| last + 1)];
        for (record, &subject) in self.subject.iter().enumerate() {
            subjects[subject].push(record);
        }
        subjects
    }

    /// The records of each history.
    pub fn histories(&self) -> Vec<Range<usize>> {
        let label = |record: usize| (self.subject[record], self.history.get(record));
        let count = self.subject.len();
        let begins = |&record: &usize| record == 0 || label(record) != label(record - 1);
        let starts: Vec<usize> = (0..count).filter(begins).chain([count]).collect();
        starts.windows(2).map(|pair| pair[0]..pair[1]).collect()
    }

    /// Copies of some records. A copy that is given a new time is neither a dose nor an observation.
    pub fn selected(&self, chosen: &[(usize, Option<f64>)]) -> Self {
        fn take<T: Copy>(values: &[T], chosen: &[(usize, Option<f64>)]) -> Vec<T> {
            chosen.iter().filter_map(|&(record, _)| values.get(record).copied()).collect()
        }
        Self {
            subject: take(&self.subject, chosen),
            groups: self.groups.iter().map(|level| take(level, chosen)).collect(),
            history: take(&self.history, chosen),
            observed: chosen.iter().map(|&(record, time)| time.is_none() && self.observed[record]).collect(),
            endpoint: chosen.iter().map(|&(record, _)| self.endpoint_of(record)).collect(),
            follows: Vec::new(),
            response: take(&self.response, chosen),
            censoring: take(&self.censoring, chosen),
            limit: take(&self.limit, chosen),
            is_truncated: self.is_truncated,
            columns: self.columns.iter().map(|column| take(column, chosen)).collect(),
            covariates: self.covariates.clone(),
            dosing: self.dosing.as_ref().map(|dosing| dosing.rearranged(chosen)),
        }
    }

    /// For each column, its one value in each of the `units` of records; `None` if it changes within one.
    /// Records that do not need a value may leave it out.
    pub fn constants(&self, units: &[Vec<usize>]) -> Vec<Option<Vec<f64>>> {
        let one_value = |column: &[f64], unit: &[usize]| {
            let mut values = unit.iter().filter_map(|&record| column.get(record)).filter(|x| !x.is_nan());
            let first = values.next().copied().unwrap_or(f64::NAN);
            values.all(|&value| value == first).then_some(first)
        };
        self.columns.iter().map(|column| units.iter().map(|unit| one_value(column, unit)).collect()).collect()
    }
}
