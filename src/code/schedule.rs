//! Turns a circuit into kernel passes.
//!
//! Sums with much the same sources share a pass, so that those sources are loaded once. A pass
//! comes after the passes that make its sources, and a scratch slot is reused only after the pass
//! that last reads it.

use super::circuit::{Circuit, Sum};
use crate::gf::kernel::{MAX_TARGETS, Pass, Slot};

/// How many of the latest passes a sum may join. It keeps scheduling linear in the circuit's size.
const WINDOW: usize = 40;

/// A circuit, ready to run.
#[derive(Debug)]
pub(super) struct Schedule {
    pub passes: Vec<Pass>,
    pub scratch_slots: usize,
}

/// The values that one pass reads and makes.
#[derive(Default)]
struct Group {
    sources: Vec<usize>,
    targets: Vec<usize>,
    multiplies: bool,
}

/// Schedules what the outputs depend on. Returns the circuit's inputs that are read, ascending;
/// `Slot::Input(i)` is the i-th of those.
pub(super) fn schedule(mut circuit: Circuit) -> (Vec<usize>, Schedule) {
    circuit.separate_outputs();
    let needed = circuit.needed();
    let inputs: Vec<usize> = (0..circuit.inputs())
        .filter(|&input| needed[input])
        .collect();
    let groups = group(&circuit, &needed);

    let mut slots = vec![None; circuit.values()];
    for (i, &input) in inputs.iter().enumerate() {
        slots[input] = Some(Slot::Input(i as u32));
    }
    for (i, &output) in circuit.outputs.iter().enumerate() {
        slots[output] = Some(Slot::Output(i as u32));
    }
    let mut last_reader = vec![None; circuit.values()];
    for (g, group) in groups.iter().enumerate() {
        group
            .sources
            .iter()
            .for_each(|&source| last_reader[source] = Some(g));
    }

    let mut schedule = Schedule {
        passes: Vec::new(),
        scratch_slots: 0,
    };
    let mut free = Vec::new();
    for (g, group) in groups.iter().enumerate() {
        for &target in &group.targets {
            if slots[target].is_none() {
                slots[target] = free.pop().or_else(|| {
                    schedule.scratch_slots += 1;
                    Some(Slot::Scratch(schedule.scratch_slots as u32 - 1))
                });
            }
        }
        let slot = |&value: &usize| slots[value].expect("a value is made before it is read");
        schedule.passes.push(Pass::new(
            group.sources.iter().map(slot).collect(),
            group.targets.iter().map(slot).collect(),
            group.coefficients(&circuit),
            |t| last_reader[group.targets[t]].is_none(),
        ));
        let finished = group
            .sources
            .iter()
            .filter(|&&source| last_reader[source] == Some(g));
        free.extend(
            finished
                .map(slot)
                .filter(|slot| matches!(slot, Slot::Scratch(_))),
        );
    }
    (inputs, schedule)
}

/// Puts each needed sum into the recent group where it saves most, or else into a new one.
fn group(circuit: &Circuit, needed: &[bool]) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    // The first group that may read each value.
    let mut ready = vec![0; circuit.values()];
    // The latest sum that reads each value.
    let mut reader = vec![usize::MAX; circuit.values()];
    for value in (circuit.inputs()..circuit.values()).filter(|&value| needed[value]) {
        let sum = circuit.sum(value);
        sum.iter().for_each(|&(source, _)| reader[source] = value);
        let multiplies = sum.iter().any(|&(_, coefficient)| coefficient != 1);
        let earliest = sum
            .iter()
            .map(|&(source, _)| ready[source])
            .fold(groups.len().saturating_sub(WINDOW), usize::max);
        let best = (earliest..groups.len())
            // Plain XOR is faster in a pass of its own than as a multiplication by one.
            .filter(|&g| {
                groups[g].targets.len() < MAX_TARGETS && (multiplies || groups[g].multiplies)
            })
            .filter_map(|g| {
                let shared = groups[g]
                    .sources
                    .iter()
                    .filter(|&&source| reader[source] == value)
                    .count();
                Some((groups[g].saving(sum.len(), shared)?, g))
            })
            .max();
        let g = best.map_or(groups.len(), |(_, g)| g);
        if g == groups.len() {
            groups.push(Group::default());
        }
        groups[g].add(value, sum, multiplies);
        ready[value] = g + 1;
    }
    groups
}

impl Group {
    /// The loads saved, less the products by zero added, if a sum of `terms` terms joined that
    /// has `shared` sources in common with the group. `None` if it would be a loss.
    fn saving(&self, terms: usize, shared: usize) -> Option<usize> {
        let zeros = (self.sources.len() - shared) + (terms - shared) * self.targets.len();
        shared.checked_sub(zeros)
    }

    fn add(&mut self, value: usize, sum: &Sum, multiplies: bool) {
        self.sources.extend(sum.iter().map(|&(source, _)| source));
        self.sources.sort();
        self.sources.dedup();
        self.targets.push(value);
        self.multiplies |= multiplies;
    }

    fn coefficients(&self, circuit: &Circuit) -> Vec<u8> {
        let mut coefficients = vec![0; self.sources.len() * self.targets.len()];
        for (t, &target) in self.targets.iter().enumerate() {
            for (source, coefficient) in circuit.sum(target) {
                let s = self
                    .sources
                    .binary_search(source)
                    .expect("`add` recorded every source");
                coefficients[s * self.targets.len() + t] = *coefficient;
            }
        }
        coefficients
    }
}
