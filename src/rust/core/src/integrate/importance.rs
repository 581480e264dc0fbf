//! Importance sampling on scrambled Sobol points, for more dimensions than a grid can fill.
//!
//! The proposal is a Gaussian mixture: one component per mode, fitted by weighted EM to pilot runs,
//! each with a wider twin, and one as wide as the prior, which keeps the weights bounded.

use super::{Detail, Frame, Integrand, Mode, Tally};
use crate::Result;
use crate::linalg::{Matrix, add_scaled};
use crate::runtime::Seed;
use crate::simd::{self, Lanes, vectorised};
use crate::special::{LN_SQRT_2PI, quick_qnorm};

pub const MAX_LEVEL: u8 = 6;

/// Each level doubles this. At [`MAX_LEVEL`] it is the length of the Sobol sequence.
const POINTS: usize = 1024;

#[derive(Clone)]
struct Gaussian {
    share: f64,
    mean: Vec<f64>,
    covariance: Matrix,
}

/// A Gaussian ready to sample from.
struct Component {
    points: usize,
    frame: Frame,
    precision_factor: Matrix,
}

/// Fills `z` with standard normal points, from number `first` of the sequence on.
pub fn normal_points(z: &mut Lanes, first: usize, seed: Seed) {
    // The sequence has 23 bits; the middle of a cell is never 0 or 1.
    const HALF_CELL: f64 = 0.5 / (1 << 23) as f64;
    for set in 0..z.rows().div_ceil(4) {
        for lane in 0..z.count() {
            let uniform = sobol_burley::sample_4d((first + lane) as u32, set as u32, seed.0 as u32);
            for (row, u) in (4 * set..z.rows()).zip(uniform) {
                z[row][lane] = quick_qnorm(f64::from(u) + HALF_CELL);
            }
        }
    }
}

impl Component {
    fn new(gaussian: &Gaussian, points: usize) -> Option<Self> {
        let precision_factor = gaussian.covariance.cholesky()?.inverse_factored().cholesky()?;
        Some(Self { points, frame: Frame::new(&gaussian.mean, &precision_factor), precision_factor })
    }

    /// The log of the density times the number of points, at each of `points`.
    fn log_intensity(&self, points: &Lanes, out: &mut [f64], z: &mut Vec<f64>) {
        let dimension = self.frame.centre.len();
        out.fill(
            (self.points as f64).ln() + self.precision_factor.log_diagonal() - dimension as f64 * LN_SQRT_2PI,
        );
        z.resize(out.len(), 0.0);
        vectorised(
            #[inline(always)]
            || {
                for j in 0..dimension {
                    z.fill(0.0);
                    for i in j..dimension {
                        let (weight, centre) = (self.precision_factor[(i, j)], self.frame.centre[i]);
                        z.iter_mut().zip(&points[i]).for_each(|(z, x)| *z += weight * (x - centre));
                    }
                    out.iter_mut().zip(z.iter()).for_each(|(value, z)| *value -= 0.5 * z * z);
                }
            },
        );
    }
}

struct Proposal {
    components: Vec<Component>,
    intensities: Lanes,
    log_total: Vec<f64>,
    buffer: Vec<f64>,
}

impl Proposal {
    fn new(fitted: &[Gaussian], prior: &Matrix, points: usize) -> Option<Self> {
        let mut components = Vec::new();
        for gaussian in fitted {
            let eighth = ((gaussian.share * points as f64 / 64.0).round() as usize).max(1) * 8;
            for (inflation, eighths) in [(1.15, 6), (2.5, 1)] {
                let inflated =
                    Gaussian { covariance: gaussian.covariance.scaled(inflation), ..gaussian.clone() };
                components.push(Component::new(&inflated, eighths * eighth)?);
            }
        }
        let mut widest = fitted[0].clone();
        widest.covariance.add_scaled(1.0, prior);
        components.push(Component::new(&widest, points / 8)?);
        Some(Self { components, intensities: Lanes::default(), log_total: Vec::new(), buffer: Vec::new() })
    }

    /// Sets `log_total`, and `intensities` in proportion to each component's part in it.
    fn weigh(&mut self, points: &Lanes) {
        let Self { components, intensities, log_total, buffer } = self;
        intensities.reshape(components.len(), points.count());
        log_total.clear();
        log_total.resize(points.count(), f64::NEG_INFINITY);
        for (k, component) in components.iter().enumerate() {
            component.log_intensity(points, &mut intensities[k], buffer);
            log_total
                .iter_mut()
                .zip(&intensities[k])
                .for_each(|(most, &value)| *most = if value > *most { value } else { *most });
        }
        buffer.fill(0.0);
        for k in 0..components.len() {
            add_scaled(&mut intensities[k], -1.0, log_total);
            simd::exp_in_place(&mut intensities[k]);
            add_scaled(buffer, 1.0, &intensities[k]);
        }
        simd::ln_in_place(buffer);
        add_scaled(log_total, 1.0, buffer);
    }

    /// Calls `visit` with batches of standard points and their frame.
    fn sample(
        &mut self,
        width: usize,
        seed: Seed,
        mut visit: impl FnMut(&mut Self, &Frame, &Lanes) -> Result<()>,
    ) -> Result<()> {
        let mut z = Lanes::default();
        for k in 0..self.components.len() {
            let (points, frame) = (self.components[k].points, self.components[k].frame.clone());
            for first in (0..points).step_by(width) {
                z.reshape(frame.centre.len(), width.min(points - first));
                normal_points(&mut z, first, seed.child(k));
                visit(self, &frame, &z)?;
            }
        }
        Ok(())
    }
}

/// An independent run for each seed.
pub fn integrate(
    integrand: &mut impl Integrand,
    modes: &[Mode],
    (level, seeds): (u8, &[Seed]),
) -> Result<Vec<Tally>> {
    let points = POINTS << level;
    let prior = &integrand.envelope().clone();
    let mut fitted = initial_mixture(modes);
    for round in 0..2 + usize::from(level) {
        let pilot =
            Proposal::new(&fitted, prior, (points / 4).min(4096)).ok_or_else(|| integrand.not_finite())?;
        refit(&mut fitted, pilot, integrand, modes[0].log_mass(), seeds[0].branch("pilot").child(round))?;
    }
    let mut proposal = Proposal::new(&fitted, prior, points).ok_or_else(|| integrand.not_finite())?;
    let mut tallies = vec![Tally::new(integrand, modes[0].log_mass()); seeds.len()];
    for (&seed, tally) in seeds.iter().zip(&mut tallies) {
        proposal.sample(integrand.width(), seed, |proposal, frame, z| {
            let mut log_weights = integrand.evaluate(frame, z, 0..z.count(), Detail::Quantities)?.to_vec();
            proposal.weigh(integrand.points());
            add_scaled(&mut log_weights, -1.0, &proposal.log_total);
            tally.add(integrand, &mut log_weights);
            Ok(())
        })?;
    }
    Ok(tallies)
}

fn initial_mixture(modes: &[Mode]) -> Vec<Gaussian> {
    let weight = |mode: &Mode| (0.5 * (mode.log_mass() - modes[0].log_mass())).exp();
    let total: f64 = modes.iter().map(weight).sum();
    let gaussian = |mode: &Mode| Gaussian {
        share: weight(mode) / total,
        mean: mode.location.clone(),
        covariance: mode.factor.inverse_factored(),
    };
    modes.iter().map(gaussian).collect()
}

/// One step of weighted EM. Each component keeps some of its old shape, the more the fewer points it has.
fn refit(
    fitted: &mut [Gaussian],
    mut pilot: Proposal,
    integrand: &mut impl Integrand,
    shift: f64,
    seed: Seed,
) -> Result<()> {
    let dimension = integrand.dimension();
    let mut sums = vec![(vec![0.0; crate::linalg::triangle(dimension + 1)], 0.0); fitted.len()];
    let mut deviations = Lanes::default();
    pilot.sample(integrand.width(), seed, |pilot, frame, z| {
        let mut weights = integrand.evaluate(frame, z, 0..z.count(), Detail::Density)?.to_vec();
        let points = integrand.points();
        pilot.weigh(points);
        weights
            .iter_mut()
            .zip(&pilot.log_total)
            .for_each(|(weight, total)| *weight = (*weight - total - shift).min(200.0));
        simd::exp_in_place(&mut weights);
        let near = |k: usize, lane: usize| {
            pilot.intensities[2 * k][lane] + pilot.intensities[2 * k + 1][lane] + 1e-300
        };
        let totals: Vec<f64> =
            (0..z.count()).map(|lane| (0..fitted.len()).map(|k| near(k, lane)).sum()).collect();
        deviations.reshape(dimension + 1, z.count());
        for (k, (gaussian, (products, squares))) in fitted.iter().zip(&mut sums).enumerate() {
            let own: Vec<f64> =
                (0..z.count()).map(|lane| weights[lane] * (near(k, lane) / totals[lane])).collect();
            for a in 0..dimension {
                deviations[a]
                    .iter_mut()
                    .zip(&points[a])
                    .for_each(|(deviation, x)| *deviation = x - gaussian.mean[a]);
            }
            deviations[dimension].fill(1.0);
            simd::add_products(products, &deviations, dimension + 1, &own);
            *squares += simd::dot(&own, &own);
        }
        Ok(())
    })?;
    let mass = |products: &[f64]| products.last().copied().unwrap_or(0.0);
    let total: f64 = sums.iter().map(|(products, _)| mass(products).sqrt()).sum();
    for (gaussian, (products, squares)) in
        fitted.iter_mut().zip(&sums).filter(|(_, (_, squares))| *squares > 0.0)
    {
        let moments = Matrix::from_packed(dimension + 1, products).scaled(mass(products).recip());
        let effective = mass(products).powi(2) / squares;
        let trust = effective / (effective + 2.0 * dimension as f64);
        let offset = &moments.column(dimension)[..dimension];
        gaussian.covariance = Matrix::from_fn(dimension, dimension, |a, b| {
            (1.0 - trust) * gaussian.covariance[(a, b)]
                + trust * (moments[(a, b)] - trust * offset[a] * offset[b])
        });
        add_scaled(&mut gaussian.mean, trust, offset);
        gaussian.share = mass(products).sqrt() / total;
    }
    Ok(())
}
