//! Whole-stripe decoding, step-by-step repair, and what each costs in real buffers.

use regenfs::code::CodeKind::*;
use regenfs::code::{Assignment, Code, CodeError, Message};

use crate::support::*;

fn keep<'a>(blocks: &'a [Vec<u8>], kept: &[usize]) -> Vec<Option<&'a [u8]>> {
    (0..blocks.len())
        .map(|i| kept.contains(&i).then_some(&blocks[i][..]))
        .collect()
}

fn traffic(read: f64, sent: f64) -> Traffic {
    Traffic { read, sent }
}

fn repair_one(code: &Code, lost: usize) -> Traffic {
    repair(code, &blocks(code, 16), &[lost], &[])
}

#[test]
fn any_k_blocks_decode() {
    let mut rng = fastrand::Rng::with_seed(5);
    for code in all_codes(8).into_iter().chain(large_codes()) {
        let (n, k) = (code.n(), code.k());
        let data = random_bytes(code.data_sub_blocks() * 5, 6);
        let blocks = code.encode(&data).unwrap();
        assert!(blocks.concat().starts_with(&data));
        let sets: Vec<Vec<usize>> = match n {
            ..=8 => subsets(n, k).collect(),
            _ => (0..8).map(|_| sample(&mut rng, n, k)).collect(),
        };
        for kept in sets {
            assert!(
                code.decode(&keep(&blocks, &kept)).unwrap() == data,
                "{code:?} from {kept:?}"
            );
        }
    }
}

#[test]
fn every_block_is_repaired_from_every_set_of_survivors() {
    for code in all_codes(7) {
        let blocks = blocks(&code, 5);
        for missing in (1..=code.r()).flat_map(|losses| subsets(code.n(), losses)) {
            repair(&code, &blocks, &missing, &[]);
            for &lost in &missing {
                assert!(repair(&code, &blocks, &[lost], &missing).sent <= code.k() as f64);
            }
        }
    }
}

#[test]
fn product_matrix_codes_meet_the_bound_with_any_d_helpers() {
    for (k, r, d) in [(3, 4, 4), (3, 4, 5), (2, 5, 4), (4, 4, 6)] {
        for code in [PmMsr, PmRbt].map(|kind| code(kind, [k, r, d, 0])) {
            let blocks = blocks(&code, 5);
            for missing in subsets(k + r, k + r - d) {
                for &lost in &missing {
                    assert_eq!(
                        repair(&code, &blocks, &[lost], &missing).sent,
                        d as f64 / (d - k + 1) as f64
                    );
                }
            }
        }
    }
}

#[test]
fn product_matrix_reads_transfers_and_products() {
    for k in [2, 3, 6, 8] {
        let d = 2 * k - 1;
        let bound = d as f64 / k as f64;
        let rbt = pm_rbt([k, k, d], Assignment::Sys);
        let [msr, rs] = [PmMsr, Rs].map(|kind| code(kind, [k, k, 0, 0]));
        for lost in 0..k {
            assert_eq!(repair_one(&rbt, lost), traffic(bound, bound));
            assert_eq!(repair_one(&msr, lost), traffic(d as f64, bound));
            assert_eq!(repair_one(&rs, lost), traffic(k as f64, k as f64));
        }
        // Where helpers would read whole blocks, a plan decodes from k of them instead.
        assert_eq!(
            [
                rbt.repair_reads(0),
                rbt.repair_reads(d),
                msr.repair_reads(0)
            ],
            [bound, k as f64, k as f64]
        );
        assert_eq!(products_per_byte(&rs), k as f64);
        // About one coefficient in 256 is zero by chance.
        assert!((0.98..=1.0).contains(&(products_per_byte(&rbt) / d as f64)));
        assert!((0.8..=1.0).contains(&(products_per_byte(&msr) / (k * k) as f64)));
    }
}

#[test]
fn one_data_block_misses_out_when_n_is_2k_minus_1() {
    let code = code(PmRbt, [4, 3, 0, 0]);
    assert_eq!(
        [0, 1, 2, 3].map(|block| code.repair_reads(block)),
        [2.0, 2.0, 2.0, 4.0]
    );
}

#[test]
fn clay_repairs_every_block_by_transfer() {
    for (k, r, alpha, reads) in [
        (4, 2, 8, 2.5),
        (8, 2, 32, 4.5),
        (6, 3, 27, 8.0 / 3.0),
        (8, 4, 64, 2.75),
        (5, 3, 27, 7.0 / 3.0),
        (2, 5, 25, 1.2),
    ] {
        let code = code(Clay, [k, r, 0, 0]);
        assert_eq!(code.alpha(), alpha);
        for lost in 0..code.n() {
            assert_eq!(repair_one(&code, lost), traffic(reads, reads));
            assert_eq!(code.repair_reads(lost), reads);
        }
    }
}

#[test]
fn clay_encodes_with_fewer_products_than_its_generator_has() {
    for (k, r, flat) in [(4, 2, 4.5), (8, 4, 12.25)] {
        let code = code(Clay, [k, r, 0, 0]);
        let entries = generator(&code)
            .concat()
            .iter()
            .filter(|&&entry| entry != 0)
            .count();
        assert_eq!(entries as f64 / code.data_sub_blocks() as f64, flat);
        assert!(products_per_byte(&code) < flat);
    }
}

#[test]
fn butterfly_transfers_half_of_each_survivor() {
    for k in 2..=8 {
        let code = code(Butterfly, [k, 2, 0, 0]);
        let half = (k + 1) as f64 / 2.0;
        for lost in 0..=k {
            assert_eq!(repair_one(&code, lost), traffic(half, half));
        }
        assert_eq!(repair_one(&code, k + 1), traffic(k as f64, half));
    }
}

#[test]
fn beehive_repairs_any_three_blocks_together() {
    let cases = [
        (code(Beehive, [4, 6, 7, 3]), 6, 22, 4.5),
        (code(BeehiveMds, [4, 6, 7, 3]), 5, 20, 5.4),
        (code(PmMsr, [4, 6, 7, 0]), 4, 16, 5.25),
        (code(Rs, [4, 6, 0, 0]), 1, 4, 12.0),
    ];
    for (code, alpha, data, sent) in cases {
        assert_eq!((code.alpha(), code.data_sub_blocks()), (alpha, data));
        let blocks = blocks(&code, 8);
        for lost in subsets(10, 3) {
            assert_eq!(repair(&code, &blocks, &lost, &[]).sent, sent, "{code:?}");
        }
    }
}

#[test]
fn beehive_meets_its_bound_with_sampled_newcomers_and_helpers() {
    let mut rng = fastrand::Rng::with_seed(8);
    for [k, r, d, t] in [[2, 5, 3, 2], [3, 9, 7, 3], [6, 11, 11, 4]] {
        for code in [Beehive, BeehiveMds].map(|kind| code(kind, [k, r, d, t])) {
            let blocks = blocks(&code, 8);
            for _ in 0..20 {
                let missing = sample(&mut rng, k + r, k + r - d);
                let lost: Vec<usize> = sample(&mut rng, missing.len(), t)
                    .into_iter()
                    .map(|i| missing[i])
                    .collect();
                let sent = (t * (d + t - 1)) as f64 / code.alpha() as f64;
                assert_eq!(
                    repair(&code, &blocks, &lost, &missing),
                    traffic(d as f64, sent)
                );
            }
        }
    }
}

#[test]
fn empty_data_is_a_stripe_of_empty_blocks() {
    let code = code(Clay, [2, 2, 0, 0]);
    let blocks = code.encode(&[]).unwrap();
    assert_eq!(blocks, vec![Vec::<u8>::new(); 4]);
    assert_eq!(code.decode(&keep(&blocks, &[1, 3])), Ok(Vec::new()));
}

#[test]
fn wrong_sizes_parties_and_messages_are_errors() {
    let code = code(Clay, [2, 2, 0, 0]);
    let (block, odd, long) = (Some(&[0; 8][..]), Some(&[0; 7][..]), Some(&[0; 12][..]));
    let steps = code.repair(&[0], &[true; 4]).unwrap();
    let inbox = |lens: &[usize]| -> Vec<Message> {
        (1..)
            .zip(lens)
            .map(|(from, &len)| Message {
                from,
                to: 0,
                bytes: vec![0; len],
            })
            .collect()
    };
    assert_eq!(steps.finish(0, &inbox(&[4, 4, 4])), Ok(vec![0; 8]));
    let results = [
        code.encode(&[0; 9]).map(drop),
        code.decode(&[block, block]).map(drop),
        code.decode(&[odd, odd, None, None]).map(drop),
        code.decode(&[block, block, long, None]).map(drop),
        code.repair(&[4], &[true; 4]).map(drop),
        code.repair(&[0], &[true; 3]).map(drop),
        steps.help(0, &[&[0], &[0]]).map(drop),
        steps.help(1, &[]).map(drop),
        steps.help(1, &[&[], &[0]]).map(drop),
        steps.exchange(1, &inbox(&[4, 4, 4])).map(drop),
        steps.finish(0, &inbox(&[4, 4])).map(drop),
        steps.finish(0, &inbox(&[4, 4, 3])).map(drop),
        steps.finish(0, &inbox(&[4, 4, 6])).map(drop),
    ];
    for (case, result) in results.iter().enumerate() {
        assert!(
            matches!(result, Err(CodeError::InvalidArgument(_))),
            "case {case}"
        );
    }
    let too_few = CodeError::TooFewBlocks {
        available: 1,
        needed: 2,
    };
    assert_eq!(
        code.decode(&[None, None, block, None]).unwrap_err(),
        too_few
    );
    assert_eq!(code.repair(&[0, 1, 2], &[true; 4]).unwrap_err(), too_few);
}
