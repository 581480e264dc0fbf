//! Random programs, compiled and run over lanes, against a plain evaluation one number at a time.
//!
//! The plain evaluation never sees the graph, so the algebra's rewrites are tested with the tapes.

use latentfim_core::expr::{Compiler, Expr, Graph, Panel, Registers, Stage, Subjects, Table, Unary};
use latentfim_core::simd::Lanes;
use latentfim_core::special::{Special, Tail};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestCaseResult, TestRunner};
use pulp::Arch;
use std::cell::Cell;

const STATES: usize = 3;
const CONSTANTS: [f64; 4] = [0.0, 1.0, -1.0, 2.5];

/// The table's columns. Its doses have the first two.
const TIME: usize = 0;
const VALUE: usize = 1;
const PREVIOUS_TIME: usize = 2;
const COVARIATE: usize = 3;

/// The variable that delays each dose's end. Two others come before it.
const LAG: usize = 2;

/// What one operation may add to the error, relative to one plus its result: some fifty roundings.
const ROUNDING: f64 = 1e-14;

/// A value whose error may exceed this is too ill-conditioned to compare.
const LARGEST_ERROR: f64 = 1e-7;

/// A number and a bound on what another order of operations could change. NaN stands for unknown.
#[derive(Debug, Clone, Copy)]
struct Bounded {
    value: f64,
    error: f64,
}

impl Bounded {
    fn exact(value: f64) -> Self {
        Self { value, error: 0.0 }
    }

    fn combine(self, other: Self, function: impl Fn(f64, f64) -> f64) -> Self {
        let value = function(self.value, other.value);
        let change = |(a, b): (f64, f64)| {
            (function(self.value + a * self.error, other.value + b * other.error) - value).abs()
        };
        let changes = [(1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0)].map(change);
        let error = changes.into_iter().fold(0.0, f64::max) + ROUNDING * (1.0 + value.abs());
        let is_known =
            (self.value + other.value + changes.iter().sum::<f64>()).is_finite() && error < LARGEST_ERROR;
        if is_known { Self { value, error } } else { Self::exact(f64::NAN) }
    }

    fn sum(terms: impl Iterator<Item = Self>) -> Self {
        terms.fold(Self::exact(0.0), |sum, term| sum.combine(term, |a, b| a + b))
    }
}

#[derive(Debug, Clone, Copy)]
enum Operation {
    Add,
    Sub,
    Mul,
    Scale,
    Div,
    Neg,
    Exp,
    Log,
    Sqrt,
    Abs,
    Sin,
    Complement,
    Logistic,
    Cube,
    Pow,
    GammaTail,
    Select,
}

/// Sums and products are commonest, since they are what gets fused and moved out of loops.
const OPERATIONS: &[Operation] = {
    use Operation::*;
    &[
        Add, Add, Add, Sub, Sub, Mul, Mul, Mul, Mul, Scale, Div, Neg, Exp, Log, Sqrt, Abs, Sin, Complement,
        Logistic, Cube, Pow, GammaTail, Select,
    ]
};

impl Operation {
    fn build(self, [a, b, c]: [Expr<'_>; 3]) -> Expr<'_> {
        match self {
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Mul => a * b,
            Self::Scale => a.scale(b),
            Self::Div => a / b,
            Self::Neg => -a,
            Self::Exp => a.exp(),
            Self::Log => a.unary(Unary::Abs).ln(),
            Self::Sqrt => a.unary(Unary::Abs).sqrt(),
            Self::Abs => a.unary(Unary::Abs),
            Self::Sin => a.unary(Unary::Sin),
            Self::Complement => 1.0 - a,
            Self::Logistic => a.exp() / (1.0 + a.exp()),
            Self::Cube => a.pow(a.number(3.0)),
            Self::Pow => (1.0 + a.square()).pow(b),
            Self::GammaTail => {
                Expr::special(Special::GammaTail(Tail::Upper), [a.square(), a.number(2.0), a.number(0.0)])
            }
            Self::Select => a.less(b).select(c, a),
        }
    }

    fn evaluate(self, [a, b, c]: [Bounded; 3]) -> Bounded {
        let unary = |function: fn(f64) -> f64| a.combine(a, |a, _| function(a));
        match self {
            Self::Add => a.combine(b, |a, b| a + b),
            Self::Sub => a.combine(b, |a, b| a - b),
            Self::Mul | Self::Scale => a.combine(b, |a, b| a * b),
            Self::Div => a.combine(b, |a, b| a / b),
            Self::Neg => unary(|a| -a),
            Self::Exp => unary(f64::exp),
            Self::Log => unary(|a| a.abs().ln()),
            Self::Sqrt => unary(|a| a.abs().sqrt()),
            Self::Abs => unary(f64::abs),
            Self::Sin => unary(f64::sin),
            Self::Complement => unary(|a| 1.0 - a),
            Self::Logistic => unary(|a| a.exp() / (1.0 + a.exp())),
            Self::Cube => unary(|a| a * a * a),
            Self::Pow => unary(|a| 1.0 + a * a).combine(b, f64::powf),
            Self::GammaTail => unary(|a| (a * a).ln_1p() - a * a),
            Self::Select => match a.combine(b, |a, b| f64::from(a < b)) {
                unknown if unknown.value.is_nan() => unknown,
                is_less => {
                    if is_less.value == 1.0 {
                        c
                    } else {
                        a
                    }
                }
            },
        }
    }
}

/// An operation and its operands, which are counted back from the latest value.
type Step = (Operation, [usize; 3]);

fn pick<T: Copy>(values: &[T], back: usize) -> T {
    values[values.len() - 1 - back % values.len()]
}

fn extended<T: Copy>(mut values: Vec<T>, steps: &[Step], apply: fn(Operation, [T; 3]) -> T) -> Vec<T> {
    for &(operation, operands) in steps {
        values.push(apply(operation, operands.map(|back| pick(&values, back))));
    }
    values
}

#[derive(Debug, Clone, Copy)]
enum Update {
    State(usize),
    Value(usize),
}

/// The steps of each stage, and which of its values go on to the next.
#[derive(Debug, Clone)]
struct Program {
    subject: Vec<Step>,
    row: Vec<Step>,
    dose: Vec<Step>,
    dose_sums: Vec<usize>,
    after_doses: Vec<Step>,
    updates: [Update; STATES],
    /// Given at every row, and summed over the observed ones.
    outputs: Vec<usize>,
    total: Vec<Step>,
}

/// What a program gives: its outputs at each row in turn, and its totals.
type Results<T> = [Vec<T>; 2];

impl Program {
    fn next_states<T: Copy>(&self, states: [T; STATES], values: &[T]) -> [T; STATES] {
        self.updates.map(|update| match update {
            Update::State(other) => states[other],
            Update::Value(back) => pick(values, back),
        })
    }

    /// Also gives the condition that a dose is over.
    fn build<'g>(&self, graph: &'g Graph) -> (Results<Expr<'g>>, Expr<'g>) {
        let extended = |values, steps| extended(values, steps, Operation::build);
        let (row, dose) = (|k| graph.column(k, Stage::Row), |k| graph.column(k, Stage::Dose));
        let inputs = [graph.column(COVARIATE, Stage::Subject), graph.variable(0), graph.variable(1)];
        let subject = extended([&CONSTANTS.map(|x| graph.constant(x))[..], &inputs].concat(), &self.subject);
        let states = [(); STATES].map(|_| graph.state());
        let mut values = extended([&subject[..], &[row(TIME), row(VALUE)], &states].concat(), &self.row);

        let end = dose(TIME) + graph.variable(LAG);
        let counts = graph.new_dose() + row(PREVIOUS_TIME).less(end);
        let terms = extended([&values[..], &[graph.new_dose(), dose(VALUE)]].concat(), &self.dose);
        values.extend(
            self.dose_sums
                .iter()
                .map(|&back| counts.select(pick(&terms, back), graph.constant(0.0)).dose_sum()),
        );

        let values = extended(values, &self.after_doses);
        states.iter().zip(self.next_states(states, &values)).for_each(|(state, next)| state.carry(next));
        let outputs: Vec<Expr> = self.outputs.iter().map(|&back| pick(&values, back)).collect();
        let sums = outputs.iter().map(|output| output.row_sum());
        let totals =
            extended(subject.iter().copied().chain(sums).collect(), &self.total).split_off(subject.len());
        ([outputs, totals], end.at_most(row(TIME)))
    }

    /// Looks at every dose given so far at every row, where a tape passes over those that are over.
    fn evaluate(&self, table: &Table, subject: usize, variables: &[f64]) -> Results<Bounded> {
        let extended = |values, steps| extended(values, steps, Operation::evaluate);
        let (rows, doses) = (table.rows(subject), &table.doses);
        let inputs = [table.columns[COVARIATE][rows.start], variables[0], variables[1]];
        let subject =
            extended(CONSTANTS.into_iter().chain(inputs).map(Bounded::exact).collect(), &self.subject);
        let (mut states, mut outputs, mut first_new) = ([Bounded::exact(0.0); STATES], Vec::new(), 0);
        for row in rows.clone() {
            let columns = [TIME, VALUE].map(|k| Bounded::exact(table.columns[k][row]));
            let mut values = extended([&subject[..], &columns, &states].concat(), &self.row);
            let counts = |&dose: &usize| {
                dose >= first_new
                    || table.columns[PREVIOUS_TIME][row] < doses.columns[TIME][dose] + variables[LAG]
            };
            let terms = |dose: usize| {
                let of_dose = [f64::from(dose >= first_new), doses.columns[VALUE][dose]].map(Bounded::exact);
                extended([&values[..], &of_dose].concat(), &self.dose)
            };
            let terms: Vec<_> = doses.given[row].clone().filter(counts).map(terms).collect();
            values.extend(
                self.dose_sums
                    .iter()
                    .map(|&back| Bounded::sum(terms.iter().map(|values| pick(values, back)))),
            );
            let values = extended(values, &self.after_doses);
            outputs.extend(self.outputs.iter().map(|&back| pick(&values, back)));
            (states, first_new) = (self.next_states(states, &values), doses.given[row].end);
        }
        let observed = || {
            outputs
                .chunks(self.outputs.len())
                .zip(rows.clone())
                .filter(|&(_, row)| table.observed[row] != 0.0)
        };
        let sums = (0..self.outputs.len()).map(|k| Bounded::sum(observed().map(|(values, _)| values[k])));
        let totals =
            extended(subject.iter().copied().chain(sums).collect(), &self.total).split_off(subject.len());
        [outputs, totals]
    }
}

fn programs() -> impl Strategy<Value = Program> {
    let back = || prop_oneof![0..4usize, 0..32usize];
    let steps = |most| vec((select(OPERATIONS), [back(), back(), back()]), 0..most);
    let update = || prop_oneof![(0..STATES).prop_map(Update::State), back().prop_map(Update::Value)];
    let updates = [update(), update(), update()];
    (steps(4), steps(10), steps(6), vec(back(), 0..3), steps(8), updates, vec(back(), 1..5), steps(4))
        .prop_map(|(subject, row, dose, dose_sums, after_doses, updates, outputs, total)| Program {
            subject,
            row,
            dose,
            dose_sums,
            after_doses,
            updates,
            outputs,
            total,
        })
}

fn values() -> impl Strategy<Value = f64> {
    prop_oneof![9 => -2.0..2.0, 1 => Just(0.0)]
}

/// Exact in binary, so that a dose can end at the very time of a row.
fn durations() -> impl Strategy<Value = f64> {
    (0..6u8).prop_map(|quarters| 0.25 * f64::from(quarters))
}

/// Subjects of unequal length with resets and unobserved rows. Each one's last row is observed.
fn tables() -> impl Strategy<Value = Table> {
    let row =
        (durations(), values(), prop::bool::weighted(0.7), prop::bool::weighted(0.15), vec(values(), 0..3));
    vec((values(), vec(row, 1..7)), 1..6).prop_map(|subjects| {
        let mut table = Table { starts: vec![0], columns: vec![Vec::new(); 4], ..Table::default() };
        table.doses.columns = vec![Vec::new(); 2];
        for (covariate, rows) in subjects {
            let (mut time, mut first_dose, last) = (0.0, table.doses.columns[TIME].len(), rows.len() - 1);
            for (index, (gap, value, is_observed, is_reset, amounts)) in rows.into_iter().enumerate() {
                let doses = &mut table.doses;
                if is_reset {
                    first_dose = doses.columns[TIME].len();
                }
                doses.columns[TIME].extend(amounts.iter().map(|_| time + 0.5 * gap));
                doses.columns[VALUE].extend(amounts);
                doses.given.push(first_dose..doses.columns[TIME].len());
                table
                    .columns
                    .iter_mut()
                    .zip([time + gap, value, time, covariate])
                    .for_each(|(column, x)| column.push(x));
                table.observed.push(f64::from(is_observed || index == last));
                time += gap;
            }
            table.starts.push(table.observed.len());
        }
        table
    })
}

/// A subject, before it is brought into range, and the variables.
type Lane = (usize, [f64; 3]);

/// Their number straddles the vectors' widths.
fn lanes() -> impl Strategy<Value = Vec<Lane>> {
    vec((0..60usize, (values(), values(), durations()).prop_map(<[f64; 3]>::from)), 1..20)
}

/// Compiles each random program once, and runs it on this many tables.
fn check(table_count: usize, as_panel: bool, seed: u64) {
    let (compared, skipped) = (Cell::new(0), Cell::new(0));
    let test = |(program, sources, lanes): (Program, Vec<Table>, Vec<Lane>)| -> TestCaseResult {
        let graph = Graph::default();
        let ([outputs, totals], dose_finished) = program.build(&graph);
        let mut compiler = Compiler::new(&graph, Some(dose_finished));
        let tapes = [compiler.per_row(&outputs), compiler.totals(&totals)];
        let data = compiler.finish();
        let (mut variables, mut registers, mut out) =
            (Lanes::zeros(3, lanes.len()), Registers::default(), Lanes::default());
        lanes.iter().enumerate().for_each(|(lane, (_, point))| variables.set_lane(lane, point));
        for source in &sources {
            let table = data.bind(source);
            let panel =
                Panel::new(&table, lanes.iter().map(|(subject, _)| subject % table.subjects()).collect());
            let subjects = if as_panel { Subjects::Many(&panel) } else { Subjects::One(panel.subjects[0]) };
            let plain: Vec<_> = (0..lanes.len())
                .map(|lane| program.evaluate(source, subjects.of_lane(lane), &lanes[lane].1))
                .collect();
            for (arch, kind) in
                [Arch::Scalar, Arch::new()].into_iter().flat_map(|arch| [(arch, 0), (arch, 1)])
            {
                tapes[kind].run_on(arch, &table, subjects, &variables, &mut registers, &mut out);
                for (lane, results) in plain.iter().enumerate() {
                    for (k, wanted) in results[kind].iter().enumerate() {
                        let count = if wanted.value.is_nan() { &skipped } else { &compared };
                        count.set(count.get() + 1);
                        prop_assert!(
                            wanted.value.is_nan() || (out[k][lane] - wanted.value).abs() <= wanted.error,
                            "{arch:?}, tape {kind}, output {k}, lane {lane}: {} for {wanted:?}",
                            out[k][lane]
                        );
                    }
                }
            }
        }
        Ok(())
    };
    let config = Config {
        cases: 1000,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Config::default()
    };
    if let Err(failure) =
        TestRunner::new(config).run(&(programs(), vec(tables(), table_count), lanes()), test)
    {
        panic!("{failure}");
    }
    assert!(compared.get() > 4 * skipped.get(), "{compared:?} compared, {skipped:?} skipped");
}

#[test]
fn one_subject_gives_what_plain_evaluation_does() {
    check(1, false, 1);
}

#[test]
fn a_ragged_panel_gives_what_plain_evaluation_does() {
    check(1, true, 2);
}

#[test]
fn one_tape_serves_two_tables() {
    check(2, true, 3);
}

#[test]
fn states_that_feed_each_other_move_on_together() {
    let graph = Graph::default();
    let [a, b, c] = [(); 3].map(|_| graph.state());
    // A ring, which gains one on each turn.
    a.carry(c + 1.0);
    b.carry(a);
    c.carry(b);
    let mut compiler = Compiler::new(&graph, None);
    let tape = compiler.per_row(&[a, b, c]);
    let table =
        compiler.finish().bind(&Table { starts: vec![0, 5], observed: vec![1.0; 5], ..Table::default() });
    let mut out = Lanes::default();
    tape.run(&table, Subjects::One(0), &Lanes::zeros(0, 1), &mut Registers::default(), &mut out);
    assert_eq!(out.lane(0), [[0.0; 3], [1.0, 0.0, 0.0], [1.0, 1.0, 0.0], [1.0; 3], [2.0, 1.0, 1.0]].concat());
}
