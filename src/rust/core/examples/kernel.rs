//! Times the PK model's residual sum of squares three ways: by the tape that any formula becomes,
//! by a hand-written SIMD kernel, and by scalar code. `bench/speed.R` runs it and reads its table.

use latentfim_core::expr::{Compiler, Graph, Panel, Registers, Stage, Subjects, Table};
use latentfim_core::simd::{Lanes, Vector, WIDTH};
use pulp::{Arch, Simd, WithSimd};
use std::hint::black_box;
use std::time::Instant;

const TIMES: [f64; 10] = [0.25, 0.5, 1.0, 2.0, 3.5, 5.0, 7.0, 9.0, 12.0, 24.0];
const DOSE: f64 = 320.0;

/// One block of subjects, longest first, with its data also transposed for the hand-written kernel.
struct Block {
    table: Table,
    /// The logarithms of ka, V and Cl.
    parameters: Lanes,
    /// For each row: the times, the concentrations, and 1 where the subject has that row.
    transposed: Vec<[Vec<f64>; 3]>,
}

impl Block {
    fn new(rows: impl Fn(usize) -> usize) -> Self {
        let time = |subject: usize, row: usize| TIMES[row % 10] * (1.0 + 1e-3 * subject as f64);
        let conc = |subject: usize, row: usize| 5.0 + ((subject * 10 + row) as f64).sin();
        let cells = || (0..WIDTH).flat_map(|subject| (0..rows(subject)).map(move |row| (subject, row)));
        let table = Table {
            starts: (0..=WIDTH).map(|end| (0..end).map(&rows).sum()).collect(),
            columns: vec![
                cells().map(|(s, r)| time(s, r)).collect(),
                cells().map(|(s, r)| conc(s, r)).collect(),
            ],
            observed: cells().map(|_| 1.0).collect(),
            ..Table::default()
        };
        let mut parameters = Lanes::zeros(3, WIDTH);
        (0..WIDTH).for_each(|lane| {
            parameters.set_lane(lane, &[0.5, 3.4, 1.0].map(|x| x + 0.3 * (lane as f64 * x).sin()))
        });
        let transposed = (0..rows(0)).map(|row| {
            let lanes = 0..(0..WIDTH).filter(|&subject| rows(subject) > row).count().next_multiple_of(8);
            let column = |value: &dyn Fn(usize) -> f64| lanes.clone().map(value).collect();
            [column(&|s| time(s, row)), column(&|s| conc(s, row)), column(&|s| f64::from(rows(s) > row))]
        });
        Self { transposed: transposed.collect(), table, parameters }
    }

    fn scalar(&self) -> f64 {
        let subject = |subject: usize| {
            let [ka, volume, clearance] = [0, 1, 2].map(|j| self.parameters[j][subject].exp());
            let (front, ke) = (DOSE * ka / (volume * ka - clearance), clearance / volume);
            let square = |row: usize| {
                let time = self.table.columns[0][row];
                (self.table.columns[1][row] - front * ((-ke * time).exp() - (-ka * time).exp())).powi(2)
            };
            self.table.rows(subject).map(square).sum::<f64>()
        };
        (0..WIDTH).map(subject).sum()
    }
}

struct HandWritten<'a>(&'a Block);

impl WithSimd for HandWritten<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let mut total = 0.0;
        for first in (0..WIDTH).step_by(S::F64_LANES) {
            macro_rules! load {
                ($values:expr) => {
                    Vector::new(simd, S::as_simd_f64s(&$values[first..first + S::F64_LANES]).0[0])
                };
            }
            let logs = &self.0.parameters;
            let (ka, volume, clearance) = (load!(logs[0]).exp(), load!(logs[1]).exp(), load!(logs[2]).exp());
            let (front, fast, slow) = (ka * DOSE / (volume * ka - clearance), -ka, -clearance / volume);
            let mut sum = ka.splat(0.0);
            for [time, conc, observed] in self.0.transposed.iter().take_while(|row| row[0].len() > first) {
                let residual =
                    load!(conc) - front * ((slow * load!(time)).exp() - (fast * load!(time)).exp());
                sum = (residual * load!(observed)).mul_add(residual, sum);
            }
            total += simd.reduce_sum_f64s(sum.raw);
        }
        total
    }
}

fn compare(design: &str, block: &Block) {
    let graph = Graph::default();
    let [ka, volume, clearance] = [0, 1, 2].map(|j| graph.variable(j).exp());
    let [time, conc] = [0, 1].map(|column| graph.column(column, Stage::Row));
    let mean =
        DOSE * ka / (volume * ka - clearance) * ((-clearance / volume * time).exp() - (-ka * time).exp());
    let mut compiler = Compiler::new(&graph, None);
    let tape = compiler.totals(&[(conc - mean).square().row_sum()]);
    let table = compiler.finish().bind(&block.table);
    let panel = Panel::new(&table, (0..WIDTH).collect());
    let (mut registers, mut out) = (Registers::default(), Lanes::default());
    let mut kernels: [&mut dyn FnMut() -> f64; 3] = [
        &mut || {
            tape.run(&table, Subjects::Many(&panel), black_box(&block.parameters), &mut registers, &mut out);
            out[0].iter().sum()
        },
        &mut || Arch::new().dispatch(HandWritten(black_box(block))),
        &mut || black_box(block).scalar(),
    ];
    let sums = kernels.each_mut().map(|kernel| kernel());
    assert!(sums.iter().all(|sum| (sum / sums[2] - 1.0).abs() < 1e-12), "the kernels disagree: {sums:?}");
    let mut timings = [(); 3].map(|()| Vec::new());
    for _ in 0..51 {
        for (kernel, timings) in kernels.iter_mut().zip(&mut timings) {
            let start = Instant::now();
            (0..500).for_each(|_| _ = black_box(kernel()));
            timings.push(start.elapsed().as_secs_f64() * 1e9 / (500 * table.observed.len()) as f64);
        }
    }
    let [tape, hand, scalar] =
        timings.map(|mut timings| *timings.select_nth_unstable_by(25, f64::total_cmp).1);
    println!("{design},{tape:.2},{hand:.2},{scalar:.2}");
}

fn main() {
    println!("design,tape,hand,scalar");
    compare("balanced", &Block::new(|_| 10));
    compare("ragged", &Block::new(|subject| 17 - 15 * subject / WIDTH));
}
