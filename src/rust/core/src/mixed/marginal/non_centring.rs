//! Partial non-centring in one subject's integral (after Papaspiliopoulos, Roberts and Sköld 2007).
//!
//! Where random effects `b` can nearly make up for a change in a parameter `β`, Louis' formula gives the
//! information on `β` as a small difference of two large integrals. Substituting `b = c + R (β - β₀)`, with
//! `β₀` the present value, leaves the likelihood as it is for any matrix `R` of rates, but changes the
//! complete-data score at fixed `c`:
//!
//! ```text
//!   s_β  becomes  s_β + R' ∂/∂b ln p(y | b, β) - R' s_μ,    with s_μ the score of the effects' mean
//! ```
//!
//! With `p` the joint density of `y` and `b`, the rates at which the conditional mode moves, `R = (-∂² ln p /
//! ∂b²)⁻¹ ∂² ln p / ∂b ∂β`, leave that score with little conditional variance, and so with little to cancel.
//! The model's graph supplies the middle term, and [`crate::mixed::parameters::PartialNonCentring`] says
//! which parameters and effects take part.

use super::integrand::SubjectIntegrand;
use crate::Result;
use crate::integrate::{Detail, Frame, Integrand, Mode};
use crate::linalg::{dot, lower_pairs, packed};
use crate::simd::Lanes;

/// The cross derivatives are differenced over this many standard deviations to each side of the mode.
const PROBE: f64 = 0.2;

/// Arises where a parameter `β` has a non-centred random effect, so that an entry of the covariance's factor
/// (`local`) moves `β` in proportion to a `latent` variable. The effects `b` then move by `rates` times that
/// variable. No change of their means can undo such a move, so their prior density is differentiated at each
/// point.
pub struct Shear {
    local: usize,
    latent: usize,
    /// One for each latent variable.
    rates: Vec<f64>,
}

impl Shear {
    /// The score of a standardised latent variable's mean is that variable itself.
    #[inline(always)]
    pub fn add_to_scores(&self, scores: &mut Lanes) {
        let (row, earlier) = scores.after(self.local);
        for (effect, &rate) in self.rates.iter().enumerate().filter(|(_, rate)| **rate != 0.0) {
            let terms = row.iter_mut().zip(earlier(self.latent)).zip(earlier(effect));
            terms.for_each(|((sum, latent), score)| *sum -= rate * latent * score);
        }
    }
}

impl SubjectIntegrand<'_> {
    /// Sets `R`, effect after effect. No rates turn the non-centring off.
    pub fn set_rates(&mut self, rates: Vec<f64>) {
        let layout = &self.model.layout;
        let non_centring = &layout.non_centring;
        non_centring.set(&rates, &mut self.base);
        self.shears.clear();
        for loading in if rates.is_empty() { Vec::new() } else { layout.loadings() } {
            let column = non_centring.parameters.iter().position(|&parameter| parameter == loading.target);
            let Some((column, local)) = column.zip(layout.local_of(loading.variable)) else { continue };
            let mut shear_rates = vec![0.0; layout.dimension];
            let shifted = non_centring.effects.iter().zip(rates.chunks(non_centring.parameters.len()));
            shifted.for_each(|(&effect, rates)| shear_rates[effect] = rates[column]);
            self.shears.push(Shear { local, latent: loading.latent, rates: shear_rates });
        }
        self.rates = rates;
    }

    /// Sets `R` to the rates at which `mode` moves while the other latent variables are held. The conditional
    /// mean's rates would be noisy, and far off wherever weight passes from one mode to another.
    pub fn set_rates_from_mode(&mut self, mode: &Mode, working: &[f64]) -> Result<()> {
        let (layout, dimension) = (&self.model.layout, self.dimension());
        let non_centring = &layout.non_centring;
        if non_centring.parameters.is_empty() {
            return Ok(());
        }
        let (frame, mut z) =
            (Frame::new(&mode.location, &mode.factor), Lanes::zeros(dimension, 2 * dimension));
        (0..dimension).for_each(|axis| z[axis][2 * axis..][..2].copy_from_slice(&[PROBE, -PROBE]));
        self.set_rates(Vec::new());
        self.evaluate(&frame, &z, 0..2 * dimension, Detail::Quantities)?;
        let (curvature, effects) =
            (mode.factor.times(&mode.factor.transpose()), layout.latent_to_effects(working));
        let mut rates = vec![0.0; non_centring.effects.len() * non_centring.parameters.len()];
        for (index, (&parameter, local)) in
            non_centring.parameters.iter().zip(layout.shifting_locals()).enumerate()
        {
            let scores = &self.scratch.out[1 + local - layout.prior_locals()];
            let slopes: Vec<f64> =
                scores.chunks_exact(2).map(|pair| (pair[0] - pair[1]) / (2.0 * PROBE)).collect();
            let (pull, shifted) = (mode.factor.apply(&slopes), layout.effects_shifted_by(parameter));
            let mut moves: Vec<f64> = shifted.iter().map(|&effect| pull[effect]).collect();
            let Some(factor) = curvature.select(&shifted).cholesky() else { continue };
            factor.solve_factored(&mut moves);
            let moves = effects.select(&shifted).apply(&moves);
            // Any rates give the same integrals.
            for (effect, rate) in shifted.iter().zip(moves).filter(|(_, rate)| rate.is_finite()) {
                let row = non_centring.effects.partition_point(|other| other < effect);
                rates[row * non_centring.parameters.len() + index] = rate;
            }
        }
        self.set_rates(rates);
        Ok(())
    }

    /// Adds the [`Shear`]s' remaining terms to a `score` and its packed `information`: the Jacobian
    /// determinant, and the curvature of the prior density. `product` gives the mean product of two
    /// complete-data scores, where the index after the last stands for 1.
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
                let curvature = |(effect, rate): (usize, &f64)| {
                    let pair = (local.max(effect), local.min(effect));
                    rate * self.prior.curvature(layout, pair, mass, |other| product(shear.latent, other))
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

    /// Applies the chain rule for the locals that also move other locals: by `-R` for the effects' means, and
    /// through mu-referenced terms. `information` and `missing` are packed.
    pub(super) fn apply_chain_rule(&self, score: &mut [f64], information: &mut [f64], missing: &mut [f64]) {
        let layout = &self.model.layout;
        let (first, targets) =
            (layout.prior_locals(), || self.slopes.iter().flat_map(|slopes| slopes.targets(self.subject)));
        let offsets = targets().flat_map(|(target, (slopes, _))| {
            (first..).zip(slopes).map(move |(local, &slope)| ((target, local), slope))
        });
        let shifts = layout.shift_local_pairs().zip(self.rates.iter().map(|rate| -rate));
        // A mu-referenced term may offset a parameter `β`, so the non-centring comes first.
        for ((moved, local), slope) in shifts.chain(offsets).filter(|&(_, slope)| slope != 0.0) {
            score[local] += slope * score[moved];
            for matrix in [&mut *information, &mut *missing] {
                matrix[packed(local, local)] +=
                    slope * (2.0 * matrix[packed(local, moved)] + slope * matrix[packed(moved, moved)]);
                for other in (0..score.len()).filter(|&other| other != local) {
                    matrix[packed(local, other)] += slope * matrix[packed(moved, other)];
                }
            }
        }
        for (target, (slopes, hessian)) in targets() {
            for ((k, l), second) in lower_pairs(slopes.len()).zip(hessian) {
                information[packed(first + k, first + l)] -= second * score[target];
            }
        }
    }
}
