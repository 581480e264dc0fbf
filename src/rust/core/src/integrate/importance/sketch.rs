//! A mixture of Gaussians that outlines an integrand, learnt from weighted points by EM.
//!
//! It begins with a blob at each mode. Blobs are split where it fits badly, which lets it follow skewed
//! and curved shapes, and added where a point turns out to have far more than its share of the weight.

use super::measure::Measure;
use super::sample::Sample;
use crate::integrate::Mode;
use crate::linalg::{Matrix, add_scaled, dot, triangle};
use crate::simd::{self, Lanes};
use crate::special::LN_SQRT_2PI;

/// More blobs than this cost more to weigh than they spare.
const MOST_BLOBS: usize = 20;

/// A blob is fitted well by this many effective points for each of its covariances.
const POINTS_PER_COVARIANCE: f64 = 4.0;

/// Outliers may add this many blobs beyond those.
const SPARE_BLOBS: usize = 3;

/// Blobs are not split while the mean squared weight is below this for each dimension.
const CLOSE_FIT: f64 = 1.1;

/// A blob's old shape counts as this many points for each dimension.
const INERTIA: f64 = 4.0;

/// A mode within this squared distance of an earlier one is that one, moved.
const SAME_MODE: f64 = 25.0;

/// The power that is fitted falls short of one by this over the root of the dimension: for a
/// Gaussian, and for a shape that is [`INTRICATE`] or more.
const WIDENING: (f64, f64) = (0.4, 1.3);
const INTRICATE: f64 = 0.3;

/// A light blob may have missed its points by chance, so it keeps at least this share of its mass.
const FADING: f64 = 0.3;

/// Lighter blobs are dropped.
const NEGLIGIBLE: f64 = 1e-5;

/// A point or a mode is beyond the sketch's reach when the integrand exceeds it this many times.
const OUT_OF_REACH: f64 = 12.0;

/// The halves of a split blob lie this many standard deviations to each side.
const PARTING: f64 = 0.65;

/// Steps of the power method for a blob's widest axis. Few will do, since any wide one serves.
const POWER_STEPS: usize = 8;

/// EM's steps on one sample. Later samples carry on from there.
const STEPS: usize = 2;

#[derive(Debug, Clone)]
pub struct Blob {
    pub mass: f64,
    pub mean: Vec<f64>,
    pub covariance: Matrix,
    /// The lower Cholesky factor of the precision.
    pub factor: Matrix,
}

#[derive(Debug, Clone, Default)]
pub struct Sketch {
    pub blobs: Vec<Blob>,
    /// How much better than one Gaussian they fit, in mean log-density.
    pub intricacy: f64,
}

impl Blob {
    pub fn new(mass: f64, mean: Vec<f64>, covariance: Matrix) -> Option<Self> {
        let factor = covariance.cholesky()?.inverse_factored().cholesky()?;
        Some(Self { mass, mean, covariance, factor })
    }

    pub fn stretched(&self, by: f64) -> Self {
        Self {
            covariance: self.covariance.scaled(by * by),
            factor: self.factor.scaled(by.recip()),
            ..self.clone()
        }
    }

    fn log_density(&self, point: &[f64]) -> f64 {
        let mode = Mode { location: self.mean.clone(), factor: self.factor.clone(), log_density: 0.0 };
        self.mass.ln() + self.factor.log_diagonal()
            - point.len() as f64 * LN_SQRT_2PI
            - 0.5 * mode.distance(point)
    }

    /// For each point, its squared standardised coordinates: the product of one plus `share` of each, or
    /// else their sum.
    pub fn measure(&self, points: &Lanes, share: Option<f64>, out: &mut Vec<f64>) {
        out.resize(points.count(), 0.0);
        simd::arch().dispatch(Measure { mean: &self.mean, factor: &self.factor, points, share, out });
    }

    /// In two, along the axis on which it is widest beside the `envelope`.
    fn halves(&self, envelope_factor: &Matrix) -> Option<[Self; 2]> {
        let mut axis: Vec<f64> = self.covariance.diagonal().into_iter().map(f64::sqrt).collect();
        let mut variance = 1.0;
        for _ in 0..POWER_STEPS {
            envelope_factor.solve_factored(&mut axis);
            let next = self.covariance.apply(&axis);
            variance = dot(&next, &axis);
            axis = next.iter().map(|x| x / variance.sqrt()).collect();
        }
        let mut covariance = self.covariance.clone();
        covariance.add_outer(-PARTING * PARTING, &axis);
        let half = Self::new(0.5 * self.mass, self.mean.clone(), covariance).filter(|_| variance > 0.0)?;
        Some([PARTING, -PARTING].map(|side| {
            let mut half = half.clone();
            add_scaled(&mut half.mean, side, &axis);
            half
        }))
    }
}

impl Sketch {
    /// Adds a blob at each mode that it does not reach yet. True if there was one.
    pub fn cover(&mut self, modes: &[Mode]) -> bool {
        let before = self.blobs.len();
        for mode in modes {
            let mass = (mode.log_mass() - modes[0].log_mass()).exp();
            let own = Blob {
                mass,
                mean: mode.location.clone(),
                covariance: mode.factor.inverse_factored(),
                factor: mode.factor.clone(),
            };
            let reach = own.log_density(&own.mean) - 2.0 * OUT_OF_REACH.ln();
            if mass > NEGLIGIBLE && self.blobs.iter().all(|blob| blob.log_density(&own.mean) < reach) {
                self.blobs.push(own);
            }
        }
        self.blobs.len() > before
    }

    /// The power of the integrand to fit next. Below one it reaches further along ridges and into lesser
    /// modes, which is where the errors come from; the more so, the more intricate the shape has proved.
    pub fn tempering(&self) -> f64 {
        let intricacy = (self.intricacy / INTRICATE).clamp(0.0, 1.0);
        let widening = WIDENING.0 * (1.0 - intricacy) + WIDENING.1 * intricacy;
        1.0 - widening / (self.blobs.first().map_or(1, |blob| blob.mean.len()) as f64).sqrt().max(2.0)
    }

    /// The blob with the whole sketch's mean and covariance.
    pub fn as_one(&self) -> Option<Blob> {
        let (dimension, mass) =
            (self.blobs.first()?.mean.len(), self.blobs.iter().map(|blob| blob.mass).sum::<f64>());
        let (mut mean, mut covariance) = (vec![0.0; dimension], Matrix::zeros(dimension, dimension));
        self.blobs.iter().for_each(|blob| add_scaled(&mut mean, blob.mass / mass, &blob.mean));
        for blob in &self.blobs {
            covariance.add_scaled(blob.mass / mass, &blob.covariance);
            covariance.add_outer(
                blob.mass / mass,
                &blob.mean.iter().zip(&mean).map(|(own, all)| own - all).collect::<Vec<_>>(),
            );
        }
        Blob::new(mass, mean, covariance)
    }

    /// Moves each blob as the nearest of the modes has moved `from` its place.
    pub fn follow(&mut self, from: &[Mode], modes: &[Mode]) {
        let nearest = |modes: &'_ [Mode], point: &[f64]| {
            let distances = modes.iter().map(|mode| mode.distance(point));
            distances.enumerate().min_by(|a, b| a.1.total_cmp(&b.1))
        };
        for blob in &mut self.blobs {
            let Some((old, _)) = nearest(from, &blob.mean) else { return };
            if let Some((new, _)) = nearest(modes, &from[old].location).filter(|found| found.1 < SAME_MODE) {
                add_scaled(&mut blob.mean, 1.0, &modes[new].location);
                add_scaled(&mut blob.mean, -1.0, &from[old].location);
            }
        }
    }

    /// A better sketch, from points that were drawn with this one.
    pub fn learn(&self, mut sample: Sample, envelope: &Matrix) -> Self {
        let (mut sketch, dimension) = (self.clone(), sample.points.rows());
        let affordable = (sample.effective / (POINTS_PER_COVARIANCE * triangle(dimension) as f64)) as usize;
        let outlier = sketch.at_outlier(&sample).filter(|_| sketch.blobs.len() < affordable + SPARE_BLOBS);
        // A few points must not draw a whole blob onto themselves.
        let ceiling = (sample.weights.len() as f64).sqrt().recip();
        sample.weights.iter_mut().for_each(|weight| *weight = weight.min(ceiling));
        if simd::dot(&sample.weights, &sample.ratios) > CLOSE_FIT.powi(dimension as i32) {
            let wanted = affordable.min(MOST_BLOBS).min(2 * sketch.blobs.len());
            sketch.split(wanted, &sample, envelope);
        }
        sketch.blobs.extend(outlier);
        let fit = (0..STEPS).fold(0.0, |_, _| sketch.improve(&sample));
        // Each parameter of a blob gains a half by chance alone.
        let chance = (0.5 * ((sketch.blobs.len() - 1) * triangle(dimension + 1)) as f64) / sample.effective;
        let plain = |whole: Blob| whole.factor.log_diagonal() - 0.5 * dimension as f64;
        sketch.intricacy = sketch
            .as_one()
            .filter(|_| sketch.blobs.len() > 1)
            .map_or(0.0, |whole| fit - plain(whole) - chance);
        sketch.blobs.sort_by(|a, b| b.mass.total_cmp(&a.mass));
        sketch.blobs.retain(|blob| blob.mass > NEGLIGIBLE);
        sketch.blobs.truncate(2 * MOST_BLOBS);
        if sketch.blobs.is_empty() { self.clone() } else { sketch }
    }

    /// A blob for the heaviest point, if that is out of reach, with the shape of the nearest one.
    fn at_outlier(&self, sample: &Sample) -> Option<Blob> {
        let (lane, &ratio) = sample.ratios.iter().enumerate().max_by(|a, b| a.1.total_cmp(b.1))?;
        let mean = Some(sample.points.lane(lane)).filter(|_| ratio > OUT_OF_REACH)?;
        let nearest =
            self.blobs.iter().max_by(|a, b| a.log_density(&mean).total_cmp(&b.log_density(&mean)))?;
        Some(Blob { mass: sample.weights[lane].min(0.5 * nearest.mass), mean, ..nearest.clone() })
    }

    /// Splits the blobs whose points vary most in weight, until there are `wanted`.
    fn split(&mut self, wanted: usize, sample: &Sample, envelope: &Matrix) {
        let Some(factor) = envelope.cholesky().filter(|_| self.blobs.len() < wanted) else { return };
        let misfit = |own: &Vec<f64>| {
            own.iter().zip(&sample.ratios).map(|(share, ratio)| share * (ratio - 1.0).max(0.0)).sum::<f64>()
        };
        let mut ranking: Vec<(usize, f64)> = self.shares(sample).0.iter().map(misfit).enumerate().collect();
        ranking.sort_by(|a, b| b.1.total_cmp(&a.1));
        for (index, _) in ranking.into_iter().take(wanted - self.blobs.len()) {
            if let Some([first, second]) = self.blobs[index].halves(&factor) {
                self.blobs[index] = first;
                self.blobs.push(second);
            }
        }
    }

    /// Each point's weight, shared out between the blobs; and the mean log-density, but for its constant.
    fn shares(&self, Sample { points, weights, .. }: &Sample) -> (Vec<Vec<f64>>, f64) {
        if self.blobs.len() == 1 {
            return (vec![weights.clone()], f64::NAN);
        }
        let (mut shares, mut highest) =
            (vec![Vec::new(); self.blobs.len()], vec![f64::NEG_INFINITY; weights.len()]);
        for (blob, own) in self.blobs.iter().zip(&mut shares) {
            blob.measure(points, None, own);
            let peak = blob.mass.ln() + blob.factor.log_diagonal();
            for (own, highest) in own.iter_mut().zip(&mut highest) {
                *own = peak - 0.5 * *own;
                *highest = if *own > *highest { *own } else { *highest };
            }
        }
        let mut scale = vec![0.0; weights.len()];
        for own in &mut shares {
            add_scaled(own, -1.0, &highest);
            simd::exp_in_place(own);
            add_scaled(&mut scale, 1.0, own);
        }
        let mut logs = scale.clone();
        simd::ln_in_place(&mut logs);
        let mass: f64 = self.blobs.iter().map(|blob| blob.mass).sum();
        let fit = (simd::dot(weights, &logs) + simd::dot(weights, &highest)) / weights.iter().sum::<f64>()
            - mass.ln();
        scale.iter_mut().zip(weights).for_each(|(total, weight)| *total = weight / *total);
        shares.iter_mut().for_each(|own| own.iter_mut().zip(&scale).for_each(|(own, scale)| *own *= scale));
        (shares, fit)
    }

    /// One step of EM. Each blob keeps some of its old shape, the more the fewer points it has.
    /// Gives the mean log-density before the step.
    fn improve(&mut self, sample: &Sample) -> f64 {
        let (dimension, (shares, fit)) = (sample.points.rows(), self.shares(sample));
        let mut offsets = Lanes::zeros(dimension + 1, sample.weights.len());
        offsets[dimension].fill(1.0);
        for (blob, own) in self.blobs.iter_mut().zip(shares) {
            for (axis, mean) in blob.mean.iter().enumerate() {
                offsets[axis].iter_mut().zip(&sample.points[axis]).for_each(|(offset, x)| *offset = x - mean);
            }
            let mut products = vec![0.0; triangle(dimension + 1)];
            simd::add_products(&mut products, &offsets, dimension + 1, &own);
            let mass = products[products.len() - 1];
            let moments = Matrix::from_packed(dimension + 1, &products).scaled(mass.recip());
            let effective = mass * mass / simd::dot(&own, &own);
            let (trust, offset) = (
                effective / (effective + INERTIA * dimension as f64),
                &moments.column(dimension)[..dimension],
            );
            let covariance = Matrix::from_fn(dimension, dimension, |a, b| {
                (1.0 - trust) * blob.covariance[(a, b)]
                    + trust * (moments[(a, b)] - trust * offset[a] * offset[b])
            });
            let mut mean = blob.mean.clone();
            add_scaled(&mut mean, trust, offset);

            let mass = mass.max(FADING * blob.mass.min((sample.weights.len() as f64).recip()));
            *blob = Blob::new(mass, mean, covariance).unwrap_or_else(|| Blob { mass, ..blob.clone() });
        }
        fit
    }
}
