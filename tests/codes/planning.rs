//! Plans give the right bytes, from blocks that are available, and read no more than they must.

use std::sync::Arc;

use regenfs::code::CodeKind::*;
use regenfs::code::{Code, CodeError};

use crate::support::*;

/// Checks the plan for `wanted` with the `lost` blocks missing, and returns its number of reads.
fn check(code: &Code, stripe: &[Vec<u8>], wanted: &[usize], lost: &[usize]) -> usize {
    let context = format!("{code:?} without {lost:?}");
    let plan = code.plan(wanted, &without(code, lost)).expect(&context);
    assert_eq!(plan.outputs(), wanted);
    assert!(plan.inputs().is_sorted_by(|a, b| a < b));
    assert!(
        plan.inputs()
            .iter()
            .all(|index| !lost.contains(&(index / code.alpha()))),
        "{context}"
    );
    assert!(
        run(&plan, stripe)
            .iter()
            .eq(wanted.iter().map(|&index| &stripe[index])),
        "{context}"
    );
    plan.inputs().len()
}

#[test]
fn small_codes_survive_every_loss() {
    for code in all_codes(8) {
        let stripe = stripe(&code, 65);
        assert!(
            code.encoder()
                .inputs()
                .iter()
                .copied()
                .eq(0..code.data_sub_blocks())
        );
        for lost in (1..=code.r()).flat_map(|losses| subsets(code.n(), losses)) {
            let reads = check(&code, &stripe, &sub_blocks(&code, &lost), &lost);
            assert!(
                reads <= code.k() * code.alpha(),
                "{code:?} without {lost:?}"
            );
        }
    }
}

#[test]
fn large_codes_survive_sampled_losses() {
    let mut rng = fastrand::Rng::with_seed(2);
    for code in large_codes() {
        let stripe = stripe(&code, 64);
        let singles = (0..code.n()).map(|block| vec![block]);
        let sizes = [2, code.r() - 1].into_iter().chain([code.r(); 8]);
        for lost in singles.chain(sizes.map(|size| sample(&mut rng, code.n(), size))) {
            check(&code, &stripe, &sub_blocks(&code, &lost), &lost);
        }
    }
}

#[test]
fn any_mix_of_present_and_missing_sub_blocks_can_be_wanted() {
    let mut rng = fastrand::Rng::with_seed(3);
    for code in all_codes(8) {
        let stripe = stripe(&code, 3);
        for _ in 0..20 {
            let (losses, count) = (rng.usize(..=code.r()), rng.usize(..=stripe.len().min(9)));
            let lost = sample(&mut rng, code.n(), losses);
            check(
                &code,
                &stripe,
                &sample(&mut rng, stripe.len(), count),
                &lost,
            );
        }
    }
}

#[test]
fn long_unaligned_buffers_cross_tiles() {
    for (kind, k, r) in [(Rs, 5, 10), (PmRbt, 3, 3), (Clay, 5, 4), (Butterfly, 3, 2)] {
        let code = code(kind, [k, r, 0, 0]);
        let stripe = stripe(&code, 40_001);
        for lost in [&[1][..], &[0, k]] {
            check(&code, &stripe, &sub_blocks(&code, lost), lost);
        }
    }
}

#[test]
fn a_range_of_a_huge_stripe_encodes_like_that_range_alone() {
    for (kind, k, r) in [(Rs, 4, 2), (Clay, 4, 2)] {
        let code = code(kind, [k, r, 0, 0]);
        let len = (6 << 20) / code.alpha() + 77;
        let stripe = stripe(&code, len);
        for start in [0, len / 2, len - 5000] {
            let part: Vec<Vec<u8>> = stripe
                .iter()
                .map(|bytes| bytes[start..start + 5000].to_vec())
                .collect();
            assert!(run(&code.encoder(), &part) == part[code.data_sub_blocks()..]);
        }
    }
}

#[test]
fn one_sub_block_costs_less_than_its_block() {
    let clay = code(Clay, [4, 2, 0, 0]);
    let clay_stripe = stripe(&clay, 8);
    assert!((0..8).all(|index| check(&clay, &clay_stripe, &[index], &[0]) <= 7));
    let pm = code(PmRbt, [6, 6, 11, 0]);
    assert_eq!(check(&pm, &stripe(&pm, 8), &[11 * 6], &[11]), 11);
}

#[test]
fn spare_helpers_keep_a_repair_by_transfer_when_another_block_is_missing() {
    let code = code(PmRbt, [6, 9, 11, 0]);
    let stripe = stripe(&code, 8);
    for other in 1..15 {
        assert_eq!(
            check(&code, &stripe, &sub_blocks(&code, &[0]), &[0, other]),
            11
        );
    }
}

#[test]
fn decoding_prefers_data_blocks_and_plans_are_cached() {
    let code = code(Rs, [4, 3, 0, 0]);
    let plan = code.plan(&[1], &without(&code, &[1, 4])).unwrap();
    assert_eq!(plan.inputs(), [0, 2, 3, 5]);
    assert!(Arc::ptr_eq(
        &plan,
        &code.plan(&[1], &without(&code, &[1, 4])).unwrap()
    ));
}

#[test]
fn too_few_blocks_are_an_error_unless_the_wanted_ones_are_there() {
    for code in all_codes(6) {
        let lost: Vec<usize> = (0..=code.r()).collect();
        let error = code.plan(&[0], &without(&code, &lost)).unwrap_err();
        assert_eq!(
            error,
            CodeError::TooFewBlocks {
                available: code.k() - 1,
                needed: code.k()
            }
        );
        let all_but_first: Vec<usize> = (1..code.n()).collect();
        assert_eq!(check(&code, &stripe(&code, 4), &[0], &all_but_first), 1);
    }
}

#[test]
fn wrong_indices_and_buffers_are_errors() {
    let code = code(Rs, [2, 1, 0, 0]);
    let encoder = code.encoder();
    let results = [
        code.plan(&[3], &[true; 3]).map(drop),
        code.plan(&[1, 0], &[true; 3]).map(drop),
        code.plan(&[1, 1], &[true; 3]).map(drop),
        code.plan(&[0], &[true; 2]).map(drop),
        encoder.run(&[&[1]], &mut [&mut [0]]),
        encoder.run(&[&[1], &[2]], &mut []),
        encoder.run(&[&[1], &[2, 3]], &mut [&mut [0]]),
        encoder.run(&[&[1], &[2]], &mut [&mut [0, 0]]),
    ];
    for (case, result) in results.iter().enumerate() {
        assert!(
            matches!(result, Err(CodeError::InvalidArgument(_))),
            "case {case}"
        );
    }
    assert_eq!(encoder.run(&[&[], &[]], &mut [&mut []]), Ok(()));
    assert!(code.repair_reads(3).is_nan());
}
