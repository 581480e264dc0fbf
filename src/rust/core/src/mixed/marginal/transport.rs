//! Carrying a subject's sampled points over a short step of the parameters.
//!
//! The rows confine the subject's own parameters to a narrow region, which stays where it is. So the points are
//! mapped to keep those parameters, wherever a step would move them: through a factor, a rider or a leader.
//! Every map gives the same integrals; this one keeps the weights as they were.

use super::integrand::SubjectIntegrand;
use crate::integrate::Frame;
use crate::linalg::{Matrix, add_scaled};

impl SubjectIntegrand<'_> {
    /// The map from points that were drawn at the graph variables `then`, and its determinant.
    pub fn transport(&self, then: &[f64]) -> (Frame, f64) {
        let (layout, now) = (&self.model.layout, &self.base[..]);
        let (dimension, loadings, non_centring) = (layout.dimension, layout.loadings(), &layout.non_centring);
        // A parameter's slopes in the latent variables, and its value where they are zero.
        let line = |variable: usize, at: &[f64]| {
            let mut line = vec![0.0; dimension + 1];
            line[variable.min(dimension)] = if variable < dimension { 1.0 } else { at[variable] };
            for own in loadings.iter().filter(|own| own.target == variable && own.latent < dimension) {
                line[own.latent] += at[own.variable];
            }
            line
        };
        let change = |variable: usize| {
            let mut change = line(variable, now);
            add_scaled(&mut change, -1.0, &line(variable, then));
            let hosts = self.slopes.iter().flat_map(|own| own.targets(self.subject));
            for (_, (slopes, _)) in hosts.filter(|&(host, _)| Some(host) == layout.local_of(variable)) {
                let riders = layout.variable_locals.iter().zip(slopes);
                change[dimension] += riders.map(|(&own, slope)| slope * (now[own] - then[own])).sum::<f64>();
            }
            change
        };
        // A column for each latent variable: what is kept, and how far that would be off if the points stayed.
        let (mut kept, mut gaps) = (Matrix::identity(dimension), Matrix::zeros(dimension + 1, dimension));
        for effect in (0..dimension).filter(|&effect| layout.is_differentiated_centred(effect)) {
            let Some(variable) = layout.target(effect) else { continue };
            kept.column_mut(effect).copy_from_slice(&line(variable, now)[..dimension]);
            add_scaled(gaps.column_mut(effect), -1.0, &change(variable));
        }
        for (&effect, rates) in
            non_centring.effects.iter().zip(self.rates.chunks(non_centring.parameters.len().max(1)))
        {
            for (&leader, &rate) in non_centring.parameters.iter().zip(rates) {
                add_scaled(gaps.column_mut(effect), rate, &change(leader));
            }
        }
        let moves = kept.inverse().map(|inverse| gaps.times(&inverse)).filter(Matrix::is_finite);
        let map = moves.map(|moves| {
            let root = Matrix::from_fn(dimension, dimension, |a, b| f64::from(a == b) + moves[(b, a)]);
            let determinant = root.determinant().abs();
            (Frame { centre: (0..dimension).map(|a| moves[(dimension, a)]).collect(), root }, determinant)
        });
        map.filter(|own| own.1.is_normal()).unwrap_or_else(|| (Frame::identity(dimension), 1.0))
    }
}
