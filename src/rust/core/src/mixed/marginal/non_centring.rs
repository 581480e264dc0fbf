//! A subject's part in [`crate::mixed::parameters::PartialNonCentring`]: its rates, and what they do to its derivatives.

use super::integrand::SubjectIntegrand;
use crate::Result;
use crate::integrate::{Detail, Frame, Integrand, Mode};
use crate::linalg::{Matrix, dot, lower_pairs, packed};
use crate::simd::Lanes;

/// The leaders' scores are differenced over this many standard deviations to each side of a mode.
const PROBE: f64 = 0.2;

/// The entry of a factor that moves a leader by a `latent` variable. The followers then move by their `rates`
/// times that, which no change of their means can undo, so their density is differentiated at each point.
pub struct Shear {
    local: usize,
    latent: usize,
    /// For every latent variable.
    rates: Vec<f64>,
}

impl Shear {
    /// The score of a standardised latent variable's mean is that variable itself.
    #[inline(always)]
    pub fn add_to_scores(&self, scores: &mut Lanes) {
        let (own, earlier) = scores.after(self.local);
        for (follower, &rate) in self.rates.iter().enumerate().filter(|(_, rate)| **rate != 0.0) {
            let terms = own.iter_mut().zip(earlier(self.latent)).zip(earlier(follower));
            terms.for_each(|((own, latent), score)| *own -= rate * latent * score);
        }
    }
}

impl SubjectIntegrand<'_> {
    /// Sets the steering's rates: for each follower, those of the leaders.
    pub fn steer(&mut self, rates: Vec<f64>) {
        let layout = &self.model.layout;
        let non_centring = &layout.non_centring;
        non_centring.set(&rates, &mut self.base);
        self.shears.clear();
        for loading in if rates.is_empty() { Vec::new() } else { layout.loadings() } {
            let leader = non_centring.parameters.iter().position(|&leader| leader == loading.target);
            let Some((leader, local)) = leader.zip(layout.local_of(loading.variable)) else { continue };
            let mut own = vec![0.0; layout.dimension];
            let followers = non_centring.effects.iter().zip(rates.chunks(non_centring.parameters.len()));
            followers.for_each(|(&effect, rates)| own[effect] = rates[leader]);
            self.shears.push(Shear { local, latent: loading.latent, rates: own });
        }
        self.rates = rates;
    }

    /// Steers at the rates at which a `mode` moves while the other latent variables are held. Those of the mean
    /// would be noisy, and far off wherever weight passes from one mode to another.
    pub fn follow(&mut self, mode: &Mode, working: &[f64]) -> Result<()> {
        let (layout, dimension) = (&self.model.layout, self.dimension());
        let non_centring = &layout.non_centring;
        if non_centring.parameters.is_empty() {
            return Ok(());
        }
        let (frame, mut z) =
            (Frame::new(&mode.location, &mode.factor), Lanes::zeros(dimension, 2 * dimension));
        (0..dimension).for_each(|axis| z[axis][2 * axis..][..2].copy_from_slice(&[PROBE, -PROBE]));
        self.steer(Vec::new());
        self.evaluate(&frame, &z, 0..2 * dimension, Detail::Quantities)?;
        let (curvature, effects) =
            (mode.factor.times(&mode.factor.transpose()), layout.latent_to_effects(working));
        let to_followers = Matrix::from_fn(dimension, dimension, |a, b| match layout.shifts_latent(a) {
            true => f64::from(a == b),
            false => effects[(a, b)],
        });
        let mut rates = vec![0.0; non_centring.effects.len() * non_centring.parameters.len()];
        for (index, (&leader, local)) in
            non_centring.parameters.iter().zip(layout.shifting_locals()).enumerate()
        {
            let scores = &self.scratch.out[1 + local - layout.prior_locals()];
            let slopes: Vec<f64> =
                scores.chunks_exact(2).map(|own| (own[0] - own[1]) / (2.0 * PROBE)).collect();
            let (pull, followers) = (mode.factor.apply(&slopes), layout.effects_shifted_by(leader));
            let mut moves: Vec<f64> = followers.iter().map(|&effect| pull[effect]).collect();
            let Some(factor) = curvature.select(&followers).cholesky() else { continue };
            factor.solve_factored(&mut moves);
            let moves = to_followers.select(&followers).apply(&moves);
            // Any rates give the same integrals.
            for (effect, rate) in followers.iter().zip(moves).filter(|(_, rate)| rate.is_finite()) {
                let row = non_centring.effects.partition_point(|other| other < effect);
                rates[row * non_centring.parameters.len() + index] = rate;
            }
        }
        self.steer(rates);
        Ok(())
    }

    /// Adds to a `score` and its packed `information` what is left of the [`Shear`]s: their determinant, and the
    /// curvature of the followers' density. `product` is the mean product of two complete scores, of which one
    /// beyond the last is 1.
    pub(super) fn add_shears(
        &self,
        product: impl Fn(usize, usize) -> f64,
        score: &mut [f64],
        information: &mut [f64],
    ) {
        let layout = &self.model.layout;
        for shear in &self.shears {
            score[shear.local] += shear.rates[shear.latent];
            let mass = product(shear.latent, layout.locals());
            for local in 0..layout.prior_locals() {
                let curvature = |(follower, rate): (usize, &f64)| {
                    let pair = (local.max(follower), local.min(follower));
                    rate * self.prior.curvature(layout, pair, mass, |own| product(shear.latent, own))
                };
                information[packed(shear.local, local)] -=
                    shear.rates.iter().enumerate().map(curvature).sum::<f64>();
            }
            let pull = self.prior.precision.apply(&shear.rates);
            for other in self.shears.iter().filter(|other| other.local <= shear.local) {
                information[packed(shear.local, other.local)] += product(shear.latent, other.latent)
                    * dot(&pull, &other.rates)
                    + shear.rates[other.latent] * other.rates[shear.latent];
            }
        }
    }

    /// The chain rule, for the locals that move others: to a score, its packed information, and the packed
    /// covariance of its complete form.
    pub(super) fn pass_on(&self, score: &mut [f64], [information, missing]: [&mut [f64]; 2]) {
        let layout = &self.model.layout;
        let (first, hosts) =
            (layout.prior_locals(), || self.slopes.iter().flat_map(|own| own.targets(self.subject)));
        let riders = hosts().flat_map(|(host, (slopes, _))| {
            (first..).zip(slopes).map(move |(own, &slope)| ((host, own), slope))
        });
        let leaders = layout.shift_local_pairs().zip(self.rates.iter().map(|rate| -rate));
        // A host may be a leader, so the leaders come first.
        for ((moved, own), slope) in leaders.chain(riders).filter(|&(_, slope)| slope != 0.0) {
            score[own] += slope * score[moved];
            for matrix in [&mut *information, &mut *missing] {
                matrix[packed(own, own)] +=
                    slope * (2.0 * matrix[packed(own, moved)] + slope * matrix[packed(moved, moved)]);
                for other in (0..score.len()).filter(|&other| other != own) {
                    matrix[packed(own, other)] += slope * matrix[packed(moved, other)];
                }
            }
        }
        for (host, (slopes, bends)) in hosts() {
            for ((k, l), bend) in lower_pairs(slopes.len()).zip(bends) {
                information[packed(first + k, first + l)] -= bend * score[host];
            }
        }
    }
}
