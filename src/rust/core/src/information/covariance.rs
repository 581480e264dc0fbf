//! The covariance of the estimates under each estimator.

use super::rank::{FLATTEST, NullSpace};
use super::{Noise, Output, Rank, Reparametrisation, Sums, not_finite};
use crate::Result;
use crate::linalg::Matrix;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Estimator {
    Score,
    Observed,
    Centered,
    Sandwich,
}

impl Estimator {
    pub const ALL: [Self; 4] = [Self::Score, Self::Observed, Self::Centered, Self::Sandwich];
}

#[derive(Debug, Clone, Default)]
pub struct Covariance {
    /// Meaningful only between parameters that are not undetermined.
    pub matrix: Matrix,
    pub undetermined: Vec<bool>,
    /// The numerical error of each standard error, as a fraction of that standard error.
    pub relative_error: Vec<f64>,
}

#[derive(Debug, Clone, Default)]
pub struct Covariances {
    /// In the order of [`Estimator::ALL`].
    pub by_estimator: [Covariance; 4],
    /// Parameters along which the likelihood is flat.
    pub unidentified: Vec<bool>,
    /// Parameters along which the log-likelihood is convex.
    pub not_concave: Vec<bool>,
    pub is_noise_limited: bool,
    /// The largest numerical error of an estimate, in standard errors.
    pub estimate_error: f64,
    /// The part of the standard errors' relative error that double precision causes.
    pub rounding: f64,
    /// Each source's part in the squared relative errors of the score and observed standard errors.
    pub variance_shares: Vec<f64>,
    /// By estimator, the covariance's columns in the working parameters, in which the noise is known. An error `E` in the
    /// information changes variance `k` by `-c' E c`, with `c` column `k`.
    pub(super) directions: [Matrix; 4],
}

impl Covariance {
    /// The inverse on the complement of the null space, and which parameters take part in a negative
    /// curvature.
    fn invert(information: &Matrix, rank: &Rank, null: &NullSpace) -> Option<(Self, Vec<bool>)> {
        let count = information.rows();
        let (mut matrix, mut negative) = (Matrix::zeros(count, count), vec![false; count]);
        let mut undetermined = null.involves(count);
        for (value, vector) in null.spectrum_beside(&information.rescaled(&rank.factors))? {
            if value > FLATTEST {
                matrix.add_outer(value.recip(), &rank.unscaled(&vector));
            } else {
                // Away from a maximum no standard error means anything.
                undetermined.fill(true);
                // A parameter takes part if its squared loading is above half the average.
                negative
                    .iter_mut()
                    .zip(&vector)
                    .for_each(|(flag, weight)| *flag |= weight * weight > 0.5 / count as f64);
            }
        }
        Some((Self { matrix, undetermined, relative_error: vec![0.0; count] }, negative))
    }
}

impl Covariances {
    /// `sums` and `noise` are in the coordinates that `change` starts from.
    pub fn new(sums: &Sums, noise: &dyn Noise, change: &Reparametrisation, at_maximum: bool) -> Result<Self> {
        let mut covariances = Self::without_errors(sums, noise, change, at_maximum)?;
        covariances.propagate(sums, noise);
        Ok(covariances)
    }

    /// As [`Covariances::new`], but the noise only decides the rank, and is not propagated.
    pub fn without_errors(
        sums: &Sums,
        noise: &dyn Noise,
        change: &Reparametrisation,
        at_maximum: bool,
    ) -> Result<Self> {
        let changed = change.apply(sums);
        let mut covariances =
            Self::invert(&changed, noise, &change.jacobian, at_maximum).ok_or_else(not_finite)?;
        covariances.rounding = covariances.rounding_of_inverse(&changed.observed);
        let mut directions =
            covariances.by_estimator.each_ref().map(|covariance| change.jacobian.times(&covariance.matrix));
        if let Some(output) = &change.output {
            directions = directions.map(|direction| direction.times(&output.forward.transpose()));
            covariances.change_to(output, &change.held);
        }
        Ok(Self { directions, ..covariances })
    }

    /// The largest relative error of a standard error that rounding each entry of the information can cause.
    fn rounding_of_inverse(&self, information: &Matrix) -> f64 {
        let Covariance { matrix, undetermined, .. } = self.of(Estimator::Observed);
        let sizes: Vec<f64> = information.diagonal().iter().map(|x| x.abs().sqrt()).collect();
        let growth = |k: usize| {
            let reach: f64 = matrix.column(k).iter().zip(&sizes).map(|(c, size)| c.abs() * size).sum();
            reach * reach / matrix[(k, k)]
        };
        f64::EPSILON * (0..sizes.len()).filter(|&k| !undetermined[k]).map(growth).fold(0.0, f64::max)
    }

    /// To the caller's parameters. Each of those gets the flags of the parameters that it depends on.
    fn change_to(&mut self, output: &Output, held: &[bool]) {
        for covariance in &mut self.by_estimator {
            covariance.matrix = output.forward.sandwich(&covariance.matrix);
            covariance.undetermined = output.spread(&covariance.undetermined, held);
        }
        self.unidentified = output.spread(&self.unidentified, held);
        self.not_concave = output.spread(&self.not_concave, held);
        self.rounding = self.rounding.hypot(output.rounding);
    }

    pub fn of(&self, estimator: Estimator) -> &Covariance {
        &self.by_estimator[estimator as usize]
    }

    /// The largest relative numerical error of a score or observed standard error.
    pub fn worst_error(&self) -> f64 {
        self.by_estimator[..2]
            .iter()
            .flat_map(|covariance| &covariance.relative_error)
            .fold(0.0, |a, &b| a.max(b))
    }

    /// Marks parameters that are known not to be identified, whatever the matrices say.
    pub fn mark_unidentified(&mut self, parameters: &[bool]) {
        let flags = self.by_estimator.iter_mut().map(|covariance| &mut covariance.undetermined);
        for flags in flags.chain([&mut self.unidentified]) {
            flags.iter_mut().zip(parameters).for_each(|(flag, &known)| *flag |= known);
        }
    }

    fn invert(sums: &Sums, noise: &dyn Noise, jacobian: &Matrix, at_maximum: bool) -> Option<Self> {
        let rank = Rank::new(sums, noise, jacobian, at_maximum)?;
        let count = sums.gradient.len();
        let centered = sums.centered();
        let (centered, _) = Covariance::invert(&centered, &rank, &rank.null_space_of_products(&centered)?)?;
        // Scores that should sum to zero span one dimension fewer than there are subjects. With too few for the
        // parameters that vary, only the centred matrix shows the true rank.
        let score = match sums.subjects > rank.factors.iter().filter(|&&factor| factor > 0.0).count() as f64 {
            true => Covariance::invert(&sums.score, &rank, &rank.score)?.0,
            false => centered.clone(),
        };
        let (observed, not_concave) = Covariance::invert(&sums.observed, &rank, &rank.observed)?;
        let sandwich = Covariance { matrix: observed.matrix.sandwich(&sums.score), ..observed.clone() };
        let mut covariances = Self {
            unidentified: vec![false; count],
            not_concave,
            is_noise_limited: rank.is_noise_limited,
            by_estimator: [score, observed, centered, sandwich],
            ..Self::default()
        };
        covariances.mark_unidentified(&rank.observed.involves(count));
        Some(covariances)
    }

    /// With every parameter undetermined, and the `blank` for each matrix.
    pub(super) fn unknown(blank: &Matrix) -> Self {
        let count = blank.rows();
        let covariance = |_| Covariance {
            matrix: blank.clone(),
            undetermined: vec![true; count],
            relative_error: vec![f64::NAN; count],
        };
        Self {
            by_estimator: Estimator::ALL.map(covariance),
            unidentified: vec![false; count],
            not_concave: vec![false; count],
            ..Self::default()
        }
    }
}
