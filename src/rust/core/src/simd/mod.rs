//! Arithmetic over SIMD lanes, chosen at run time.

mod factors;
mod lanes;
mod maths;
mod vector;
#[cfg(all(target_arch = "x86_64", feature = "avx512"))]
mod wide;

pub use lanes::{LANE_MULTIPLE, Lanes, padded};
pub use vector::Vector;

use std::sync::LazyLock;

use pulp::{Arch, Simd, WithSimd};

/// How many lanes a tape runs at once: enough to spread the cost of decoding an instruction, and few
/// enough for the registers to stay in the fastest cache.
pub const WIDTH: usize = 256;

/// This processor's widest vectors, unless `LATENTFIM_SIMD` asks for narrower ones: `avx2` or
/// `portable`. That lets one machine test every path. R warns of any other value.
#[inline(always)]
pub fn arch() -> Arch {
    static CHOSEN: LazyLock<Arch> = LazyLock::new(|| match std::env::var("LATENTFIM_SIMD").as_deref() {
        Ok("portable") => Arch::Scalar,
        #[cfg(target_arch = "x86_64")]
        Ok("avx2") => pulp::x86::V3::try_new().map_or(Arch::Scalar, Arch::V3),
        _ => Arch::new(),
    });
    *CHOSEN
}

/// Runs `work` compiled for this processor's widest vectors. The closure must be `#[inline(always)]`.
#[inline(always)]
pub fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    arch().dispatch(work)
}

/// The instruction set in use, for benchmarks and reports.
pub fn instruction_set() -> &'static str {
    struct Width;
    impl WithSimd for Width {
        type Output = usize;
        fn with_simd<S: Simd>(self, _: S) -> usize {
            S::F64_LANES
        }
    }
    match arch().dispatch(Width) {
        8 => "AVX-512",
        4 => "AVX2",
        2 => "128-bit",
        _ => "scalar",
    }
}

macro_rules! in_place {
    ($(#[$doc:meta])* $name:ident, $method:ident) => {
        $(#[$doc])*
        pub fn $name(values: &mut [f64]) {
            struct Work<'a>(&'a mut [f64]);
            impl WithSimd for Work<'_> {
                type Output = ();
                #[inline(always)]
                fn with_simd<S: Simd>(self, simd: S) {
                    let (whole, rest) = S::as_mut_simd_f64s(self.0);
                    for value in whole {
                        *value = Vector::new(simd, *value).$method().raw;
                    }
                    if !rest.is_empty() {
                        let value = Vector::new(simd, simd.partial_load_f64s(rest));
                        simd.partial_store_f64s(rest, value.$method().raw);
                    }
                }
            }
            arch().dispatch(Work(values));
        }
    };
}

in_place!(
    /// Replaces each value by its exponential.
    exp_in_place,
    exp
);
in_place!(
    /// Replaces each value by its logarithm.
    ln_in_place,
    ln
);

/// The dot product of two slices of equal length.
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    struct Work<'a>(&'a [f64], &'a [f64]);
    impl WithSimd for Work<'_> {
        type Output = f64;
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) -> f64 {
            dot_with(simd, self.0, self.1)
        }
    }
    arch().dispatch(Work(a, b))
}

#[inline(always)]
fn dot_with<S: Simd>(simd: S, a: &[f64], b: &[f64]) -> f64 {
    assert_eq!(a.len(), b.len());
    let ((a, a_rest), (b, b_rest)) = (S::as_simd_f64s(a), S::as_simd_f64s(b));
    let mut sum = simd.splat_f64s(0.0);
    for (x, y) in a.iter().zip(b) {
        sum = simd.mul_add_e_f64s(*x, *y, sum);
    }
    simd.reduce_sum_f64s(simd.mul_add_e_f64s(
        simd.partial_load_f64s(a_rest),
        simd.partial_load_f64s(b_rest),
        sum,
    ))
}

/// Four at once, since a single sum would leave the processor waiting for each addition.
#[inline(always)]
fn four_dots<S: Simd>(simd: S, a: &[f64], others: [&[f64]; 4]) -> [f64; 4] {
    let (whole, rest) = S::as_simd_f64s(a);
    let [b, c, d, e] = others;
    let [b, c, d, e] =
        [S::as_simd_f64s(b).0, S::as_simd_f64s(c).0, S::as_simd_f64s(d).0, S::as_simd_f64s(e).0];
    let mut sums = [simd.splat_f64s(0.0); 4];
    for ((((&x, &b), &c), &d), &e) in whole.iter().zip(b).zip(c).zip(d).zip(e) {
        for (sum, y) in sums.iter_mut().zip([b, c, d, e]) {
            *sum = simd.mul_add_e_f64s(x, y, *sum);
        }
    }
    let (mut totals, last) = ([0.0; 4], simd.partial_load_f64s(rest));
    for ((total, sum), other) in totals.iter_mut().zip(sums).zip(others) {
        let others_last = simd.partial_load_f64s(&other[a.len() - rest.len()..a.len()]);
        *total = simd.reduce_sum_f64s(simd.mul_add_e_f64s(last, others_last, sum));
    }
    totals
}

/// Sets `sums` to the weighted sum of each of the `rows`.
pub fn weighted_sums(sums: &mut Vec<f64>, rows: &Lanes, weights: &[f64]) {
    struct Work<'a>(&'a mut Vec<f64>, &'a Lanes, &'a [f64]);
    impl WithSimd for Work<'_> {
        type Output = ();
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let Work(sums, rows, weights) = self;
            sums.clear();
            for first in (0..rows.rows()).step_by(4) {
                let row = |offset: usize| &rows[(first + offset).min(rows.rows() - 1)];
                sums.extend(four_dots(simd, weights, [row(0), row(1), row(2), row(3)]));
            }
            sums.truncate(rows.rows());
        }
    }
    arch().dispatch(Work(sums, rows, weights));
}

/// Adds the weighted sums of products of the first `size` rows of `rows` to a packed triangle.
pub fn add_products(triangle: &mut [f64], rows: &Lanes, size: usize, weights: &[f64]) {
    struct Work<'a>(&'a mut [f64], &'a Lanes, usize, &'a [f64]);
    impl WithSimd for Work<'_> {
        type Output = ();
        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) {
            let Work(triangle, rows, size, weights) = self;
            let mut buffer = [0.0; WIDTH];
            for (chunk, weights) in weights.chunks(buffer.len()).enumerate() {
                let lanes = chunk * buffer.len()..chunk * buffer.len() + weights.len();
                let weighted = &mut buffer[..weights.len()];
                let mut entry = 0;
                for i in 0..size {
                    for ((out, x), w) in weighted.iter_mut().zip(&rows[i][lanes.clone()]).zip(weights) {
                        *out = x * w;
                    }
                    for first in (0..=i).step_by(4) {
                        let row = |offset: usize| &rows[i.min(first + offset)][lanes.clone()];
                        let sums = four_dots(simd, weighted, [row(0), row(1), row(2), row(3)]);
                        for sum in &sums[..4.min(i + 1 - first)] {
                            triangle[entry] += sum;
                            entry += 1;
                        }
                    }
                }
            }
        }
    }
    arch().dispatch(Work(triangle, rows, size, weights));
}
