//! The conditional means and standard deviations of the random effects of groups within subjects.

use super::Evaluation;
use super::integrand::{Scratch, SubjectIntegrand};
use crate::expr::Registers;
use crate::integrate::{Detail, Frame, Integrand, Mode, Shared, Workspace};
use crate::linalg::Matrix;
use crate::mixed::model::{Descent, Model};
use crate::mixed::parameters::Prior;
use crate::runtime::{Seed, map_each};
use crate::simd::Lanes;
use crate::{Error, Result};
use std::ops::Range;

/// A subject's integrand whose sums are the mass, and then for each level, group and effect, the effect and
/// its square.
struct GroupIntegrand<'a> {
    subject: SubjectIntegrand<'a>,
    number: usize,
    model: &'a Model<'a>,
    /// For each level: the map from latent variables to the user's effects, and the range of the subject's
    /// groups.
    maps: &'a [Matrix],
    groups: Vec<Range<usize>>,
    outcome: Result<()>,
}

impl GroupIntegrand<'_> {
    /// Where a level's sums begin.
    fn first(&self, level: usize) -> usize {
        1 + self
            .maps
            .iter()
            .zip(&self.groups)
            .take(level)
            .map(|(map, groups)| 2 * map.rows() * groups.len())
            .sum::<usize>()
    }

    fn position(&self, level: usize, group: usize, effect: usize) -> usize {
        self.first(level) + 2 * ((group - self.groups[level].start) * self.maps[level].rows() + effect)
    }
}

impl Integrand for GroupIntegrand<'_> {
    fn dimension(&self) -> usize {
        self.subject.dimension()
    }

    fn width(&self) -> usize {
        self.subject.width()
    }

    fn envelope(&self) -> &Matrix {
        self.subject.envelope()
    }

    fn sums(&self) -> usize {
        self.first(self.maps.len())
    }

    fn evaluate(&mut self, frame: &Frame, z: &Lanes, lanes: Range<usize>, _: Detail) -> Result<&[f64]> {
        self.subject.evaluate(frame, z, lanes, Detail::Density)
    }

    fn points(&self) -> &Lanes {
        self.subject.points()
    }

    fn accumulate(&mut self, weights: &mut [f64], sums: &mut [f64]) {
        sums[0] += weights.iter().sum::<f64>();
        let mut add = |level: usize, groups: &[usize], points: &Lanes, weights: &[f64]| {
            let effects = points.combined(&self.maps[level].transpose());
            for (lane, (&group, &weight)) in
                groups.iter().zip(weights).enumerate().filter(|(_, (_, weight))| **weight != 0.0)
            {
                let group_sums = sums[self.position(level, group, 0)..].chunks_mut(2);
                for (a, pair) in group_sums.take(effects.rows()).enumerate() {
                    pair[0] += weight * effects[a][lane];
                    pair[1] += weight * effects[a][lane].powi(2);
                }
            }
        };
        let (model, mut registers) = (self.model, Registers::default());
        let mut descent = Descent::new(model, model.solver_options, &mut registers);
        let outcome = descent.visit_nodes(&model.code.value, self.number, self.points(), weights, &mut add);
        self.outcome = self.outcome.clone().and(outcome);
    }

    fn not_finite(&self) -> Error {
        self.subject.not_finite()
    }
}

/// For each level, the means and the standard deviations, with a row for each of the caller's groups.
pub fn group_effects(model: &Model, evaluation: &Evaluation, seed: Seed) -> Result<Vec<[Matrix; 2]>> {
    let (problem, layout) = (model.problem, &model.layout);
    if layout.inner.is_empty() {
        return Ok(Vec::new());
    }
    let map = |working: &[f64], (level, latents): (usize, &Range<usize>)| {
        let to_effects = layout.effects_map(latents.clone(), working);
        problem.shear().map_or_else(
            || to_effects.clone(),
            |shear| shear.select(&problem.specification.targets(level + 1)).times(&to_effects),
        )
    };
    let of_class = |class: usize| {
        let working = layout.classes.view(class, &evaluation.working);
        let maps: Vec<Matrix> = layout.inner.iter().enumerate().map(|level| map(&working, level)).collect();
        Ok((Prior::required(layout, &working)?, maps, working))
    };
    let classes = (0..layout.classes.count).map(of_class).collect::<Result<Vec<_>>>()?;
    let mut shared = Shared::new(seed);
    shared.hermite_order = model.hermite_order();
    let origin = [Mode { location: Vec::new(), factor: Matrix::default(), log_density: 0.0 }];
    let found = map_each(&mut problem.everyone(), problem.capabilities.is_parallel, |&mut number| {
        let (class, integral) = evaluation.likeliest(number);
        let (prior, maps, working) = &classes[class];
        let (mut scratch, mut units) = (Scratch::default(), number..number + 1);
        let within = |level: usize| {
            units = problem.levels[level].within(units.clone());
            units.clone()
        };
        let subject = SubjectIntegrand::new(model, prior, working, number, &mut scratch);
        let groups = (0..maps.len()).map(within).collect();
        let mut integrand = GroupIntegrand { subject, number, model, maps, groups, outcome: Ok(()) };
        let modes = if layout.dimension == 0 { &origin[..] } else { &integral.modes };

        let sums = super::least_effort(model)
            .integrate(
                &mut integrand,
                modes,
                None,
                &[seed.child(number)],
                &shared,
                &mut Workspace::default(),
            )?
            .estimates
            .remove(0)
            .sums;
        let mut entries = Vec::new();
        for (level, groups) in integrand.groups.iter().enumerate() {
            for (group, a) in
                groups.clone().flat_map(|group| (0..maps[level].rows()).map(move |a| (group, a)))
            {
                let [mean, square] =
                    [0, 1].map(|power| sums[integrand.position(level, group, a) + power] / sums[0]);
                entries.push((
                    level,
                    (problem.levels[level + 1].numbers[group], a),
                    [mean, (square - mean * mean).max(0.0).sqrt()],
                ));
            }
        }
        integrand.outcome.map(|()| entries)
    })?;
    let empty = |(level, map): (usize, &Matrix)| {
        [(); 2].map(|()| Matrix::zeros(problem.levels[level + 1].count(), map.rows()))
    };
    let mut tables: Vec<[Matrix; 2]> = classes[0].1.iter().enumerate().map(empty).collect();
    for (level, at, moments) in found.into_iter().flatten() {
        tables[level].iter_mut().zip(moments).for_each(|(table, value)| table[at] = value);
    }
    Ok(tables)
}
