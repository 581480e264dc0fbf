//! The sites that a run has yet to visit: a breadth-first flood fill over the region where the integrand has
//! weight.

use super::initial::{InitialSites, OUTLYING, THIN_RIDGE, set_flag};
use super::lattice::{FARTHEST, Site};
use crate::simd::Lanes;
use rustc_hash::{FxHashMap, FxHashSet};
use std::ops::Range;

/// The sites beyond the initial ones. The memory is reused from one integral to the next.
#[derive(Debug, Default)]
pub struct Frontier {
    /// The sites that have been queued: within the bit map's box, and beyond the box.
    flags: Vec<u64>,
    beyond: FxHashSet<Site>,
    /// The sites of all layers handed out so far, and their indices, which are only filled in to check for a
    /// ridge.
    pub(super) visited: Vec<Site>,
    numbers: FxHashMap<Site, usize>,
    /// The next layer.
    next: Vec<Site>,
    /// The sites that had weight. The next run on the same integrand begins with them, which spares most of
    /// its layers.
    heavy: Vec<Site>,
    /// At the initial sites, and then at the `visited` ones.
    log_densities: Vec<f64>,
    /// The sites, with their log-densities, that have yet to be checked for a thin ridge.
    suspects: Vec<(Site, f64)>,
    /// Memory for a layer and its coordinates.
    pub(super) spare: (Vec<Site>, Lanes),
}

impl Frontier {
    /// Must be called before the runs on another integrand.
    pub(super) fn forget(&mut self) {
        self.heavy.clear();
    }

    /// Begins a run, with these sites in its first layer.
    pub(super) fn begin(&mut self, initial: &InitialSites, sites: impl Iterator<Item = Site>) {
        self.flags.clone_from(&initial.flags);
        self.beyond.clear();
        self.log_densities.clear();
        self.numbers.clear();
        self.suspects.clear();
        self.next.clear();
        self.visited.clear();
        let mut known = std::mem::take(&mut self.heavy);
        known.drain(..).chain(sites).for_each(|site| self.visit(initial, site));
        self.heavy = known;
    }

    #[inline]
    fn visit(&mut self, initial: &InitialSites, site: Site) {
        let is_new = if initial.holds(site, 0) {
            set_flag(&mut self.flags, initial.place(site))
        } else {
            self.beyond.insert(site)
        };
        if is_new {
            self.next.push(site);
        }
    }

    /// Queues the neighbours of the `sites` whose log-densities are above the `floor`.
    pub(super) fn grow_from(
        &mut self,
        initial: &InitialSites,
        sites: &[Site],
        log_densities: &[f64],
        floor: f64,
    ) {
        let mut heavy = std::mem::take(&mut self.heavy);
        let (first, mut end) = (heavy.len(), heavy.len());
        heavy.resize(first + sites.len(), Site::CENTRE);
        for (&site, &log_density) in sites.iter().zip(log_densities) {
            heavy[end] = site;
            end += usize::from(log_density > floor);
        }
        heavy.truncate(end);
        self.queue(initial, &heavy[first..]);
        self.heavy = heavy;
    }

    /// Stores the log-densities of the next sites, and notes which sites from `first_outlying` on may be on a
    /// thin ridge. `window` runs from the least log-density that counts to the mode's.
    pub(super) fn record(
        &mut self,
        initial: &InitialSites,
        sites: &[Site],
        log_densities: &[f64],
        first_outlying: usize,
        window: &Range<f64>,
    ) {
        self.log_densities.extend_from_slice(log_densities);
        let mut end = self.suspects.len();
        self.suspects.resize(end + sites.len() - first_outlying, (Site::CENTRE, 0.0));
        for (&site, &log_density) in sites[first_outlying..].iter().zip(&log_densities[first_outlying..]) {
            self.suspects[end] = (site, log_density);
            end += usize::from(
                (log_density > window.start)
                    & (log_density > window.end + OUTLYING - initial.fall * site.norm() as f64),
            );
        }
        self.suspects.truncate(end);
    }

    /// Queues the surroundings of the sites that are on thin ridges. Their neighbours must have been
    /// evaluated.
    fn leap(&mut self, initial: &InitialSites) {
        if self.suspects.is_empty() {
            return;
        }
        let ((inside, outside), known) =
            (self.log_densities.split_at(initial.sites.len()), self.numbers.len());
        self.numbers.extend(self.visited[known..].iter().copied().zip(known..));
        let at = |site: Site| {
            let found = initial.numbers.get(&site).map(|&number| inside[number]);
            found
                .or_else(|| self.numbers.get(&site).map(|&number| outside[number]))
                .filter(|log_density| log_density.is_finite())
        };
        let if_thin = |(site, log_density): (Site, f64)| {
            let across = initial.steps.iter().map(|step| step.0).filter(|&step| step > Site::CENTRE);
            let second_difference =
                |step: Site| Some(2.0 * log_density - at(site.plus(step))? - at(site.minus(step))?);
            Some((
                site,
                across.filter_map(second_difference).reduce(f64::max).filter(|&most| most > THIN_RIDGE)?,
            ))
        };
        let thin: Vec<(Site, f64)> = self.suspects.drain(..).filter_map(if_thin).collect();
        for (site, sharpness) in thin {
            initial.leaps(sharpness).iter().for_each(|&leap| self.visit(initial, site.plus(leap)));
        }
    }

    /// Queues the neighbours of `sites`. Each is written and then counted only if new, which avoids a branch
    /// that could not be predicted.
    fn queue(&mut self, initial: &InitialSites, sites: &[Site]) {
        let (mut length, mut outer) = (self.next.len(), Vec::new());
        self.next.resize(length + sites.len() * initial.steps.len(), Site::CENTRE);
        let (next, flags) = (&mut self.next[..], &mut self.flags[..]);
        for &site in sites {
            if !initial.holds(site, initial.stride) {
                outer.push(site);
                continue;
            }
            let place = initial.place(site);
            for &(step, offset) in &initial.steps {
                next[length] = site.plus(step);
                length += usize::from(set_flag(flags, place.wrapping_add(offset)));
            }
        }
        self.next.truncate(length);
        for site in outer {
            initial.steps.iter().for_each(|&(step, _)| self.visit(initial, site.plus(step)));
        }
    }

    /// Hands over the sites that are queued. False if there are none.
    pub(super) fn next_layer(&mut self, initial: &InitialSites, layer: &mut Vec<Site>) -> bool {
        if self.next.is_empty() {
            self.leap(initial);
        }
        layer.clear();
        std::mem::swap(layer, &mut self.next);
        self.visited.extend_from_slice(layer);
        !layer.is_empty()
    }

    pub(super) fn is_too_far(&self, layer: &[Site]) -> bool {
        !self.beyond.is_empty() && layer.iter().any(|site| site.norm() >= FARTHEST * FARTHEST)
    }
}
