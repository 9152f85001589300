//! Helper assignment against the paper's figure, brute force and simulation.

use regenfs::code::{Assignment, CodeKind, CodeSpec};

use crate::support::*;

#[test]
fn the_default_assignment_matches_the_papers_figure_5() {
    let counts = |parameters| helper_counts(pm_rbt(parameters, Assignment::default()).spec());
    assert_eq!(
        counts([6, 9, 11]),
        [12, 12, 12, 12, 12, 12, 11, 7, 0, 0, 0, 0, 0, 0, 0]
    );
    assert_eq!(
        counts([6, 6, 11]),
        [11, 11, 11, 11, 11, 11, 6, 0, 0, 0, 0, 0]
    );
    assert_eq!(counts([3, 3, 5]), [5, 5, 5, 3, 0, 0]);
}

#[test]
fn sys_serves_data_first_and_cyc_the_next_blocks() {
    assert_eq!(
        helps(pm_rbt([2, 2, 3], Assignment::Sys).spec()),
        [1, 2, 0, 2, 0, 1, 0, 1]
    );
    assert_eq!(
        helps(pm_rbt([2, 2, 3], Assignment::Cyc).spec()),
        [1, 2, 2, 3, 0, 3, 0, 1]
    );
}

/// Sub-blocks read to repair a block with `assigned` helpers, over every pattern of absences.
fn expected_reads([k, r, d]: [usize; 3], assigned: usize, p: f64) -> f64 {
    let (others, alpha) = (k + r - 1, d - k + 1);
    let pattern = |up: Vec<usize>| {
        let cheap = up
            .iter()
            .filter(|&&helper| helper < assigned)
            .count()
            .min(d);
        let reads = if up.len() < d {
            k * alpha
        } else {
            cheap + (d - cheap) * alpha
        };
        reads as f64 * (1.0 - p).powi(up.len() as i32) * p.powi((others - up.len()) as i32)
    };
    (0..=others)
        .flat_map(|size| subsets(others, size))
        .map(pattern)
        .sum()
}

/// The least cost of any way to give `slots` helpers to blocks with the given weights.
fn brute_force(costs: &[f64], weights: &[f64], slots: usize) -> f64 {
    let Some((weight, rest)) = weights.split_first() else {
        return if slots == 0 { 0.0 } else { f64::INFINITY };
    };
    let choices = costs.iter().enumerate().take(slots + 1);
    choices
        .map(|(count, cost)| weight * cost + brute_force(costs, rest, slots - count))
        .fold(f64::INFINITY, f64::min)
}

#[test]
fn the_greedy_assignment_is_as_cheap_as_the_best_by_brute_force() {
    for [k, r, d] in [
        [2, 2, 3],
        [2, 3, 3],
        [2, 4, 4],
        [3, 2, 4],
        [3, 3, 4],
        [3, 3, 5],
        [3, 4, 4],
        [3, 4, 5],
    ] {
        for (delta, p) in [
            (0.0, 0.1),
            (0.25, 0.03),
            (0.25, 0.4),
            (0.6, 0.2),
            (1.0, 0.0),
            (1.0, 0.1),
        ] {
            let costs: Vec<f64> = (0..k + r)
                .map(|assigned| expected_reads([k, r, d], assigned, p))
                .collect();
            let weights = [vec![1.0; k], vec![delta; r]].concat();
            let counts = helper_counts(pm_rbt([k, r, d], Assignment::Optimal { delta, p }).spec());
            let greedy: f64 = counts
                .iter()
                .zip(&weights)
                .map(|(&count, weight)| weight * costs[count])
                .sum();
            let best = brute_force(&costs, &weights, (k + r) * (d - k + 1));
            assert!(
                (greedy - best).abs() < 1e-9,
                "{k}+{r}, d={d}, δ={delta}, p={p}: {greedy} against {best}"
            );
        }
    }
}

#[test]
fn in_simulation_it_reads_no_more_than_sys_or_cyc() {
    for (delta, p) in [(0.25, 0.03), (0.6, 0.1), (1.0, 0.03)] {
        let [optimal, sys, cyc] = [
            Assignment::Optimal { delta, p },
            Assignment::Sys,
            Assignment::Cyc,
        ]
        .map(|assignment| simulated_reads(&pm_rbt([6, 9, 11], assignment), delta, p, 60));
        // Where two assignments tie in expectation, sampling puts either ahead by a little.
        assert!(
            optimal <= sys.min(cyc) * 1.005,
            "δ={delta}, p={p}: {optimal}, {sys}, {cyc}"
        );
        assert!(
            optimal < sys.max(cyc) * 0.97,
            "δ={delta}, p={p}: {optimal}, {sys}, {cyc}"
        );
    }
}

#[test]
fn any_weights_give_a_valid_assignment() {
    let mut rng = fastrand::Rng::with_seed(9);
    for _ in 0..300 {
        let k = rng.usize(2..12);
        let r = rng.usize(k - 1..15);
        let mut request = request(CodeKind::PmRbt, [k, r, rng.usize(2 * k - 2..k + r), 0]);
        let [delta, p] = [(); 2].map(|()| [0.0, 1.0, rng.f64(), rng.f64()][rng.usize(..4)]);
        request.assignment = Assignment::Optimal { delta, p };
        // `build` validates the spec: α distinct others for every block.
        let code = build(&request);
        assert_eq!(
            helper_counts(code.spec()).iter().sum::<usize>(),
            code.n() * code.alpha()
        );
    }
}

#[test]
fn assignments_parse_and_bad_weights_are_refused() {
    assert_eq!("sys".parse(), Ok(Assignment::Sys));
    assert_eq!("CYC".parse(), Ok(Assignment::Cyc));
    assert_eq!("optimal".parse(), Ok(Assignment::default()));
    assert_eq!(
        "optimal:1, 0.1".parse(),
        Ok(Assignment::Optimal { delta: 1.0, p: 0.1 })
    );
    for bad in [
        "",
        "best",
        "optimal:",
        "optimal:0.5",
        "optimal:2,0",
        "optimal:0,-1",
        "optimal:nan,0",
    ] {
        assert!(bad.parse::<Assignment>().is_err(), "{bad}");
    }
    let mut request = request(CodeKind::PmRbt, [3, 3, 0, 0]);
    request.assignment = Assignment::Optimal {
        delta: 0.5,
        p: f64::NAN,
    };
    assert!(CodeSpec::choose(&request).is_err());
}
