//! Stepping only the lanes that need it. A few hard lanes can take most of a stretch's steps, so they move
//! to a bench of their own. No lane's result depends on that.

use super::routines::JOBS;
use super::run::{Run, Workspace};
use super::steps::Steps;
use crate::expr::Bench;
use crate::simd::padded;
use std::mem::swap;

/// Moving costs about a step, so it must leave out this many lanes, and half of them all.
const FEWEST_SPARED: usize = 24;

/// Whichever bench is not in use.
#[derive(Default)]
pub struct Narrow {
    /// Those of the whole bench that are in use; empty while all are.
    lanes: Vec<usize>,
    bench: Bench,
    steps: Steps,
    unchanged: [usize; JOBS],
}

impl Narrow {
    /// Drops what an interrupted solve left behind.
    pub fn forget(&mut self) {
        self.lanes.clear();
    }
}

impl Run<'_> {
    /// Goes on with only the lanes that are `stepping`, if they are few enough.
    pub fn narrow_to(&mut self, stepping: usize) {
        let (width, present) = (padded(stepping), self.work.bench.board.count());
        if width + width.max(FEWEST_SPARED) > present {
            return;
        }
        self.widen();
        let Workspace { bench, steps, narrow, .. } = &mut *self.work;
        // A lane whose step is NaN is not done either.
        let is_done = |lane: usize| bench.board[self.board.step][lane] <= 0.0;
        narrow.lanes.extend((0..bench.board.count()).filter(|&lane| !is_done(lane)));
        if narrow.lanes.is_empty() {
            return;
        }
        let width = padded(narrow.lanes.len());
        let sources: Vec<usize> = narrow.lanes.iter().copied().cycle().take(width).collect();
        narrow.bench.board.reshape(bench.board.rows(), width);
        for row in 0..bench.board.rows() {
            let whole = &bench.board[row];
            narrow.bench.board[row].iter_mut().zip(&sources).for_each(|(own, &lane)| *own = whole[lane]);
        }
        narrow.steps.gather(steps, &sources);
        // The spare lanes stand still.
        for spare in narrow.lanes.len()..width {
            narrow.bench.board[self.board.position][spare] = narrow.steps.end(spare);
            narrow.bench.board[self.board.step][spare] = 0.0;
        }
        narrow.unchanged = self.unchanged;
        swap(bench, &mut narrow.bench);
        swap(steps, &mut narrow.steps);
    }

    /// Goes back to the whole bench. What jobs left on the narrow one for later runs is lost.
    pub fn widen(&mut self) {
        let Workspace { bench, steps, narrow, .. } = &mut *self.work;
        if narrow.lanes.is_empty() {
            return;
        }
        swap(bench, &mut narrow.bench);
        swap(steps, &mut narrow.steps);
        for row in (0..self.board.stepped).chain([self.board.position, self.board.step]) {
            let whole = &mut bench.board[row];
            narrow.lanes.iter().zip(&narrow.bench.board[row]).for_each(|(&lane, &own)| whole[lane] = own);
        }
        narrow.steps.scatter(steps, &narrow.lanes);
        self.unchanged = narrow.unchanged;
        narrow.lanes.clear();
    }
}
