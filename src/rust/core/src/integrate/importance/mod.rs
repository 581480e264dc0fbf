//! Importance sampling on Sobol points, for more dimensions than a grid can fill.
//!
//! Points are drawn from a [`Sketch`] of the integrand, with heavier tails. Each integral improves the
//! sketch for the next, so that pilot runs are needed only at first. The first part of a run is a small
//! run of its own, which can be repeated to see how the integrals change with the integrand.

mod measure;
mod points;
mod proposal;
mod sample;
mod sketch;

pub use points::{Sequence, normal_points};

use super::{Detail, Frame, Integrand, Mode, Tally};
use crate::Result;
use crate::linalg::add_scaled;
use crate::runtime::Seed;
use crate::simd::Lanes;
use proposal::{Part, Proposal};
use sample::Harvest;
use sketch::Sketch;

/// Each level doubles the points.
pub const MAX_LEVEL: u8 = 9;

/// A run's points at level zero, up to [`FEW_DIMENSIONS`]; twice as many beyond.
const POINTS: usize = 256;
const FEW_DIMENSIONS: usize = 7;

/// The first part of a run has the points of level zero, or one in this many.
const THINNING: usize = 16;

/// A sketch learns from at most this many points for each dimension.
const LESSON: usize = 256;

/// Pilot runs go on while the points are worth less than this share for each dimension, but not forever.
const POOR_FIT: f64 = 0.83;
const MOST_PILOTS: usize = 4;

/// A sketch that has learnt from this many times fewer points than a run will draw gets a pilot first.
const OUTGROWN: usize = 6;

/// An integral needs this many effective points for each dimension.
const FEWEST_EFFECTIVE: f64 = 30.0;

/// A run is upset when its points are worth less than this share of what was expected.
const UPSET: f64 = 0.4;

/// What an integral by sampling leaves for later ones.
#[derive(Debug)]
pub struct Survey {
    proposal: Proposal,
    seeds: Vec<Seed>,
    lesson: Lesson,
    pub modes: Vec<Mode>,
    /// That of the run before.
    expected_efficiency: f64,
}

#[derive(Debug, Clone, Default)]
struct Lesson {
    sketch: Sketch,
    /// The points that it was last learnt from, and the share of them that they were worth.
    drawn: usize,
    efficiency: f64,
    /// How many went before, so that no run uses the points that its proposal was fitted to.
    number: usize,
}

#[derive(Debug, Default)]
pub struct Buffers {
    z: Lanes,
    points: Lanes,
    measures: Vec<f64>,
    intensities: Vec<f64>,
    log_weights: Vec<f64>,
    harvest: Harvest,
}

pub fn points(dimension: usize, level: u8) -> usize {
    POINTS << (level + u8::from(dimension > FEW_DIMENSIONS))
}

fn thinning(level: u8) -> usize {
    THINNING.min(1 << level)
}

struct Sampler<'a, I> {
    integrand: &'a mut I,
    /// From the points that are drawn to those at which it is evaluated.
    frame: &'a Frame,
    sequence: &'a Sequence,
    buffers: &'a mut Buffers,
}

impl<I: Integrand> Sampler<'_, I> {
    /// Weighs part of a run's points, and adds them to the harvest and to the `tally` if there is one.
    fn weigh(
        &mut self,
        proposal: &Proposal,
        (part, seed): (Part, Seed),
        mut tally: Option<&mut Tally>,
    ) -> Result<()> {
        let Buffers { z, points, measures, intensities, log_weights, harvest } = &mut *self.buffers;
        let detail = if tally.is_some() { Detail::Quantities } else { Detail::Density };
        for batch in proposal.batches(part, self.integrand.width()) {
            proposal.draw(&batch, (self.sequence, seed), z, points);
            proposal.log_intensity(points, measures, intensities);
            log_weights.clear();
            log_weights.extend(self.integrand.evaluate(self.frame, points, 0..points.count(), detail)?);
            add_scaled(log_weights, -1.0, intensities);
            harvest.add(points, log_weights, intensities);
            if let Some(tally) = &mut tally {
                tally.add(self.integrand, log_weights);
            }
        }
        Ok(())
    }

    /// From the harvest.
    fn learn(&mut self, Lesson { sketch, number, .. }: &Lesson) -> Result<Lesson> {
        let drawn = self.buffers.harvest.count();
        let sample = self.buffers.harvest.thinned(LESSON * self.integrand.dimension(), sketch.tempering());
        let (sample, worth) = sample.ok_or_else(|| self.integrand.not_finite())?;
        self.buffers.harvest.clear();
        Ok(Lesson {
            sketch: sketch.learn(sample, self.integrand.envelope()),
            drawn,
            efficiency: worth / drawn as f64,
            number: number + 1,
        })
    }

    fn proposal(&self, lesson: &Lesson, points: usize, thinning: usize) -> Result<Proposal> {
        Proposal::new(&lesson.sketch, points, thinning).ok_or_else(|| self.integrand.not_finite())
    }
}

/// An independent run for each seed, the first part of each as a run of its own, and what was learnt.
pub fn integrate(
    integrand: &mut impl Integrand,
    (modes, earlier): (&[Mode], Option<&Survey>),
    (level, seeds): (u8, &[Seed]),
    (sequence, buffers): (&Sequence, &mut Buffers),
) -> Result<(Vec<Tally>, Vec<Tally>, Survey)> {
    let dimension = integrand.dimension();
    let (least, points) = (points(dimension, 0), points(dimension, level));
    let mut lesson = earlier.map(|survey| survey.lesson.clone()).unwrap_or_default();
    lesson.sketch.follow(earlier.map_or(&[], |survey| &survey.modes), modes);
    if lesson.sketch.cover(modes) {
        lesson.drawn = 0;
    }
    buffers.harvest.clear();
    let mut sampler = Sampler { integrand, frame: &Frame::identity(dimension), sequence, buffers };
    for pilot in 0..MOST_PILOTS {
        // At the lowest level a run is as cheap a lesson as a pilot.
        let is_poor = lesson.efficiency < POOR_FIT.powi(dimension as i32)
            && (earlier.is_none() || pilot <= usize::from(level));
        if !is_poor && lesson.drawn * OUTGROWN >= seeds.len() * points {
            break;
        }
        let proposal = sampler.proposal(&lesson, (points / 2).max(least << pilot.min(2)), 1)?;
        sampler.weigh(&proposal, (Part::First, seeds[0].branch("pilot").child(lesson.number)), None)?;
        lesson = sampler.learn(&lesson)?;
    }
    let proposal = sampler.proposal(&lesson, points, thinning(level))?;
    let seeds: Vec<Seed> = seeds.iter().map(|seed| seed.child(lesson.number)).collect();
    let (mut wholes, mut firsts) = (Vec::new(), Vec::new());
    for &seed in &seeds {
        let mut tally = Tally::new(sampler.integrand, modes[0].log_mass());
        sampler.weigh(&proposal, (Part::First, seed), Some(&mut tally))?;
        firsts.push(tally.times(proposal.thinning() as f64));
        sampler.weigh(&proposal, (Part::Rest, seed), Some(&mut tally))?;
        wholes.push(tally);
    }
    Ok((
        wholes,
        firsts,
        Survey {
            lesson: sampler.learn(&lesson)?,
            proposal,
            seeds,
            modes: modes.to_vec(),
            expected_efficiency: lesson.efficiency,
        },
    ))
}

impl Survey {
    /// The first part of each run again, at the same points in `frame`, whose determinant is left to the caller.
    /// `log_mass` is about the integral's logarithm.
    pub fn repeat(
        &self,
        integrand: &mut impl Integrand,
        (frame, log_mass): (&Frame, f64),
        (sequence, buffers): (&Sequence, &mut Buffers),
    ) -> Result<Vec<Tally>> {
        let mut sampler = Sampler { integrand, frame, sequence, buffers };
        let run = |&seed: &Seed| {
            let mut tally = Tally::new(sampler.integrand, log_mass);
            sampler.buffers.harvest.clear();
            sampler.weigh(&self.proposal, (Part::First, seed), Some(&mut tally))?;
            Ok(tally.times(self.proposal.thinning() as f64))
        };
        self.seeds.iter().map(run).collect()
    }

    /// Whether its points reach all of these modes that matter.
    pub fn reaches(&self, modes: &[Mode]) -> bool {
        modes.is_empty() || {
            let mut sketch = self.lesson.sketch.clone();
            sketch.follow(&self.modes, modes);
            !sketch.cover(modes)
        }
    }

    /// Whether the points were worth too few for the two runs' difference to show their error.
    pub fn is_thin(&self) -> bool {
        self.lesson.efficiency * (self.lesson.drawn as f64)
            < FEWEST_EFFECTIVE * self.modes[0].location.len() as f64
    }

    /// Whether a few points took so much of the weight that the run is worth drawing again, with a sketch
    /// that now reaches them.
    pub fn was_upset(&self) -> bool {
        self.lesson.efficiency < UPSET * self.expected_efficiency
    }

    /// The relative variance that as many independent points would leave in the integral. It rests on
    /// every point, so it is steadier than the difference of two runs.
    pub fn roughness(&self) -> f64 {
        (self.lesson.efficiency.recip() - 1.0) / self.lesson.drawn as f64
    }
}
