//! Which sites a run has yet to visit.

use super::ball::{Ball, OUTLYING, THIN, raise};
use super::lattice::{FARTHEST, Site};
use crate::simd::Lanes;
use rustc_hash::{FxHashMap, FxHashSet};

/// The sites beyond the ball, in memory that outlives a subject.
#[derive(Debug, Default)]
pub struct Frontier {
    /// Those that have been queued: in the box, and beyond it.
    flags: Vec<u64>,
    beyond: FxHashSet<Site>,
    /// Those that have been handed out in waves, and their places there once a ridge is suspected.
    pub(super) waves: Vec<Site>,
    numbers: FxHashMap<Site, usize>,
    next: Vec<Site>,
    /// Those that had weight. The next run begins with them, which spares it most of its waves.
    weighty: Vec<Site>,
    /// The log-densities so far, the ball's first; and the sites with theirs that have yet to be checked for a ridge.
    log_densities: Vec<f64>,
    suspects: Vec<(Site, f64)>,
    /// For a wave and its coordinates.
    pub(super) spare: (Vec<Site>, Lanes),
}

impl Frontier {
    /// Before the runs on another integrand.
    pub(super) fn forget(&mut self) {
        self.weighty.clear();
    }

    /// Begins a run, with these sites in its first wave.
    pub(super) fn begin(&mut self, ball: &Ball, sites: impl Iterator<Item = Site>) {
        self.flags.clone_from(&ball.flags);
        self.beyond.clear();
        self.log_densities.clear();
        self.numbers.clear();
        self.suspects.clear();
        self.next.clear();
        self.waves.clear();
        let mut known = std::mem::take(&mut self.weighty);
        known.drain(..).chain(sites).for_each(|site| self.visit(ball, site));
        self.weighty = known;
    }

    #[inline]
    fn visit(&mut self, ball: &Ball, site: Site) {
        let is_new = if ball.holds(site, 0) {
            raise(&mut self.flags, ball.place(site))
        } else {
            self.beyond.insert(site)
        };
        if is_new {
            self.next.push(site);
        }
    }

    /// Queues the neighbours of the `sites` whose log-densities are above the `floor`.
    pub(super) fn spread(&mut self, ball: &Ball, sites: &[Site], log_densities: &[f64], floor: f64) {
        let mut weighty = std::mem::take(&mut self.weighty);
        let (first, mut end) = (weighty.len(), weighty.len());
        weighty.resize(first + sites.len(), Site::CENTRE);
        for (&site, &log_density) in sites.iter().zip(log_densities) {
            weighty[end] = site;
            end += usize::from(log_density > floor);
        }
        weighty.truncate(end);
        self.queue(ball, &weighty[first..]);
        self.weighty = weighty;
    }

    /// Keeps the log-densities of the next sites. Those from `first_outlying` on may be on a ridge.
    pub(super) fn note(
        &mut self,
        ball: &Ball,
        (sites, log_densities): (&[Site], &[f64]),
        first_outlying: usize,
        (peak, floor): (f64, f64),
    ) {
        self.log_densities.extend_from_slice(log_densities);
        let mut end = self.suspects.len();
        self.suspects.resize(end + sites.len() - first_outlying, (Site::CENTRE, 0.0));
        for (&site, &own) in sites[first_outlying..].iter().zip(&log_densities[first_outlying..]) {
            self.suspects[end] = (site, own);
            end += usize::from((own > floor) & (own > peak + OUTLYING - ball.fall * site.norm() as f64));
        }
        self.suspects.truncate(end);
    }

    /// Queues all that lies within a leap of the sites on thin ridges. Their neighbours must have been evaluated.
    fn leap(&mut self, ball: &Ball) {
        if self.suspects.is_empty() {
            return;
        }
        let ((inside, outside), known) = (self.log_densities.split_at(ball.sites.len()), self.numbers.len());
        self.numbers.extend(self.waves[known..].iter().copied().zip(known..));
        let at = |site: Site| {
            let own = ball.numbers.get(&site).map(|&number| inside[number]);
            own.or_else(|| self.numbers.get(&site).map(|&number| outside[number]))
                .filter(|own| own.is_finite())
        };
        let if_thin = |(site, own): (Site, f64)| {
            let across = ball.steps.iter().map(|step| step.0).filter(|&step| step > Site::CENTRE);
            let bend = |step: Site| Some(2.0 * own - at(site.plus(step))? - at(site.minus(step))?);
            Some((site, across.filter_map(bend).reduce(f64::max).filter(|&most| most > THIN)?))
        };
        let thin: Vec<(Site, f64)> = self.suspects.drain(..).filter_map(if_thin).collect();
        for (site, sharpness) in thin {
            ball.leaps(sharpness).iter().for_each(|&leap| self.visit(ball, site.plus(leap)));
        }
    }

    /// Queues the neighbours of `sites`. Every candidate is written down and then counted or not, since a branch there could not be predicted.
    fn queue(&mut self, ball: &Ball, sites: &[Site]) {
        let (mut length, mut outer) = (self.next.len(), Vec::new());
        self.next.resize(length + sites.len() * ball.steps.len(), Site::CENTRE);
        let (next, flags) = (&mut self.next[..], &mut self.flags[..]);
        for &site in sites {
            if !ball.holds(site, ball.stride) {
                outer.push(site);
                continue;
            }
            let place = ball.place(site);
            for &(step, offset) in &ball.steps {
                next[length] = site.plus(step);
                length += usize::from(raise(flags, place.wrapping_add(offset)));
            }
        }
        self.next.truncate(length);
        for site in outer {
            ball.steps.iter().for_each(|&(step, _)| self.visit(ball, site.plus(step)));
        }
    }

    /// Hands over the sites that are queued. False if there are none.
    pub(super) fn next_wave(&mut self, ball: &Ball, wave: &mut Vec<Site>) -> bool {
        if self.next.is_empty() {
            self.leap(ball);
        }
        wave.clear();
        std::mem::swap(wave, &mut self.next);
        self.waves.extend_from_slice(wave);
        !wave.is_empty()
    }

    pub(super) fn is_too_far(&self, wave: &[Site]) -> bool {
        !self.beyond.is_empty() && wave.iter().any(|site| site.norm() >= FARTHEST * FARTHEST)
    }
}
