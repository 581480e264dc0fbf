//! The stretch of time over which each row integrates a hazard.

use crate::mixed::specification::Records;

pub const COLUMNS: usize = 2;

/// For each of the `rows`, which are records of the `units`: the time from which the `endpoint`'s hazard is
/// integrated, and whether the row begins a new sum. A hazard that `is_stepwise` is integrated from each
/// record to the next, and any other from the endpoint's last observation.
pub fn columns(
    records: &Records,
    units: &[Vec<usize>],
    rows: &[usize],
    endpoint: usize,
    is_stepwise: bool,
) -> [Vec<f64>; COLUMNS] {
    let Some(dosing) = &records.dosing else { return Default::default() };
    let mut by_record = vec![(0.0, true); records.subject.len()];
    let mut has_row = vec![false; records.subject.len()];
    rows.iter().for_each(|&record| has_row[record] = true);
    for unit in units {
        let (mut since, mut is_fresh) = (dosing.start(unit[0]), true);
        for &record in unit {
            if dosing.reset[record] {
                (since, is_fresh) = (dosing.time[record], true);
            }
            by_record[record] = (since, is_fresh);
            let is_observation = records.observes(record, endpoint);
            is_fresh = is_observation || (is_fresh && !has_row[record]);
            since = if is_observation || is_stepwise { dosing.time[record] } else { since };
        }
    }
    // A steady-state dose may have two rows: one before the dose, and one after.
    let at_row = |row: usize| {
        let is_repeated = row > 0 && rows[row] == rows[row - 1];
        let (since, is_fresh) =
            if is_repeated { (dosing.time[rows[row]], false) } else { by_record[rows[row]] };
        (since, f64::from(is_fresh))
    };
    let (since, is_fresh) = (0..rows.len()).map(at_row).unzip();
    [since, is_fresh]
}
