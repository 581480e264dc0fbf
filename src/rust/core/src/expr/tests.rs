use super::*;
use crate::linalg::lower_pairs;
use crate::simd::Lanes;
use pulp::Arch;

/// An expression, its gradient in `variables`, then its packed Hessian.
fn with_derivatives<'g>(value: Expr<'g>, variables: &[usize]) -> Vec<Expr<'g>> {
    let gradient: Vec<Expr> = variables.iter().map(|&variable| value.derivative(variable)).collect();
    let hessian = lower_pairs(variables.len()).map(|(i, j)| gradient[i].derivative(variables[j]));
    [value].into_iter().chain(gradient.iter().copied()).chain(hessian).collect()
}

/// Subjects with these numbers of rows, and one column that counts the rows from one.
fn table(rows: &[usize]) -> Table {
    let starts: Vec<usize> = (0..=rows.len()).map(|end| rows[..end].iter().sum()).collect();
    let total = starts[rows.len()];
    let column = (1..=total).map(|row| row as f64).collect();
    Table { starts, columns: vec![column], observed: vec![1.0; total], ..Table::default() }
}

/// The outputs for one subject with one row, at each of `points`.
fn run(outputs: &[Expr], points: &[[f64; 3]], arch: Arch) -> Lanes {
    let source = table(&[1]);
    let mut compiler = Compiler::new(outputs[0].graph(), None);
    let tape = compiler.per_row(outputs);
    let (mut variables, mut out) = (Lanes::zeros(3, points.len()), Lanes::default());
    points.iter().enumerate().for_each(|(lane, point)| variables.set_lane(lane, point));
    tape.run_on(
        arch,
        &compiler.finish().bind(&source),
        Subjects::One(0),
        &variables,
        &mut Registers::default(),
        &mut out,
    );
    out
}

#[test]
fn every_function_has_the_derivatives_that_differences_give() {
    const STEP: f64 = 1e-6;
    for function in FUNCTIONS {
        let graph = Graph::default();
        let [x, y, z] = [0, 1, 2].map(|index| graph.variable(index));
        let first = match function.name {
            "acosh" => 1.0 + x * y,
            "normal quantile of log" => -x * y,
            _ => x * y,
        };
        let value = call(function.name, &[first, y * z + 0.1, x + z][..function.arity]).unwrap();
        let outputs = with_derivatives(value, &[0, 1, 2]);
        let mut points = vec![[0.83, 0.71, 0.37]; 7];
        (0..6).for_each(|k| points[1 + k][k / 2] += if k % 2 == 0 { STEP } else { -STEP });
        for arch in [Arch::new(), Arch::Scalar] {
            let out = run(&outputs, &points, arch);
            let check = |of: usize, by: usize, exact: f64| {
                let difference = (out[of][1 + 2 * by] - out[of][2 + 2 * by]) / (2.0 * STEP);
                assert!(
                    (exact - difference).abs() < 1e-7 * (1.0 + exact.abs()),
                    "{}: {exact} {difference}",
                    function.name
                );
            };
            (0..3).for_each(|i| check(0, i, out[1 + i][0]));
            for (k, (i, j)) in crate::linalg::lower_pairs(3).enumerate() {
                check(1 + i, j, out[4 + k][0]);
            }
        }
    }
}

#[test]
fn a_kernel_gives_what_a_tape_gives() {
    for function in FUNCTIONS {
        let graph = Graph::default();
        let [x, y, z] = [0, 1, 2].map(|index| graph.variable(index));
        let value = call(function.name, &[x * y, y * z + 0.1, x + z][..function.arity]).unwrap();
        // Sums of products, a branch, and a zero that scales an infinite value.
        let outputs = with_derivatives(2.0 * value * x - y * z + (x - 0.5).select(value, z), &[0, 1, 2]);
        let outputs = [outputs, vec![(x - 0.5).scale(1.0 / (x - 0.5)) + y]].concat();
        let kernel = kernel::Kernel::new(&graph, &outputs);
        // A narrow block, a wide one, and both.
        for count in [3, 32, 41] {
            let points: Vec<_> =
                (0..count).map(|k| [0.5 + f64::from(k % 3) / 8.0, 0.71, 0.02 * f64::from(k)]).collect();
            let (mut variables, mut found) = (Lanes::zeros(3, points.len()), Lanes::default());
            points.iter().enumerate().for_each(|(lane, point)| variables.set_lane(lane, point));
            kernel.run(&variables, &mut Vec::new(), &mut found);
            let wanted = run(&outputs, &points, Arch::new());
            for (a, b) in (0..outputs.len()).flat_map(|row| found[row].iter().zip(&wanted[row])) {
                let is_same = a == b || (a.is_nan() && b.is_nan()) || (a - b).abs() < 1e-11 * (1.0 + b.abs());
                assert!(is_same, "{}: {a} {b}", function.name);
            }
        }
    }
}

#[test]
fn ragged_subjects_sum_their_own_rows() {
    let rows = [5, 5, 3, 3, 3, 2, 2, 2, 2, 1, 1];
    let (graph, source) = (Graph::default(), table(&rows));
    let term = (graph.variable(0) * graph.column(0, Stage::Row)).ln() + graph.variable(0);
    let mut compiler = Compiler::new(&graph, None);
    let tape = compiler.totals(&[term.row_sum()]);
    let compiled = compiler.finish().bind(&source);
    // Out of order, so that short subjects lie between long ones.
    let panel = Panel::new(&compiled, vec![10, 0, 3, 9, 8, 7, 6, 5, 4, 1, 2]);
    let (mut variables, mut out) = (Lanes::zeros(1, rows.len()), Lanes::default());
    variables[0].fill(0.5);
    tape.run(&compiled, Subjects::Many(&panel), &variables, &mut Registers::default(), &mut out);
    for (lane, &subject) in panel.subjects.iter().enumerate() {
        let wanted: f64 = source.rows(subject).map(|row| (0.5 * source.columns[0][row]).ln() + 0.5).sum();
        assert!((out[0][lane] - wanted).abs() < 1e-13);
    }
}

#[test]
fn a_repeated_row_counts_each_time_it_is_observed() {
    let graph = Graph::default();
    let mut compiler = Compiler::new(&graph, None);
    let tape = compiler.totals(&[(graph.variable(0) * graph.column(0, Stage::Row)).exp().row_sum()]);
    let source = Table {
        starts: vec![0, 6, 8],
        columns: vec![vec![1.0, 2.0, 2.0, 2.0, 2.0, 3.0, 3.0, 3.0]],
        observed: vec![1.0, 1.0, 1.0, 0.0, 1.0, 1.0, 1.0, 1.0],
        ..Table::default()
    };
    let (bound, mut variables, mut out) =
        (compiler.finish().bind(&source), Lanes::zeros(1, 1), Lanes::default());
    variables[0][0] = 2f64.ln();
    for (subject, sum) in [(0, 2.0 + 3.0 * 4.0 + 8.0), (1, 2.0 * 8.0)] {
        tape.run(&bound, Subjects::One(subject), &variables, &mut Registers::default(), &mut out);
        assert!((out[0][0] - sum).abs() < 1e-12, "{subject}: {}", out[0][0]);
    }
}

#[test]
fn terms_that_do_not_change_by_row_leave_the_loop() {
    let graph = Graph::default();
    let (x, time) = (graph.variable(0), graph.column(0, Stage::Row));
    let cost = |term: Expr| Compiler::new(&graph, None).totals(&[term.row_sum()]).row_cost();
    let plain = cost((x * time).exp());
    assert_eq!(cost(x.sqrt() * (x.ln_gamma() * time.ln().sqrt()).exp() / x.exp()), plain);
}

#[test]
fn logarithms_of_probabilities_stay_finite_in_the_tails() {
    let graph = Graph::default();
    let x = graph.variable(0);
    let logistic = x.exp() / (1.0 + x.exp());
    let outputs =
        [logistic.ln(), (1.0 - logistic).ln(), (1.0 - (-x.exp()).exp()).ln(), x.unary(Unary::Pnorm).ln()];
    let out = run(&outputs, &[[-900.0; 3], [900.0; 3]], Arch::new());
    assert_eq!([out[0][0], out[1][1], out[2][0]], [-900.0; 3]);
    assert!((out[3][0] + 0.5 * 900.0 * 900.0 + 900f64.ln() + crate::special::LN_SQRT_2PI).abs() < 1e-5);
}

#[test]
fn a_power_of_zero_has_finite_derivatives() {
    let graph = Graph::default();
    let hill = (graph.variable(2) / graph.variable(0)).pow(graph.variable(1));
    let out = run(&with_derivatives(hill, &[0, 1]), &[[2.0, 0.7, 0.0]], Arch::new());
    assert_eq!(out.lane(0), [0.0; 6]);
}

#[test]
fn a_variable_is_shared_only_if_every_lane_has_its_value() {
    let graph = Graph::default();
    let [x, y, z] = [0, 1, 2].map(|index| graph.variable(index));
    let mut points = [[0.5, 2.0, 0.0]; 19];
    (points[9][1], points[11][2]) = (3.0, -0.0);
    let out = run(&[x * x, x * y, 1.0 / z], &points, Arch::new());
    for (lane, [x, y, z]) in points.into_iter().enumerate() {
        assert_eq!(out.lane(lane), [x * x, x * y, 1.0 / z]);
    }
}
