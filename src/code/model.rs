//! The system model of "Regenerating Codes: A System Perspective": what repairs cost when each
//! disk is up only with probability p, independently of the others.
//!
//! More helpers make a repair cheaper, but make it likelier that too few answer and that the
//! repair has to decode. Costs are bytes transferred, as a share of the stripe's data.

fn binomial(n: usize, chosen: usize) -> f64 {
    (0..chosen)
        .map(|i| (n - i) as f64 / (i + 1) as f64)
        .product()
}

/// The chance that exactly `up` of `disks` are up.
fn exactly(up: usize, disks: usize, p: f64) -> f64 {
    binomial(disks, up) * p.powi(up as i32) * (1.0 - p).powi((disks - up) as i32)
}

/// The chance that at least `up` of `disks` are up.
pub(super) fn at_least(up: usize, disks: usize, p: f64) -> f64 {
    (up..=disks).map(|i| exactly(i, disks, p)).sum()
}

/// A stripe on `n` disks of which any `k` suffice, with 1 ≤ k < n and 0 ≤ p ≤ 1.
#[derive(Clone, Copy, Debug)]
pub struct System {
    /// Disks in the stripe.
    pub n: usize,
    /// Disks needed to decode.
    pub k: usize,
    /// The chance that a disk is up.
    pub p: f64,
}

impl System {
    /// The chance that fewer than k disks are up. It is summed directly, as 1 − x would round to 0.
    pub fn unavailability(self) -> f64 {
        (0..self.k).map(|up| exactly(up, self.n, self.p)).sum()
    }

    /// The expected cost of a repair with a minimum-storage code and `d` helpers.
    pub fn msr_cost(self, d: usize) -> f64 {
        self.expected(|up| if up >= d { self.msr_transfer(d) } else { 1.0 })
    }

    /// The same for a minimum-bandwidth code.
    pub fn mbr_cost(self, d: usize) -> f64 {
        self.expected(|up| if up >= d { self.mbr_block(d) } else { 1.0 })
    }

    /// The same for an adaptive code, in which every disk that is up helps.
    pub fn adaptive_cost(self) -> f64 {
        self.expected(|up| self.msr_transfer(up))
    }

    /// A block of a minimum-bandwidth code, which is also all that its repair transfers.
    pub fn mbr_block(self, d: usize) -> f64 {
        (2 * d) as f64 / (self.k * (2 * d - self.k + 1)) as f64
    }

    /// The number of helpers for which `cost` is least.
    pub fn best_d(self, cost: fn(Self, usize) -> f64) -> usize {
        let cheapest = (self.k..self.n).min_by(|&a, &b| cost(self, a).total_cmp(&cost(self, b)));
        cheapest.expect("k is below n")
    }

    /// The cost of one failure of every disk, with a minimum-storage code and the best d.
    pub fn system_cost(self) -> f64 {
        self.n as f64 * self.msr_cost(self.best_d(Self::msr_cost))
    }

    fn msr_transfer(self, d: usize) -> f64 {
        d as f64 / (self.k * (d - self.k + 1)) as f64
    }

    /// The mean of `cost(disks up)` over the states in which a repair is needed and possible.
    fn expected(self, cost: impl Fn(usize) -> f64) -> f64 {
        let Self { n, k, p } = self;
        // The factor pᵏ(1 − p) cancels. Leaving it out keeps p = 0 and p = 1 from giving 0/0.
        let weight = |up: usize| {
            binomial(n, up) * p.powi((up - k) as i32) * (1.0 - p).powi((n - 1 - up) as i32)
        };
        (k..n).map(|up| weight(up) * cost(up)).sum::<f64>() / (k..n).map(weight).sum::<f64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_number_of_helpers_falls_with_availability() {
        for (p, d) in [(1.0, 31), (0.99, 29), (0.7, 19)] {
            assert_eq!(System { n: 32, k: 16, p }.best_d(System::msr_cost), d);
        }
    }

    #[test]
    fn a_small_system_matches_arithmetic_by_hand() {
        // Of 16 equally likely states, 5 have under two disks up, 6 have two, and 4 have three.
        let system = System { n: 4, k: 2, p: 0.5 };
        let cases = [
            (system.unavailability(), 5.0 / 16.0),
            (system.msr_cost(2), 1.0),
            (system.msr_cost(3), 0.6 + 0.4 * 0.75),
            (system.adaptive_cost(), 0.6 + 0.4 * 0.75),
            (system.mbr_cost(2), 2.0 / 3.0),
            (system.mbr_cost(3), 0.6 + 0.4 * 0.6),
        ];
        for (computed, expected) in cases {
            assert!(
                (computed - expected).abs() < 1e-12,
                "{computed} is not {expected}"
            );
        }
    }

    #[test]
    fn reliable_disks_are_cheapest_at_the_closed_form_width() {
        for k in 2..=30 {
            let cost = |n: usize| System { n, k, p: 1.0 }.system_cost();
            let best = (k + 1..4 * k)
                .min_by(|&a, &b| cost(a).total_cmp(&cost(b)))
                .unwrap();
            assert!((best as f64 - (k as f64 + ((k * k - k) as f64).sqrt())).abs() < 1.0);
        }
    }
}
