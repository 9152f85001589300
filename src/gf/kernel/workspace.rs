//! The safe face of the kernels: passes name buffers, and a workspace turns names into addresses.
//!
//! A pass never writes an input or one of its own sources, and a workspace borrows its outputs
//! exclusively. Together these make every job that reaches a kernel valid.

use std::ops::Range;

use super::{Job, Kernel, LINE, MAX_TARGETS, fence};

/// The name of a buffer in a [`Workspace`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slot {
    /// One of the caller's inputs.
    Input(u32),
    /// One of the caller's outputs.
    Output(u32),
    /// An intermediate result, which lasts only for the current tile.
    Scratch(u32),
}

/// A few linear combinations of the same sources, computed in one sweep over them.
#[derive(Clone, Debug)]
pub struct Pass {
    sources: Box<[Slot]>,
    targets: Box<[Slot]>,
    coefficients: Box<[u8]>,
    bordered: bool,
    finals: [bool; MAX_TARGETS],
}

impl Pass {
    /// `coefficients` has one entry per target for the first source, then for the second, and so
    /// on. `is_final(t)` says that no later pass reads target t, so it need not be cached.
    ///
    /// Panics unless the targets are 1 to [`MAX_TARGETS`] distinct slots, none an input or a source.
    pub fn new(
        sources: Vec<Slot>,
        targets: Vec<Slot>,
        coefficients: Vec<u8>,
        is_final: impl Fn(usize) -> bool,
    ) -> Self {
        assert!((1..=MAX_TARGETS).contains(&targets.len()));
        assert_eq!(coefficients.len(), sources.len() * targets.len());
        for (t, target) in targets.iter().enumerate() {
            assert!(!matches!(target, Slot::Input(_)), "a pass writes an input");
            assert!(
                !sources.contains(target) && !targets[..t].contains(target),
                "a target is not distinct"
            );
        }
        let first_source = coefficients.iter().take(targets.len());
        let first_target = coefficients.iter().step_by(targets.len());
        Self {
            bordered: first_source.chain(first_target).all(|&c| c == 1),
            finals: std::array::from_fn(|t| t < targets.len() && is_final(t)),
            sources: sources.into(),
            targets: targets.into(),
            coefficients: coefficients.into(),
        }
    }

    /// The number of non-zero coefficients.
    pub fn products(&self) -> usize {
        self.coefficients.iter().filter(|&&c| c != 0).count()
    }

    /// The memory that the pass occupies.
    pub fn size_bytes(&self) -> usize {
        size_of::<Self>()
            + size_of_val(&*self.sources)
            + size_of_val(&*self.targets)
            + self.coefficients.len()
    }
}

/// Equally long buffers on which passes run, one tile at a time.
pub struct Workspace<'a, 'b> {
    kernel: Kernel,
    inputs: &'a [&'a [u8]],
    outputs: &'a mut [&'b mut [u8]],
    scratch: Vec<u8>,
    /// Where the first scratch slot starts, so that all are aligned to a line.
    scratch_start: usize,
    scratch_stride: usize,
    streamed: bool,
}

impl<'a, 'b> Workspace<'a, 'b> {
    /// Borrows the buffers, and allocates `scratch_slots` more of `tile_len` bytes each.
    pub fn new(
        kernel: Kernel,
        inputs: &'a [&'a [u8]],
        outputs: &'a mut [&'b mut [u8]],
        scratch_slots: usize,
        tile_len: usize,
    ) -> Self {
        // The extra line keeps slots of a power-of-two length from sharing cache sets.
        let scratch_stride = tile_len.next_multiple_of(LINE) + LINE;
        let scratch = match scratch_slots {
            0 => Vec::new(),
            _ => vec![0; scratch_slots * scratch_stride + LINE],
        };
        let scratch_start = scratch.as_ptr().addr().wrapping_neg() % LINE;
        Self {
            kernel,
            inputs,
            outputs,
            scratch,
            scratch_start,
            scratch_stride,
            streamed: false,
        }
    }

    /// Runs the passes in order on one range of the buffers. With `stream`, final targets are
    /// written around the cache where their alignment allows.
    ///
    /// Panics if a slot does not exist or is too short for the tile.
    pub fn run(&mut self, passes: &[Pass], tile: Range<usize>, stream: bool) {
        self.streamed |= stream;
        // Most passes have few sources, and on short buffers an allocation would show.
        let (mut few, mut many) = ([std::ptr::null(); 16], Vec::new());
        for pass in passes {
            let sources = few.get_mut(..pass.sources.len()).unwrap_or_else(|| {
                many.resize(pass.sources.len(), std::ptr::null());
                &mut many
            });
            for (address, &slot) in sources.iter_mut().zip(&pass.sources) {
                *address = self.address(slot, &tile).cast_const();
            }
            let mut targets = [std::ptr::null_mut(); MAX_TARGETS];
            for (address, &slot) in targets.iter_mut().zip(&pass.targets) {
                *address = self.address(slot, &tile);
            }
            let job = Job {
                sources,
                streamed: std::array::from_fn(|t| {
                    stream && pass.finals[t] && targets[t].addr() % LINE == 0
                }),
                targets: &targets[..pass.targets.len()],
                coefficients: &pass.coefficients,
                len: tile.len(),
                bordered: pass.bordered,
            };
            // SAFETY: `address` checked each buffer's bounds. `Pass::new` checked the counts, and
            // that each target is a writable slot used once; distinct slots never overlap one.
            unsafe { self.kernel.run(&job) };
        }
    }

    /// Where the tile starts in a slot. The address of an input is only ever read from.
    fn address(&mut self, slot: Slot, tile: &Range<usize>) -> *mut u8 {
        match slot {
            Slot::Input(i) => self.inputs[i as usize][tile.clone()].as_ptr().cast_mut(),
            Slot::Output(i) => self.outputs[i as usize][tile.clone()].as_mut_ptr(),
            Slot::Scratch(i) => {
                let start = self.scratch_start + i as usize * self.scratch_stride;
                assert!(
                    tile.len() <= self.scratch_stride && start + tile.len() <= self.scratch.len()
                );
                // `Vec::as_mut_ptr` leaves earlier pointers into the vector valid; a slice would not.
                self.scratch.as_mut_ptr().wrapping_add(start)
            }
        }
    }
}

impl Drop for Workspace<'_, '_> {
    fn drop(&mut self) {
        if self.streamed {
            fence();
        }
    }
}
