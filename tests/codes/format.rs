//! The bytes that reach disks: generators and specs. A change here makes old pools unreadable.

use bincode::config::legacy;
use regenfs::code::CodeKind::*;
use regenfs::code::{Assignment, Code, CodeError, CodeSpec};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::*;

fn to_bytes(spec: &CodeSpec) -> Vec<u8> {
    bincode::serde::encode_to_vec(spec, legacy()).unwrap()
}

fn from_bytes(bytes: &[u8]) -> Option<CodeSpec> {
    let decoded = bincode::serde::decode_from_slice(bytes, legacy().with_limit::<4096>());
    decoded.ok().map(|(spec, _)| spec)
}

#[test]
fn generators_are_frozen() {
    let golden: [(Code, u64); 20] = [
        (code(Rs, [4, 2, 0, 0]), 0x769c574caf850052),
        (code(Rs, [40, 24, 0, 0]), 0x42a2be0b82a028c5),
        (pm_rbt([3, 3, 5], Assignment::Sys), 0xdd46d47618a9911f),
        (pm_rbt([6, 6, 11], Assignment::Sys), 0x8e89e262dd9e5320),
        (pm_rbt([4, 3, 6], Assignment::Cyc), 0xfe683d04c332819e),
        (pm_rbt([3, 6, 7], Assignment::Cyc), 0x82e61a28e9a8d6e4),
        (code(PmMsr, [3, 3, 4, 0]), 0x381a7c5e4dbba74a),
        (code(PmMsr, [6, 6, 11, 0]), 0x00da6ba7d79d50b5),
        (code(PmMsr, [5, 20, 9, 0]), 0x6de3eb6d124f22e2),
        (code(Clay, [4, 2, 0, 0]), 0x013bb4879a531a98),
        (code(Clay, [5, 3, 0, 0]), 0x17cd66a20484aaf8),
        (code(Clay, [8, 4, 0, 0]), 0x41d5b03180b6ad1c),
        (code(Clay, [2, 5, 0, 0]), 0x8ea22045e74eb556),
        (code(Butterfly, [2, 2, 0, 0]), 0xd63649a939ef46a6),
        (code(Butterfly, [4, 2, 0, 0]), 0xcbe724df7d6ef8f2),
        (code(Butterfly, [7, 2, 0, 0]), 0x34f1437d31f32740),
        (code(Beehive, [3, 3, 4, 2]), 0x5c8d3a25b2d04de6),
        (code(Beehive, [4, 6, 7, 3]), 0x43f4683ab831a5f9),
        (code(BeehiveMds, [4, 6, 7, 3]), 0x4f2d641f541b3d2a),
        (code(BeehiveMds, [3, 6, 7, 2]), 0xa9de1994d8b0a915),
    ];
    for (code, hash) in golden {
        assert_eq!(xxh3_64(&generator(&code).concat()), hash, "{code:?}");
    }
}

#[test]
fn reed_solomon_starts_with_xor_and_mirrors_one_block() {
    assert_eq!(generator(&code(Rs, [5, 1, 0, 0])), [[1; 5]]);
    assert_eq!(generator(&code(Rs, [1, 3, 0, 0])), [[1]; 3]);
}

#[test]
fn butterfly_matches_the_papers_figure_1() {
    let rows = generator(&code(Butterfly, [4, 2, 0, 0]));
    let terms = |row: usize| {
        let set = (0..32).rev().filter(|&index| rows[8 + row][index] == 1);
        set.map(|index| format!("{}{}", ["a", "b", "c", "d"][index / 8], index % 8))
            .collect::<Vec<_>>()
            .join("+")
    };
    assert_eq!(
        [0, 1, 2, 7].map(terms),
        [
            "d7+c3+b1+a0",
            "d6+c2+b0+a1+a0",
            "d5+c1+b3+b1+a3+a2+a1",
            "d0+c4+c0+b6+b0+a7+a0"
        ]
    );
}

#[test]
fn spec_bytes_are_frozen() {
    let assigned = [
        1, 0, 0, 0, 2, 2, 3, 0, 8, 0, 0, 0, 0, 0, 0, 0, 1, 2, 0, 2, 0, 1, 0, 1,
    ];
    assert_eq!(
        to_bytes(pm_rbt([2, 2, 3], Assignment::Sys).spec()),
        assigned
    );
    let others = [
        (0, Rs, [4, 2, 0, 0]),
        (2, PmMsr, [3, 4, 5, 0]),
        (3, Clay, [4, 2, 0, 0]),
        (4, Butterfly, [4, 2, 0, 0]),
        (5, Beehive, [4, 6, 7, 3]),
        (6, BeehiveMds, [4, 6, 7, 3]),
    ];
    for (tag, kind, parameters) in others {
        let bytes = [
            &[tag, 0, 0, 0][..],
            &parameters.map(|value| value as u8),
            &[0; 8],
        ]
        .concat();
        assert_eq!(to_bytes(code(kind, parameters).spec()), bytes);
        assert_eq!(
            from_bytes(&bytes).as_ref(),
            Some(code(kind, parameters).spec())
        );
    }
}

#[test]
fn a_damaged_spec_is_refused_or_is_another_working_code() {
    let mut rng = fastrand::Rng::with_seed(11);
    let (mut refused, mut working) = (0, 0);
    for code in all_codes(7) {
        for _ in 0..60 {
            let mut bytes = to_bytes(code.spec());
            for _ in 0..rng.usize(1..=2) {
                let position = rng.usize(..bytes.len());
                bytes[position] = [rng.u8(..8), rng.u8(..8), rng.u8(..), 255][rng.usize(..4)];
            }
            let Some(spec) = from_bytes(&bytes).filter(|spec| spec != code.spec()) else {
                continue;
            };
            assert!(
                spec.to_string()
                    .contains(&format!("{}+{}", spec.k(), spec.n() - spec.k()))
            );
            match Code::new(&spec) {
                Ok(other) => {
                    repair(&other, &blocks(&other, 1), &[0], &[]);
                    working += 1;
                }
                Err(error) => {
                    assert!(matches!(error, CodeError::InvalidSpec(_)));
                    refused += 1;
                }
            }
        }
    }
    assert!(
        refused > 1000 && working > 100,
        "{refused} refused, {working} working"
    );
}
