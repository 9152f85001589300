//! The system model of "Regenerating Codes: A System Perspective": what repairs cost when each
//! disk is up only with probability p, independently of the others.

/// The chance that exactly `up` of `disks` are up.
fn exactly(up: usize, disks: usize, p: f64) -> f64 {
    let ways: f64 = (0..up)
        .map(|i| (disks - i) as f64 / (i + 1) as f64)
        .product();
    ways * p.powi(up as i32) * (1.0 - p).powi((disks - up) as i32)
}

/// The chance that at least `up` of `disks` are up.
pub(super) fn at_least(up: usize, disks: usize, p: f64) -> f64 {
    (up..=disks).map(|i| exactly(i, disks, p)).sum()
}
