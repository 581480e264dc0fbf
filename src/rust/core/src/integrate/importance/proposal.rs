//! The mixture that points are drawn from, with so many from each component.

use super::points::{BLOCK, DEGREES, MOST_POINTS, PEAK, Sequence};
use super::sketch::{Blob, Sketch};
use crate::integrate::Frame;
use crate::linalg::add_scaled;
use crate::runtime::Seed;
use crate::simd::{self, LANE_MULTIPLE, Lanes, vectorised};
use std::ops::Range;

/// Points go to a blob as this power of its mass: light ones lie in the tails, where the moments are made.
const SHARE_POWER: f64 = 0.7;

/// A last component has this many times the whole covariance, and this share of the points. It finds
/// what the sketch has missed.
const SCOUT: (f64, f64) = (2.2, 0.08);

/// Student's distribution is wider than its scale, and the sketch is wider than the integrand.
const NARROWING: f64 = 0.95;

#[derive(Debug)]
struct Component {
    /// A power of two, for which Sobol's points are the most even.
    points: usize,
    frame: Frame,
    blob: Blob,
}

#[derive(Debug)]
pub struct Proposal {
    components: Vec<Component>,
    /// How many times fewer points the first part of a run has.
    thinning: usize,
}

/// A run's points: those of its first part, which is a smaller run of its own, or the rest.
#[derive(Clone, Copy)]
pub enum Part {
    First,
    Rest,
}

/// Points of one component, and the lane of a batch at which they begin.
pub struct Stretch {
    component: usize,
    points: Range<usize>,
    lane: usize,
}

impl Proposal {
    /// With about `points` in all. `None` if the sketch has lost a dimension.
    pub fn new(sketch: &Sketch, points: usize, thinning: usize) -> Option<Self> {
        let whole = sketch.as_one()?;
        let stretch = NARROWING;
        let mut blobs: Vec<Blob> = sketch.blobs.iter().map(|blob| blob.stretched(stretch)).collect();
        let mut shares: Vec<f64> = blobs.iter().map(|blob| blob.mass.powf(SHARE_POWER)).collect();
        shares.push(SCOUT.1 * shares.iter().sum::<f64>());
        blobs.push(whole.stretched(SCOUT.0.sqrt()));
        let component = |(blob, points): (Blob, usize)| Component {
            points: points * thinning,
            frame: Frame::new(&blob.mean, &blob.factor),
            blob,
        };
        let scale = (points / thinning) as f64 / shares.iter().sum::<f64>();
        let nearest_power = |share: &f64| (share * scale).log2().round().exp2() as usize;
        let counts =
            shares.iter().map(nearest_power).map(|count| count.clamp(LANE_MULTIPLE, MOST_POINTS / thinning));
        Some(Self { components: blobs.into_iter().zip(counts).map(component).collect(), thinning })
    }

    pub fn thinning(&self) -> usize {
        self.thinning
    }

    /// The stretches of each batch of up to `width` points.
    pub fn batches(&self, part: Part, width: usize) -> Vec<Vec<Stretch>> {
        let (mut batches, mut lane) = (Vec::<Vec<Stretch>>::new(), width);
        for (component, own) in self.components.iter().enumerate() {
            let (mut next, end) = match part {
                Part::First => (0, own.points / self.thinning),
                Part::Rest => (own.points / self.thinning, own.points),
            };
            while next < end {
                if lane == width {
                    batches.push(Vec::new());
                    lane = 0;
                }
                let points = next..end.min(next + width - lane).min((next + 1).next_multiple_of(BLOCK));
                let stretch = Stretch { component, points: points.clone(), lane };
                batches.last_mut().into_iter().zip([stretch]).for_each(|(batch, own)| batch.push(own));
                (next, lane) = (points.end, lane + points.len());
            }
        }
        batches
    }

    /// Writes a batch's points to `points`; `z` is scratch space.
    pub fn draw(
        &self,
        batch: &[Stretch],
        (sequence, seed): (&Sequence, Seed),
        z: &mut Lanes,
        points: &mut Lanes,
    ) {
        let (dimension, count) =
            (self.components[0].blob.mean.len(), batch.iter().map(|own| own.points.len()).sum());
        z.reshape(dimension, count);
        points.reshape(dimension, count);
        for stretch in batch {
            sequence.fill(z, stretch.lane, stretch.points.clone(), seed.child(stretch.component));
            let (frame, lanes) = (
                &self.components[stretch.component].frame,
                stretch.lane..stretch.lane + stretch.points.len(),
            );
            vectorised(
                #[inline(always)]
                || {
                    for (a, &centre) in frame.centre.iter().enumerate() {
                        let own = &mut points[a][lanes.clone()];
                        own.fill(centre);
                        (a..dimension)
                            .for_each(|b| add_scaled(own, frame.root[(a, b)], &z[b][lanes.clone()]));
                    }
                },
            );
        }
    }

    /// The log of the density times the number of points, at each of `points`.
    pub fn log_intensity(&self, points: &Lanes, buffer: &mut Vec<f64>, out: &mut Vec<f64>) {
        let unit = self.components[0].blob.factor.log_diagonal();
        out.clear();
        out.resize(points.count(), 0.0);
        for Component { points: count, blob, .. } in &self.components {
            let height = *count as f64 * (blob.factor.log_diagonal() - unit).exp();
            blob.measure(points, Some(DEGREES.recip()), buffer);
            vectorised(
                #[inline(always)]
                || {
                    for (sum, product) in out.iter_mut().zip(buffer.iter()) {
                        *sum += height / (product.powi(DEGREES as i32 / 2) * product.sqrt());
                    }
                },
            );
        }
        simd::ln_in_place(out);
        let constant = unit + points.rows() as f64 * PEAK.ln();
        out.iter_mut().for_each(|value| *value += constant);
    }
}
