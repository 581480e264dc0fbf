//! Carrying a subject's kept points over a short step of the population parameters.
//!
//! The subject's data confine its individual parameters to a narrow region, which does not move with the
//! step. But at fixed latent variables the step would move the individual parameters: through a non-centred
//! covariance's factor, a mu-referenced term, or partial non-centring. So the points get the affine map that
//! holds the individual parameters still. Any map gives the same integral; this one keeps the importance
//! weights as they were.
//!
//! Without the map, a five-effect assay takes 1.8 times the work, and a six-effect PK fit misses its accuracy.

use super::integrand::SubjectIntegrand;
use crate::integrate::Frame;
use crate::linalg::{Matrix, add_scaled};

impl SubjectIntegrand<'_> {
    /// The map for points that were drawn when the graph's variables were `then`, and the map's determinant.
    pub fn transport(&self, then: &[f64]) -> (Frame, f64) {
        let (layout, now) = (&self.model.layout, &self.base[..]);
        let (dimension, loadings, non_centring) = (layout.dimension, layout.loadings(), &layout.non_centring);
        // A parameter's slopes in the latent variables, and its value where they are zero.
        let line = |variable: usize, at: &[f64]| {
            let mut line = vec![0.0; dimension + 1];
            line[variable.min(dimension)] = if variable < dimension { 1.0 } else { at[variable] };
            for loading in
                loadings.iter().filter(|loading| loading.target == variable && loading.latent < dimension)
            {
                line[loading.latent] += at[loading.variable];
            }
            line
        };
        let change = |variable: usize| {
            let mut change = line(variable, now);
            add_scaled(&mut change, -1.0, &line(variable, then));
            let targets = self.slopes.iter().flat_map(|slopes| slopes.targets(self.subject));
            for (_, (slopes, _)) in targets.filter(|&(target, _)| Some(target) == layout.local_of(variable)) {
                let terms = layout.variable_locals.iter().zip(slopes);
                change[dimension] +=
                    terms.map(|(&variable, slope)| slope * (now[variable] - then[variable])).sum::<f64>();
            }
            change
        };
        // A column for each latent variable: the linear function that is held still, and how far that
        // function would move if the points stayed.
        let (mut kept, mut gaps) = (Matrix::identity(dimension), Matrix::zeros(dimension + 1, dimension));
        for effect in (0..dimension).filter(|&effect| layout.is_differentiated_centred(effect)) {
            let Some(variable) = layout.target(effect) else { continue };
            kept.column_mut(effect).copy_from_slice(&line(variable, now)[..dimension]);
            add_scaled(gaps.column_mut(effect), -1.0, &change(variable));
        }
        for (&effect, rates) in
            non_centring.effects.iter().zip(self.rates.chunks(non_centring.parameters.len().max(1)))
        {
            for (&parameter, &rate) in non_centring.parameters.iter().zip(rates) {
                add_scaled(gaps.column_mut(effect), rate, &change(parameter));
            }
        }
        let moves = kept.inverse().map(|inverse| gaps.times(&inverse)).filter(Matrix::is_finite);
        let map = moves.map(|moves| {
            let root = Matrix::from_fn(dimension, dimension, |a, b| f64::from(a == b) + moves[(b, a)]);
            let determinant = root.determinant().abs();
            (Frame { centre: (0..dimension).map(|a| moves[(dimension, a)]).collect(), root }, determinant)
        });
        map.filter(|(_, determinant)| determinant.is_normal())
            .unwrap_or_else(|| (Frame::identity(dimension), 1.0))
    }
}
