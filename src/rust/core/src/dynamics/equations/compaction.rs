//! Lane compaction. A few hard lanes can take most of a segment's steps, so they are copied into a narrower
//! memory and stepped alone. No lane's result depends on this.

use super::routines::JOBS;
use super::run::{Run, Workspace};
use super::steps::Steps;
use crate::expr::RoutineMemory;
use crate::simd::padded;
use std::mem::swap;

/// Compaction costs about a step, so it must leave out at least this many lanes, and half of all lanes.
const FEWEST_SPARED: usize = 24;

/// Holds whichever memory is not in use: the compact one, or the full one while lanes are compacted.
#[derive(Default)]
pub struct Compaction {
    /// The compacted lanes' positions in the full memory; empty while there is no compaction.
    lanes: Vec<usize>,
    memory: RoutineMemory,
    steps: Steps,
    unchanged: [usize; JOBS],
}

impl Compaction {
    /// Drops what an interrupted solve left behind.
    pub fn forget(&mut self) {
        self.lanes.clear();
    }
}

impl Run<'_> {
    /// Goes on with only the lanes that are `stepping`, if they are few enough.
    pub fn compact(&mut self, stepping: usize) {
        let (width, present) = (padded(stepping), self.work.memory.values.count());
        if width + width.max(FEWEST_SPARED) > present {
            return;
        }
        self.expand();
        let Workspace { memory, steps, compaction, .. } = &mut *self.work;
        // A lane whose step is NaN is not done either.
        let is_done = |lane: usize| memory.values[self.layout.step][lane] <= 0.0;
        compaction.lanes.extend((0..memory.values.count()).filter(|&lane| !is_done(lane)));
        if compaction.lanes.is_empty() {
            return;
        }
        let width = padded(compaction.lanes.len());
        let sources: Vec<usize> = compaction.lanes.iter().copied().cycle().take(width).collect();
        compaction.memory.values.reshape(memory.values.rows(), width);
        for row in 0..memory.values.rows() {
            let whole = &memory.values[row];
            compaction.memory.values[row]
                .iter_mut()
                .zip(&sources)
                .for_each(|(value, &lane)| *value = whole[lane]);
        }
        compaction.steps.gather(steps, &sources);
        // The spare lanes stand still.
        for spare in compaction.lanes.len()..width {
            compaction.memory.values[self.layout.position][spare] = compaction.steps.end(spare);
            compaction.memory.values[self.layout.step][spare] = 0.0;
        }
        compaction.unchanged = self.unchanged;
        swap(memory, &mut compaction.memory);
        swap(steps, &mut compaction.steps);
    }

    /// Goes back to the full memory. Values that routines have cached in the compact memory are lost.
    pub fn expand(&mut self) {
        let Workspace { memory, steps, compaction, .. } = &mut *self.work;
        if compaction.lanes.is_empty() {
            return;
        }
        swap(memory, &mut compaction.memory);
        swap(steps, &mut compaction.steps);
        for row in (0..self.layout.stepped).chain([self.layout.position, self.layout.step]) {
            let whole = &mut memory.values[row];
            compaction
                .lanes
                .iter()
                .zip(&compaction.memory.values[row])
                .for_each(|(&lane, &value)| whole[lane] = value);
        }
        compaction.steps.scatter(steps, &compaction.lanes);
        self.unchanged = compaction.unchanged;
        compaction.lanes.clear();
    }
}
