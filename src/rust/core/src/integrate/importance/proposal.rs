//! The importance proposal: a mixture of Student components, with a fixed number of points from each.
//!
//! Stratum `k` has `n_k` points `mean + L'⁻¹ t`, where `L L'` is its precision and `t` has independent
//! Student coordinates; a [`CurvedGaussian`] maps `t` to its points in its own way.
//! With `q_k` that component's density, a point `x` from any component has the
//! deterministic-mixture weight (Veach and Guibas 1995; Owen and Zhou 2000):
//!
//! ```text
//!   w(x) = f(x) / Σ n_k q_k(x),    so that    ∫ f(x) dx ≈ Σ w(x)
//! ```

use super::curved::CurvedGaussian;
use super::mixture::{Component, GaussianMixture};
use super::points::{BLOCK, DEGREES, DENSITY_AT_ZERO, Sequence};
use crate::integrate::Frame;
use crate::linalg::add_scaled;
use crate::runtime::Seed;
use crate::simd::{self, LANE_MULTIPLE, Lanes, vectorise};
use std::ops::Range;

/// A component's points go as this power of its weight. Light components lie in the tails, which matter more
/// for the higher moments than for the mass.
const SHARE_POWER: f64 = 0.7;

/// A last, defensive component (Hesterberg 1995) finds mass that the fitted mixture has missed. It has this
/// many times the whole mixture's covariance, and this share of the other components' points.
const DEFENSIVE_INFLATION: f64 = 2.2;
const DEFENSIVE_SHARE: f64 = 0.08;

/// Scales each component, since Student's distribution is wider than its scale, and the fitted mixture is
/// wider than the integrand.
const NARROWING: f64 = 0.95;

/// Beside a curved component, the mixture only covers what that one misses, with this share of its points.
/// Without it, a five-effect PK fit takes a third more.
const BESIDE_CURVED: f64 = 0.1;

/// A component with the points that are drawn from it.
#[derive(Debug, Clone)]
struct Stratum {
    /// A power of two, for which Sobol's points are the most even.
    points: usize,
    component: ProposalComponent,
}

#[derive(Debug, Clone)]
enum ProposalComponent {
    Straight(Component, Frame),
    Curved(CurvedGaussian),
}

#[derive(Debug, Default)]
pub struct ProposalBuffers {
    z: Lanes,
    terms: Lanes,
    products: Vec<f64>,
}

impl ProposalComponent {
    fn straight(component: Component) -> Self {
        let frame = Frame::new(&component.mean, &component.factor);
        Self::Straight(component, frame)
    }

    /// The logarithm of the determinant of `dt / dx`.
    fn log_determinant(&self) -> f64 {
        match self {
            Self::Straight(component, _) => component.factor.log_diagonal(),
            Self::Curved(curved) => curved.log_determinant - curved.centre.len() as f64 * NARROWING.ln(),
        }
    }

    /// Writes the points for these `lanes` of the Student coordinates in `buffers`.
    fn place(
        &self,
        lanes: Range<usize>,
        ProposalBuffers { z, terms, .. }: &mut ProposalBuffers,
        points: &mut Lanes,
    ) {
        match self {
            Self::Curved(curved) => curved.place(z, NARROWING, lanes, terms, points),
            Self::Straight(_, frame) => vectorise!({
                for (a, &centre) in frame.centre.iter().enumerate() {
                    let coordinates = &mut points[a][lanes.clone()];
                    coordinates.fill(centre);
                    (a..z.rows())
                        .for_each(|b| add_scaled(coordinates, frame.root[(a, b)], &z[b][lanes.clone()]));
                }
            }),
        }
    }

    /// Leaves each point's `Π (1 + t² / degrees)` in `buffers`.
    fn measure(&self, points: &Lanes, ProposalBuffers { terms, products, .. }: &mut ProposalBuffers) {
        match self {
            Self::Straight(component, _) => component.distances(points, Some(DEGREES.recip()), products),
            Self::Curved(curved) => {
                curved.student_products(points, (DEGREES * NARROWING * NARROWING).recip(), terms, products);
            }
        }
    }
}

#[derive(Debug, Clone)]
pub struct Proposal {
    dimension: usize,
    strata: Vec<Stratum>,
    /// How many times fewer points the first part of a run has.
    thinning: usize,
}

/// A run's points: its first part, which is a valid smaller run, or the rest.
#[derive(Clone, Copy)]
pub enum RunPart {
    First,
    Rest,
}

/// Consecutive points of one stratum, and the lane of a batch at which they begin.
pub struct Segment {
    stratum_number: usize,
    points: Range<usize>,
    lane: usize,
}

impl Proposal {
    /// With about `points` in all. `None` if the mixture's covariance is singular.
    pub fn new(mixture: &GaussianMixture, points: usize, thinning: usize) -> Option<Self> {
        let whole = mixture.as_one()?;
        let mut components: Vec<ProposalComponent> = mixture
            .components
            .iter()
            .map(|component| ProposalComponent::straight(component.stretched(NARROWING)))
            .collect();
        let mut shares: Vec<f64> =
            mixture.components.iter().map(|component| component.weight.powf(SHARE_POWER)).collect();
        let total: f64 = shares.iter().sum();
        if let Some(curved) = &mixture.curved {
            shares.iter_mut().for_each(|share| *share *= BESIDE_CURVED);
            shares.push(total);
            components.push(ProposalComponent::Curved(curved.clone()));
        }
        shares.push(DEFENSIVE_SHARE * total);
        components.push(ProposalComponent::straight(whole.stretched(DEFENSIVE_INFLATION.sqrt())));
        let scale = (points / thinning) as f64 / shares.iter().sum::<f64>();
        let nearest_power = |share: &f64| (share * scale).log2().round().exp2() as usize;
        let counts = shares.iter().map(nearest_power).map(|count| count.max(LANE_MULTIPLE));
        let strata = components
            .into_iter()
            .zip(counts)
            .map(|(component, count)| Stratum { points: count * thinning, component });
        Some(Self { dimension: whole.mean.len(), strata: strata.collect(), thinning })
    }

    pub fn thinning(&self) -> usize {
        self.thinning
    }

    /// Cuts a part of a run into batches of up to `width` points.
    pub fn batches(&self, part: RunPart, width: usize) -> Vec<Vec<Segment>> {
        let (mut batches, mut lane) = (Vec::<Vec<Segment>>::new(), width);
        for (stratum_number, stratum) in self.strata.iter().enumerate() {
            let (mut next, end) = match part {
                RunPart::First => (0, stratum.points / self.thinning),
                RunPart::Rest => (stratum.points / self.thinning, stratum.points),
            };
            while next < end {
                if lane == width {
                    batches.push(Vec::new());
                    lane = 0;
                }
                let points = next..end.min(next + width - lane).min((next + 1).next_multiple_of(BLOCK));
                let segment = Segment { stratum_number, points: points.clone(), lane };
                if let Some(batch) = batches.last_mut() {
                    batch.push(segment);
                }
                (next, lane) = (points.end, lane + points.len());
            }
        }
        batches
    }

    /// Writes a batch's points to `points`.
    pub fn draw(
        &self,
        batch: &[Segment],
        sequence: &Sequence,
        seed: Seed,
        buffers: &mut ProposalBuffers,
        points: &mut Lanes,
    ) {
        let count = batch.iter().map(|segment| segment.points.len()).sum();
        buffers.z.reshape(self.dimension, count);
        points.reshape(self.dimension, count);
        for Segment { stratum_number, points: numbers, lane } in batch {
            sequence.fill(&mut buffers.z, *lane, numbers.clone(), seed.child(*stratum_number));
            self.strata[*stratum_number].component.place(*lane..lane + numbers.len(), buffers, points);
        }
    }

    /// The logarithm of `Σ n_k q_k(x)` at each of `points`.
    pub fn log_intensity(&self, points: &Lanes, buffers: &mut ProposalBuffers, out: &mut Vec<f64>) {
        let unit = self.strata[0].component.log_determinant();
        out.clear();
        out.resize(points.count(), 0.0);
        for Stratum { points: count, component } in &self.strata {
            let density_at_mean = *count as f64 * (component.log_determinant() - unit).exp();
            component.measure(points, buffers);
            vectorise!({
                for (sum, product) in out.iter_mut().zip(&buffers.products) {
                    *sum += density_at_mean / (product.powi(DEGREES as i32 / 2) * product.sqrt());
                }
            });
        }
        simd::ln_in_place(out);
        let constant = unit + points.rows() as f64 * DENSITY_AT_ZERO.ln();
        out.iter_mut().for_each(|value| *value += constant);
    }
}
