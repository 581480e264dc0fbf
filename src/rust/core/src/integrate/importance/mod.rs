//! Adaptive importance sampling on Sobol points, for more dimensions than a grid can fill.
//!
//! A Gaussian mixture is fitted to the integrand (`mixture`), and points are drawn from a version with
//! heavier tails (`proposal`, which gives the weights). Each integral's points refit the mixture for the next
//! integral, so pilot runs are needed only at first. The first part of a run is a valid smaller run, which
//! can be repeated at the same points to see how the integrals change with the integrand.

mod curved;
mod distances;
mod mixture;
mod points;
mod proposal;
mod sample;

pub use points::{Sequence, normal_points};
pub use sample::WeightedPoints;

use super::{Detail, Frame, Integrand, Mode, Shared, WeightedSums, Workspace};
use crate::Result;
use crate::linalg::add_scaled;
use crate::runtime::Seed;
use crate::simd::Lanes;
use mixture::GaussianMixture;
use proposal::{Proposal, ProposalBuffers, RunPart};
use sample::Draws;

/// Each level doubles the points.
pub const MAX_LEVEL: u8 = 11;

/// A run's points at level zero, up to [`FEW_DIMENSIONS`]; twice as many beyond.
const POINTS: usize = 256;
const FEW_DIMENSIONS: usize = 7;

/// The first part of a run has the points of level zero, or one in this many.
const THINNING: usize = 16;

/// The mixture is fitted to at most this many points for each dimension.
const FITTING_POINTS: usize = 256;

/// Pilot runs go on while the efficiency is below this to the power of the dimension.
const POOR_FIT: f64 = 0.83;
const MOST_PILOTS: usize = 4;

/// A mixture that was fitted to this many times fewer points than a run will draw gets a pilot run first.
const OUTGROWN: usize = 6;

/// An integral needs this many effective points for each dimension.
const FEWEST_EFFECTIVE: f64 = 30.0;

/// A run's weights are degenerate when their efficiency is below this share of the expected one.
const DEGENERATE: f64 = 0.4;

/// A sample is drawn again from the refitted mixture while its efficiency is below this, up to so many fits in all.
const EFFICIENT: f64 = 0.4;
const MOST_FITS: usize = 7;

/// What is needed to repeat a sampled integral's points, and to adapt the next proposal.
#[derive(Debug, Clone)]
pub struct SamplingRecord {
    proposal: Proposal,
    seeds: Vec<Seed>,
    /// The estimates from the first part of each run.
    pub first_parts: Vec<WeightedSums>,
    adaptation: Adaptation,
    modes: Vec<Mode>,
    /// The efficiency of the run before this one.
    expected_efficiency: f64,
}

/// The fitted mixture, and what it was last fitted to.
#[derive(Debug, Clone, Default)]
struct Adaptation {
    mixture: GaussianMixture,
    /// The number of points, and their effective sample size as a share of that number.
    drawn: usize,
    efficiency: f64,
    /// How many fits came before. Seeds depend on this, so no run uses the points that its proposal was
    /// fitted to.
    number: usize,
}

#[derive(Debug, Default)]
pub struct Buffers {
    scratch: ProposalBuffers,
    points: Lanes,
    intensities: Vec<f64>,
    log_weights: Vec<f64>,
    draws: Draws,
}

pub fn points(dimension: usize, level: u8) -> usize {
    POINTS << (level + u8::from(dimension > FEW_DIMENSIONS))
}

fn thinning(level: u8) -> usize {
    THINNING.min(1 << level)
}

struct Sampler<'a, I> {
    integrand: &'a mut I,
    /// Maps the points that are drawn to the points at which the integrand is evaluated.
    frame: &'a Frame,
    sequence: &'a Sequence,
    buffers: &'a mut Buffers,
}

impl<I: Integrand> Sampler<'_, I> {
    /// Draws and weighs part of a run's points. Keeps them for the next fit, and adds them to `sums` if
    /// given.
    fn weigh(
        &mut self,
        proposal: &Proposal,
        part: RunPart,
        seed: Seed,
        mut sums: Option<&mut WeightedSums>,
    ) -> Result<()> {
        let Buffers { scratch, points, intensities, log_weights, draws } = &mut *self.buffers;
        let detail = if sums.is_some() { Detail::Quantities } else { Detail::Density };
        for batch in proposal.batches(part, self.integrand.width()) {
            proposal.draw(&batch, self.sequence, seed, scratch, points);
            proposal.log_intensity(points, scratch, intensities);
            log_weights.clear();
            log_weights.extend(self.integrand.evaluate(self.frame, points, 0..points.count(), detail)?);
            add_scaled(log_weights, -1.0, intensities);
            draws.add(points, log_weights, intensities);
            if let Some(sums) = &mut sums {
                sums.add(self.integrand, log_weights);
            }
        }
        Ok(())
    }

    /// Refits the mixture to the points drawn since the last fit.
    fn adapt(&mut self, Adaptation { mixture, number, .. }: &Adaptation) -> Result<Adaptation> {
        let drawn = self.buffers.draws.count();
        let sample =
            self.buffers.draws.thinned(FITTING_POINTS * self.integrand.dimension(), mixture.tempering());
        let (sample, effective) = sample.ok_or_else(|| self.integrand.not_finite())?;
        self.buffers.draws.clear();
        Ok(Adaptation {
            mixture: mixture.refitted(sample, self.integrand.envelope()),
            drawn,
            efficiency: effective / drawn as f64,
            number: number + 1,
        })
    }

    fn proposal(&self, adaptation: &Adaptation, points: usize, thinning: usize) -> Result<Proposal> {
        Proposal::new(&adaptation.mixture, points, thinning).ok_or_else(|| self.integrand.not_finite())
    }
}

/// An independent run for each seed. `earlier` is the record of a similar integrand, whose mixture is the
/// start.
pub fn integrate(
    integrand: &mut impl Integrand,
    modes: &[Mode],
    earlier: Option<&SamplingRecord>,
    level: u8,
    seeds: &[Seed],
    sequence: &Sequence,
    buffers: &mut Buffers,
) -> Result<(Vec<WeightedSums>, SamplingRecord)> {
    let dimension = integrand.dimension();
    let (least, points) = (points(dimension, 0), points(dimension, level));
    let mut adaptation = earlier.map(|record| record.adaptation.clone()).unwrap_or_default();
    adaptation.mixture.follow(earlier.map_or(&[], |record| &record.modes), modes);
    if adaptation.mixture.cover(modes) {
        adaptation.drawn = 0;
    }
    buffers.draws.clear();
    let mut sampler = Sampler { integrand, frame: &Frame::identity(dimension), sequence, buffers };
    for pilot in 0..MOST_PILOTS {
        // At the lowest level the run itself adapts the mixture as cheaply as a pilot would.
        let is_poor = adaptation.efficiency < POOR_FIT.powi(dimension as i32)
            && (earlier.is_none() || pilot <= usize::from(level));
        if !is_poor && adaptation.drawn * OUTGROWN >= seeds.len() * points {
            break;
        }
        let proposal = sampler.proposal(&adaptation, (points / 2).max(least << pilot.min(2)), 1)?;
        sampler.weigh(&proposal, RunPart::First, seeds[0].branch("pilot").child(adaptation.number), None)?;
        adaptation = sampler.adapt(&adaptation)?;
    }
    let proposal = sampler.proposal(&adaptation, points, thinning(level))?;
    let seeds: Vec<Seed> = seeds.iter().map(|seed| seed.child(adaptation.number)).collect();
    let (mut wholes, mut firsts) = (Vec::new(), Vec::new());
    for &seed in &seeds {
        let mut sums = WeightedSums::new(sampler.integrand, modes[0].log_mass());
        sampler.weigh(&proposal, RunPart::First, seed, Some(&mut sums))?;
        firsts.push(sums.times(proposal.thinning() as f64));
        sampler.weigh(&proposal, RunPart::Rest, seed, Some(&mut sums))?;
        wholes.push(sums);
    }
    Ok((
        wholes,
        SamplingRecord {
            first_parts: firsts,
            adaptation: sampler.adapt(&adaptation)?,
            proposal,
            seeds,
            modes: modes.to_vec(),
            expected_efficiency: adaptation.efficiency,
        },
    ))
}

/// About `count` weighted points from the integrand, the heaviest of whose `modes` comes first.
pub fn sample(
    integrand: &mut impl Integrand,
    modes: &[Mode],
    count: usize,
    seed: Seed,
    shared: &Shared,
) -> Result<WeightedPoints> {
    let dimension = integrand.dimension();
    let pilot_points = 2 * points(dimension, 0);
    let mut adaptation = Adaptation::default();
    adaptation.mixture.cover(modes);
    let (frame, buffers) = (&Frame::identity(dimension), &mut Buffers::default());
    let mut sampler = Sampler { integrand, frame, sequence: &shared.sequence, buffers };
    for pilot in 0..MOST_PILOTS {
        let proposal = sampler.proposal(&adaptation, pilot_points << pilot.min(2), 1)?;
        sampler.weigh(&proposal, RunPart::First, seed.branch("pilot").child(pilot), None)?;
        adaptation = sampler.adapt(&adaptation)?;
        if adaptation.efficiency >= POOR_FIT.powi(dimension as i32) {
            break;
        }
    }
    loop {
        let proposal = sampler.proposal(&adaptation, count, 1)?;
        sampler.weigh(&proposal, RunPart::First, seed.child(adaptation.number), None)?;
        let sample = sampler.buffers.draws.weighted().ok_or_else(|| sampler.integrand.not_finite())?;
        let is_last = count < pilot_points || adaptation.number >= MOST_FITS;
        if is_last || sample.effective >= EFFICIENT * sample.weights.len() as f64 {
            return Ok(sample);
        }
        adaptation = sampler.adapt(&adaptation)?;
    }
}

impl SamplingRecord {
    /// Repeats the first part of so many `runs`, with its points mapped by `frame`. The caller must multiply by the
    /// map's determinant. `log_mass` is about the integral's logarithm.
    pub fn repeat(
        &self,
        integrand: &mut impl Integrand,
        frame: &Frame,
        log_mass: f64,
        runs: usize,
        shared: &Shared,
        workspace: &mut Workspace,
    ) -> Result<Vec<WeightedSums>> {
        let mut sampler =
            Sampler { integrand, frame, sequence: &shared.sequence, buffers: &mut workspace.buffers };
        let run = |&seed: &Seed| {
            let mut sums = WeightedSums::new(sampler.integrand, log_mass);
            sampler.buffers.draws.clear();
            sampler.weigh(&self.proposal, RunPart::First, seed, Some(&mut sums))?;
            Ok(sums.times(self.proposal.thinning() as f64))
        };
        self.seeds.iter().take(runs).map(run).collect()
    }

    /// Whether there were too few effective points for the two runs' difference to show their error.
    pub fn has_few_effective(&self) -> bool {
        self.adaptation.efficiency * (self.adaptation.drawn as f64)
            < FEWEST_EFFECTIVE * self.modes[0].location.len() as f64
    }

    /// Whether a few points took so much of the weight that the run should be drawn again from the refitted
    /// mixture.
    pub fn is_degenerate(&self) -> bool {
        self.adaptation.efficiency < DEGENERATE * self.expected_efficiency
    }

    /// The integral's relative variance if the points were independent. This rests on every point, so it is
    /// steadier than the difference of two runs.
    pub fn relative_variance(&self) -> f64 {
        (self.adaptation.efficiency.recip() - 1.0) / self.adaptation.drawn as f64
    }
}
