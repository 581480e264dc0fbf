//! The register file. This is the crate's only `unsafe` code.
//!
//! A register is read through a view, which points at its own storage, at one vector that stands
//! for all lanes, or straight at the caller's data. That spares a copy per column and row. Views
//! may alias the register being written, so they are raw pointers.

use super::RegisterFile;
use crate::expr::tape::Register;
use crate::simd::{LANE_MULTIPLE, Vector};
use pulp::Simd;
use std::marker::PhantomData;

#[derive(Debug, Clone, Copy)]
struct View {
    start: *const f64,
    /// Lanes from one vector to the next: none, or a vector's.
    step: usize,
    /// How many vectors can be read.
    length: usize,
}

/// The memory behind a [`File`].
#[derive(Debug, Default)]
pub struct Storage {
    values: Vec<f64>,
    views: Vec<View>,
}

// SAFETY: views are only followed by the `File` that set them, and it holds the storage exclusively.
unsafe impl Send for Storage {}
// SAFETY: as above; a shared reference gives access to nothing.
unsafe impl Sync for Storage {}

/// Registers of equal width, some of them views of data that lives for `'a`.
pub struct File<'a, S: Simd> {
    simd: S,
    values: *mut f64,
    views: &'a mut [View],
    width: usize,
    /// Operations cover this many vectors.
    in_use: usize,
    borrowed: PhantomData<&'a mut [f64]>,
}

impl<'a, S: Simd> File<'a, S> {
    /// `width` is a multiple of [`LANE_MULTIPLE`], and not zero.
    #[inline(always)]
    pub fn new(simd: S, storage: &'a mut Storage, registers: usize, width: usize) -> Self {
        assert!(width >= S::F64_LANES);
        let Storage { values, views } = storage;
        values.resize(values.len().max(registers * width + LANE_MULTIPLE), 0.0);
        // Starting on a cache line keeps every load within one.
        let skip = values.as_ptr().align_offset(64).min(LANE_MULTIPLE);
        let values = values[skip..].as_mut_ptr();
        views.clear();
        views.resize(registers, View { start: values, step: 0, length: 0 });
        Self { simd, values, views, width, in_use: width / S::F64_LANES, borrowed: PhantomData }
    }

    /// Limits later operations to the first `lanes` lanes.
    #[inline(always)]
    pub fn use_lanes(&mut self, lanes: usize) {
        self.in_use = lanes.min(self.width) / S::F64_LANES;
    }

    /// Points a register at its own storage, and returns that.
    #[inline(always)]
    fn claim(&mut self, register: Register, step: usize) -> *mut f64 {
        let start = self.values.wrapping_add(register * self.width);
        // Indexing checks the register, and so that `width` values lie at `start`.
        self.views[register] = View { start, step, length: self.width / S::F64_LANES };
        start
    }

    /// Makes a register stand for `values`; lanes beyond them repeat the last.
    #[inline(always)]
    pub fn load(&mut self, target: Register, values: &'a [f64]) {
        if values.len() >= self.in_use * S::F64_LANES {
            self.views[target] =
                View { start: values.as_ptr(), step: S::F64_LANES, length: values.len() / S::F64_LANES };
        } else {
            let (given, rest) = self.lanes_mut(target).split_at_mut(values.len());
            given.copy_from_slice(values);
            rest.fill(values.last().copied().unwrap_or(0.0));
        }
    }
}

impl<S: Simd> RegisterFile<S> for File<'_, S> {
    #[inline(always)]
    fn simd(&self) -> S {
        self.simd
    }

    #[inline(always)]
    fn broadcast(&mut self, target: Register, value: f64) {
        let start = self.claim(target, 0);
        // SAFETY: a register holds at least one vector.
        unsafe { start.cast::<S::f64s>().write_unaligned(self.simd.splat_f64s(value)) }
    }

    #[inline(always)]
    fn lanes_mut(&mut self, target: Register) -> &mut [f64] {
        let start = self.claim(target, S::F64_LANES);
        // SAFETY: the lanes in use lie within the register, and nothing is read while `self` is borrowed.
        unsafe { std::slice::from_raw_parts_mut(start, self.in_use * S::F64_LANES) }
    }

    #[inline(always)]
    fn store(&self, source: Register, out: &mut [f64]) {
        let View { start, step, length } = self.views[source];
        let count = out.len().min(length * S::F64_LANES);
        // SAFETY: a view's `length` vectors can be read, or its first if it has no step.
        let lanes =
            unsafe { std::slice::from_raw_parts(start, if step == 0 { count.min(1) } else { count }) };
        match lanes {
            &[value] => out[..count].fill(value),
            _ => out[..count].copy_from_slice(lanes),
        }
    }

    #[inline(always)]
    fn shared_value(&self, source: Register) -> Option<f64> {
        let mut value = [0.0];
        (self.views[source].step == 0).then(|| self.store(source, &mut value)).map(|()| value[0])
    }

    #[inline(always)]
    fn visit(&self, source: Register, mut visit: impl FnMut(Vector<S>)) {
        let View { start, step, length } = self.views[source];
        for index in 0..length.min(if step == 0 { 1 } else { self.in_use }) {
            // SAFETY: a view's `length` vectors can be read, or its first if it has no step.
            visit(Vector::new(self.simd, unsafe { start.cast::<S::f64s>().add(index).read_unaligned() }));
        }
    }

    /// If every operand holds one vector for all lanes, so does the result.
    #[inline(always)]
    fn map_lanes<const N: usize>(
        &mut self,
        target: Register,
        operands: [Register; N],
        operation: impl Fn([Vector<S>; N]) -> Vector<S>,
    ) {
        let (mut views, mut step) = ([self.views[target]; N], 0);
        for (view, operand) in views.iter_mut().zip(operands) {
            *view = self.views[operand];
            assert!(view.length >= self.in_use);
            step |= view.step;
        }
        // A sum's one vector would be overwritten by the first result.
        let before: S::f64s;
        if operands[0] == target && views[0].step == 0 {
            // SAFETY: a view with no step has one vector that can be read.
            before = unsafe { views[0].start.cast::<S::f64s>().read_unaligned() };
            views[0].start = std::ptr::from_ref(&before).cast();
        }
        let start = self.claim(target, step).cast::<S::f64s>();
        let mut values = [Vector::new(self.simd, self.simd.splat_f64s(0.0)); N];
        for index in 0..if step == 0 { self.in_use.min(1) } else { self.in_use } {
            for (value, view) in values.iter_mut().zip(&mut views) {
                // SAFETY: the assertion above keeps each view within its `length`.
                value.raw = unsafe { view.start.cast::<S::f64s>().read_unaligned() };
                view.start = view.start.wrapping_add(view.step);
            }
            // SAFETY: the vectors in use lie within the register.
            unsafe { start.add(index).write_unaligned(operation(values).raw) }
        }
    }
}
